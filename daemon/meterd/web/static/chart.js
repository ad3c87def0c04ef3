// Draws a line with its min-to-max band, or bars, into an element.
import { html, svg } from "./dom.js";
import { moment, number, quantity } from "./format.js";

const MINUTE = 60e3, HOUR = 60 * MINUTE, DAY = 24 * HOUR;
const TOP = 10, BOTTOM = 24, RIGHT = 6;

function valueTicks(low, high) {
  if (high - low <= Math.abs(high) * 1e-12) {
    const room = Math.abs(high) / 100 || 1;
    [low, high] = [low ? low - room : 0, high + room];
  }
  const rough = (high - low) / 5, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.floor(low / step), last = Math.ceil(high / step);
  return Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step);
}

// On the viewer's calendar, so that a day's tick stays at midnight when summer time begins.
function timeTicks(since, until, most) {
  const steps = [5 * MINUTE, 10 * MINUTE, 15 * MINUTE, 30 * MINUTE, ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
    ...[1, 2, 3, 7, 14, 30, 60, 90].map((n) => n * DAY)];
  const step = steps.find((size) => (until - since) / size <= most) ?? steps.at(-1);
  const date = new Date(since), ticks = [];
  date.setHours(0, 0, 0, 0);
  if (step >= 30 * DAY) date.setDate(1);
  while (date <= until) {
    const style = step >= 30 * DAY ? "month" : date.getHours() || date.getMinutes() ? "clock" : "date";
    if (date >= since) ticks.push([+date, moment(date, style)]);
    if (step >= 30 * DAY) date.setMonth(date.getMonth() + step / (30 * DAY));
    else if (step >= DAY) date.setDate(date.getDate() + step / DAY);
    else date.setMinutes(date.getMinutes() + step / MINUTE);
  }
  return ticks;
}

// A bar is labelled at its middle, which is `labelShift` after its start.
function frame(element, since, until, low, high, labelShift = 0) {
  const { clientWidth: width, clientHeight: height } = element;
  const ticks = valueTicks(low, high);
  const decimals = Math.min(20, Math.max(0, -Math.floor(Math.log10(ticks[1] - ticks[0]) + 1e-6)));
  const labels = ticks.map((tick) =>
    tick.toLocaleString(undefined, { minimumFractionDigits: decimals, maximumFractionDigits: decimals }));
  const left = 12 + 6.6 * Math.max(...labels.map((label) => label.length)), floor = height - BOTTOM;
  const x = (ms) => left + Math.min(1, Math.max(0, (ms - since) / (until - since))) * (width - left - RIGHT);
  const y = (value) => floor - ((value - ticks[0]) / (ticks.at(-1) - ticks[0])) * (floor - TOP);
  const root = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-labelledby": "chart-title" });
  ticks.forEach((tick, index) => root.append(
    svg("line", { class: "grid", x1: left, x2: width - RIGHT, y1: y(tick), y2: y(tick) }),
    svg("text", { x: left - 8, y: y(tick) + 4, "text-anchor": "end" }, labels[index])));
  for (const [ms, label] of timeTicks(since, until, width / 80)) {
    const at = x(ms + labelShift);
    if (at < width - 20) root.append(svg("text", { x: at, y: height - 6, "text-anchor": "middle" }, label));
  }
  element.replaceChildren(root);
  return { root, x, y, floor, width };
}

// `marks` have x, y and describe(). Further than `reach` from any of them, there is nothing to tell.
function followPointer(element, { root, floor, width }, marks, reach) {
  const cursor = svg("g", { class: "cursor" }), tooltip = html("div", { class: "tooltip", hidden: "" });
  root.append(cursor);
  element.append(tooltip);
  const hide = () => { cursor.replaceChildren(); tooltip.hidden = true; };
  root.onpointerleave = (event) => { if (event.pointerType === "mouse") hide(); };
  root.onpointermove = root.onpointerdown = (event) => {
    const at = event.clientX - root.getBoundingClientRect().left;
    const mark = marks.reduce((best, other) => (Math.abs(other.x - at) < Math.abs(best.x - at) ? other : best));
    if (Math.abs(mark.x - at) > reach) return hide();
    cursor.replaceChildren(
      svg("line", { x1: mark.x, x2: mark.x, y1: TOP, y2: floor }), svg("circle", { cx: mark.x, cy: mark.y, r: 4.5 }));
    tooltip.replaceChildren(...mark.describe());
    tooltip.hidden = false;
    const side = mark.x + 14 + tooltip.offsetWidth < width ? 14 : -14 - tooltip.offsetWidth;
    tooltip.style.left = `${Math.max(0, mark.x + side)}px`;
  };
}

export function drawLine(element, { runs, unit, bucket_ms }, since, until) {
  const rows = runs.flat();
  const plot = frame(element, since, until, Math.min(...rows.map((r) => r[1])), Math.max(...rows.map((r) => r[3])));
  const { root, x, y, floor } = plot;
  const path = (run, column) => run.map((row) => `${x(row[0]).toFixed(1)},${y(row[column]).toFixed(1)}`).join(" ");
  runs.forEach((run, index) => {
    if (index) {
      const from = x(runs[index - 1].at(-1)[0]);
      root.append(svg("rect", { class: "gap", x: from, width: x(run[0][0]) - from, y: TOP, height: floor - TOP }));
    }
    root.append(svg("polygon", { class: "band", points: `${path(run, 3)} ${path([...run].reverse(), 1)}` }));
    root.append(run.length > 1
      ? svg("polyline", { class: "trace", points: path(run, 2) })
      : svg("path", { class: "trace", d: `M${path(run, 1)} L${path(run, 3)} M${path(run, 2)} m-2,0 a2,2 0 1 0 0,-.1` }));
  });
  followPointer(element, plot, rows.map(([ms, low, mean, high]) => ({
    x: x(ms),
    y: y(mean),
    describe: () => [
      html("b", {}, ...quantity(mean, unit)),
      ...(low < high ? [html("span", { class: "quiet" }, `${number(low)} to ${number(high)}`)] : []),
      html("time", {}, moment(ms, bucket_ms < MINUTE ? "second" : "minute")),
    ],
  })), 24);
}

export function drawBars(element, { periods, unit, every_ms }, since, until) {
  const start = Math.min(since, periods[0][0]), end = Math.max(until, periods.at(-1)[0] + every_ms);
  const plot = frame(element, start, end, 0, Math.max(...periods.map(([, used]) => used)), every_ms / 2);
  const { root, x, y, floor } = plot;
  const slot = x(start + every_ms) - x(start), width = Math.min(64, slot * 0.76);
  const marks = periods.map(([ms, used]) => ({
    x: x(ms + every_ms / 2),
    y: y(used),
    describe: () => [html("b", {}, ...quantity(used, unit)), html("time", {}, moment(ms, every_ms < DAY ? "minute" : "day"))],
  }));
  for (const mark of marks) {
    const box = { x: mark.x - width / 2, y: mark.y, width, height: floor - mark.y, rx: Math.min(3, width / 4) };
    root.append(svg("rect", { class: "bar", ...box }));
  }
  followPointer(element, plot, marks, Math.max(6, slot / 2));
}
