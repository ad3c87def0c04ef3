// Keeps the page fresh, and shows the view that the address asks for.
//
// Data flows one way: a control changes the address (view.js), and a change of address shows the page again.
// "Now" is the time in the daemon's status, since the readings have the gateway's clock and not the viewer's.
import { get } from "./api.js";
import { SECOND, offsetText, setOffsets } from "./calendar.js";
import { byId } from "./dom.js";
import { setLabels } from "./format.js";
import * as chartCard from "./history.js";
import { showDisconnected, showEvents, showLine, showMeters, showStorage, showSummary } from "./panels.js";
import * as reportCard from "./report.js";
import { addressWith, go, isSamePoint, readView } from "./view.js";

const STATUS_EVERY = 2 * SECOND, HISTORY_EVERY = 10 * SECOND;

let status = null, site = null, historyAt = -Infinity;

// With no point in the address, the chart shows the first in the config.
function presentView() {
  const view = readView(), meter = status.meters.find(({ points }) => points.length);
  return view.points.length || !meter ? view : { ...view, points: [{ meter: meter.name, point: meter.points[0].name }] };
}

function showAlone(point) {
  go({ points: [point] });
  byId("history").scrollIntoView({ behavior: "smooth", block: "nearest" });
}

function toggle(point) {
  const { points } = presentView(), others = points.filter((other) => !isSamePoint(other, point));
  go({ points: others.length < points.length ? others : [...points, point] });
}

function showStatus(view) {
  showSummary(status, site.timezone ?? `now ${offsetText(status.ts_ms)}`, view.mistake);
  showMeters(status.meters, view.points, { showAlone, toggle });
  showLine(status);
  showStorage(status);
  chartCard.showHeading(view, status);
}

function showView() {
  const view = presentView();
  for (const [link, section, isReport] of [["to-chart", "overview", false], ["to-report", "report", true]]) {
    byId(link).href = addressWith({ isReport });
    byId(link).setAttribute("aria-current", isReport === view.isReport);
    byId(section).hidden = isReport !== view.isReport;
  }
  showStatus(view);
  if (view.isReport) reportCard.showReport(view, status);
  else chartCard.showHistory(view, status, site);
}

async function refresh() {
  const isFirst = !status, isHistoryDue = performance.now() - historyAt >= HISTORY_EVERY;
  try {
    [status, site] = await Promise.all([get("status"), isFirst ? get("site") : site]);
  } catch {
    return showDisconnected(status?.ts_ms);
  }
  setOffsets(site.utc_offsets);
  setLabels(status.meters);
  const view = presentView(), card = view.isReport ? reportCard : chartCard;
  if (isFirst || (card.wantsRefresh() && (isHistoryDue || chartCard.isEmpty()))) showView();
  else showStatus(view);
  if (!isHistoryDue) return;
  historyAt = performance.now();
  // If one of these fails, what is shown stays until the next try.
  get("events", { limit: 40 }).then(showEvents, () => {});
  if (!isFirst) get("site").then((reloaded) => { site = reloaded; }, () => {});
}

async function keepFresh() {
  try {
    if (!document.hidden || !status) await refresh();
  } finally {
    setTimeout(keepFresh, STATUS_EVERY);
  }
}

addEventListener("hashchange", () => status && showView());
keepFresh();
