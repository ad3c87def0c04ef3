// The parts of the page that show the status document and the events.
import { button, byId, html, isOff, turnOff } from "./dom.js";
import { age, moment, number, present, title, toneOf, words } from "./format.js";
import { MOST_POINTS, isSamePoint } from "./view.js";

const STATE_CLASS = { online: "good", offline: "bad", starting: "quiet" };
const notice = (heading, text, tone = "") => html("p", { class: `notice ${tone}` }, html("b", {}, heading), text);
const split = (...children) => html("div", { class: "split" }, ...children);

function showHealth(text, isGood, notices) {
  Object.assign(byId("health"), { className: `pill ${isGood ? "good" : "bad"}` });
  // Only on a change, or a screen reader would repeat them at every refresh.
  if (byId("health").textContent !== text) byId("health").textContent = text;
  if (byId("notices").textContent !== notices.map((node) => node.textContent).join("")) {
    byId("notices").replaceChildren(...notices);
  }
}

export function showDisconnected(lastSeen) {
  document.body.classList.add("disconnected");
  const since = lastSeen ? ` These values are from ${moment(lastSeen, "second")}.` : "";
  showHealth("No connection", false, [notice("No connection", `meterd does not answer.${since}`)]);
}

export function showSummary({ gateway, version, alarms: allAlarms, problems, problem_details: details }, zoneName, mistake) {
  document.body.classList.remove("disconnected");
  document.title = `${gateway} · meterd`;
  byId("gateway").textContent = gateway;
  byId("version").textContent = `meterd ${version} · times are the site's (${zoneName})`;
  const alarms = allAlarms.filter((alarm) => !alarm.is_problem);
  const counts = [[alarms.length, "alarm"], [problems.length, "problem"]].filter(([count]) => count);
  const text = counts.map(([count, name]) => `${count} ${name}${count > 1 ? "s" : ""}`).join(", ");
  showHealth(text || "All well", !text, [
    ...(mistake ? [notice("Address", mistake)] : []),
    ...alarms.map((alarm) => notice("Alarm", `${alarm.detail} (since ${moment(alarm.ts_ms, "minute")})`)),
    ...details.map((problem) => {
      const heading = problem.is_notice ? "Note" : problem.is_silenced ? "Silenced" : "Problem";
      return notice(heading, `${problem.text} (since ${moment(problem.since_ms, "minute")})`, heading === "Problem" ? "" : "mild");
    }),
  ]);
}

let builtFor = "";

// The buttons outlive a refresh, so that they keep the focus and a tap in progress.
export function showMeters(meters, chosen, actions) {
  const shape = JSON.stringify(meters.map((meter) => [meter.name, meter.label, meter.profile, meter.points.map((p) => [p.name, p.label])]));
  if (shape !== builtFor) byId("meters").replaceChildren(...meters.map((meter) => meterCard(meter, actions)));
  builtFor = shape;
  meters.forEach((meter, index) => {
    const card = byId("meters").children[index];
    Object.assign(card.querySelector(".state"), { className: `state ${STATE_CLASS[meter.state]}`, textContent: meter.state });
    card.querySelectorAll(".point-row").forEach((row, place) => showPoint(row, meter.name, meter.points[place], chosen));
  });
}

function showPoint(row, meter, point, chosen) {
  const [main, compare] = row.children;
  const place = chosen.findIndex((other) => isSamePoint(other, { meter, point: point.name })), isChosen = place >= 0;
  row.className = `point-row ${isChosen ? `series-${place}` : ""}`;
  main.classList.toggle("stale", !point.current);
  main.classList.toggle("alarm", Boolean(point.alarm));
  main.title = point.problem ?? "";
  main.querySelector(".value").replaceChildren(...present(point));
  main.querySelector(".age").textContent = age(point.age_s);
  for (const control of row.children) control.setAttribute("aria-pressed", isChosen);
  turnOff(compare, chosen.length === (isChosen ? 1 : MOST_POINTS));
  if (isChosen) compare.title = isOff(compare) ? "On the chart" : "Take off the chart";
  else compare.title = isOff(compare) ? `The chart holds ${MOST_POINTS} points at most` : "Lay over the chart";
}

function meterCard(meter, { showAlone, toggle }) {
  const rows = meter.points.map(({ name, label }) => {
    const point = { meter: meter.name, point: name };
    return html("div", { class: "point-row" },
      button({ class: "point" }, () => showAlone(point),
        html("span", { class: "name" }, label ?? words(name)), html("span", { class: "value" }), html("span", { class: "age quiet" })),
      button({ class: "compare", "aria-label": `Compare ${title(point)}` }, ({ target }) => isOff(target) || toggle(point)));
  });
  const heading = html("h2", {}, meter.label ?? meter.name, html("span", { class: "quiet" }, meter.profile));
  return html("section", { class: "card meter" }, split(heading, html("span", { class: "state" })), ...rows);
}

export function showLine({ buses, meters }) {
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  byId("line").replaceChildren(...buses.flatMap((bus) => {
    const level = html("div");
    level.style.width = `${100 * bus.load}%`;
    const slowed = bus.slowdown > 1.02 ? `, polled ${bus.slowdown} times slower` : "";
    const rows = meters.filter((meter) => meter.bus === bus.name).map((meter) => {
      const faults = Object.entries(meter.faults).filter(([, count]) => count);
      const summary = faults.map(([cause, count]) => `${number(count)} ${words(cause)}`).join(", ");
      return row("td", [meter.name, meter.address, number(meter.polls),
        meter.response_ms ? `${Math.round(meter.response_ms.median)}\u00a0ms` : "–",
        html("span", { class: summary ? "warn" : "quiet", title: meter.last_fault ?? "" }, summary || "none")]);
    });
    return [
      split(html("span", {}, bus.name),
        html("span", { class: bus.fault ? "bad" : slowed && "warn" }, bus.fault ? "port lost" : `${Math.round(100 * bus.load)}% in use${slowed}`)),
      html("div", { class: "gauge" }, level),
      html("table", {}, row("th", ["Meter", "Address", "Polls", "Response", "Faults"]), ...rows),
    ];
  }));
}

export function showStorage({ history, sinks }) {
  const entry = (name, note, fault, state) => html("div", {},
    split(html("span", {}, name), html("span", { class: `state ${fault ? "bad" : "good"}` }, state)),
    html("p", { class: "quiet" }, note));
  const dropped = history.dropped ? `, ${number(history.dropped)} dropped` : "";
  byId("storage").replaceChildren(
    entry("History", `${number(history.buffered)} readings to commit${dropped}`, history.fault, history.fault ? "failing" : "writing"),
    ...sinks.map((sink) => entry(sink.name, `${sink.type}, backlog ${number(sink.backlog)}${sink.waiting ? `: ${sink.waiting}` : ""}`, sink.fault, sink.fault ? "down" : "delivering")),
    ...(sinks.length ? [] : [html("p", { class: "quiet" }, "No sinks are configured.")]));
}

export function showEvents(events) {
  byId("events").replaceChildren(...events.map((event) => html("li", {},
    html("time", { datetime: event.time }, moment(event.ts_ms, "second")),
    html("span", { class: toneOf(event.kind) }, words(event.kind)),
    html("span", {}, title(event) && html("b", {}, `${title(event)} `), event.detail))));
}
