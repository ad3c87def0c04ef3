// Draws layers (see layers.js) over one another, with their thresholds, and events along the top.
import { INTERVALS, timeTicks, valueAxes } from "./axes.js";
import { svg } from "./dom.js";
import { number, title, toneOf, unit } from "./format.js";

const TOP = 38, BOTTOM = 26, EVENTS_Y = 24, CHARACTER = 6.8, TEXT_LINE = 12;
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

// Returns the plot: its edges in pixels, x(ms), timeAt(x), y(layer, value), and the `root` element.
export function drawChart(element, { layers, events, span, isOverlay }) {
  const axes = valueAxes(layers), plot = layOut(element, axes, span);
  const barLayers = layers.filter((layer) => layer.bars), lineLayers = layers.filter((layer) => layer.runs);
  const group = (layer, name, children) => svg("g", { class: `${name} series-${layer.place}` }, ...children);
  const thresholdRows = [];
  plot.root.append(
    ...grid(plot, span, barLayers[0]?.bars[0]),
    ...axes.map((axis, index) => axisLabels(plot, axes, index, isOverlay)),
    ...barLayers.map((layer, index) => group(layer, lineLayers.length ? "behind" : "", bars(plot, layer, index, barLayers.length))),
    ...lineLayers.map((layer) => group(layer, "", line(plot, layer))),
    ...axes.flatMap((axis) => axis.layers.flatMap((layer) => layer.thresholds.map((threshold) =>
      group(layer, `threshold ${isOverlay ? "" : "alone"}`, thresholdLine(plot, axis, layer, threshold, isOverlay, thresholdRows))))),
    ...eventMarks(plot, events));
  element.replaceChildren(plot.root);
  return plot;
}

// Axes go left and right in turn. A third and a fourth have their labels under those of the first two.
const onSide = (axes, index) => axes.filter((_, other) => other % 2 === index % 2);

function layOut({ clientWidth: width, clientHeight: height }, axes, { since, until }) {
  const margin = (side) => 10 + CHARACTER * Math.max(0, ...onSide(axes, side).flatMap(({ labels }) => labels.map(({ length }) => length)));
  const left = margin(0), right = width - margin(1), floor = height - BOTTOM;
  const axisOf = new Map(axes.flatMap((axis) => axis.layers.map((layer) => [layer, axis])));
  return {
    root: svg("svg", { viewBox: `0 0 ${width} ${height}`, "aria-hidden": true }),
    width, left, right, top: TOP, floor,
    x: (ms) => left + clamp((ms - since) / (until - since), 0, 1) * (right - left),
    timeAt: (x) => since + clamp((x - left) / (right - left), 0, 1) * (until - since),
    y(layer, value) {
      const { low, high } = axisOf.get(layer);
      return floor - clamp((value - low) / (high - low), 0, 1) * (floor - TOP);
    },
  };
}

const gridY = ({ floor }, index) => floor - (index / INTERVALS) * (floor - TOP);

function grid(plot, { since, until }, bar) {
  const { left, right, floor, width, x } = plot;
  const lines = Array.from({ length: INTERVALS + 1 }, (_, index) =>
    svg("line", { class: "grid", x1: left, x2: right, y1: gridY(plot, index), y2: gridY(plot, index) }));
  // A bar is labelled at its middle, so no tick may be finer than a bar.
  const barLength = bar ? bar.until - bar.since : 0;
  const most = Math.min((right - left) / 62, (until - since) / (0.9 * barLength));
  const labels = timeTicks(since, until, most).map(({ ms, label }) =>
    svg("text", { x: clamp(x(ms + barLength / 2), 22, width - 22), y: floor + 21, "text-anchor": "middle" }, label));
  return [...lines, ...labels];
}

function axisLabels(plot, axes, index, isOverlay) {
  const axis = axes[index], isLeft = index % 2 === 0, neighbours = onSide(axes, index);
  const shift = 4 + TEXT_LINE * (neighbours.indexOf(axis) - (neighbours.length - 1) / 2);
  const place = { x: isLeft ? plot.left - 7 : plot.right + 7, "text-anchor": isLeft ? "end" : "start" };
  const unitPlace = { x: isLeft ? 0 : plot.width, "text-anchor": isLeft ? "start" : "end", y: 9 + TEXT_LINE * neighbours.indexOf(axis) };
  const colour = isOverlay && axis.layers.length === 1 ? `series-${axis.layers[0].place}` : "";
  return svg("g", { class: `axis ${colour}` },
    svg("text", unitPlace, unit(axis.unit)),
    ...axis.labels.map((label, tick) => svg("text", { ...place, y: gridY(plot, tick) + shift }, label)));
}

function line({ x, y, floor }, layer) {
  const path = (run, column) => run.map((row) => `${x(row[0]).toFixed(1)},${y(layer, row[column]).toFixed(1)}`).join(" ");
  const gaps = layer.runs.slice(1).map((run, index) => {
    const from = x(layer.runs[index].at(-1)[0]);
    return svg("rect", { class: "gap", x: from, width: x(run[0][0]) - from, y: TOP, height: floor - TOP });
  });
  return [...gaps, ...layer.runs.flatMap((run) => [
    svg("polygon", { class: "band", points: `${path(run, 3)} ${path([...run].reverse(), 1)}` }),
    run.length > 1
      ? svg("polyline", { class: "trace", points: path(run, 2) })
      : svg("path", { class: "trace", d: `M${path(run, 1)} L${path(run, 3)} M${path(run, 2)} m-2,0 a2,2 0 1 0 0,-.1` }),
  ])];
}

// The bars of `count` layers stand side by side in each period.
function bars({ x, y }, layer, index, count) {
  return layer.bars.flatMap(({ since, until, value, doubtful }) => {
    const width = Math.min(64, (0.76 * (x(until) - x(since))) / count);
    const left = (x(since) + x(until)) / 2 + (index - count / 2) * width;
    const top = y(layer, Math.max(0, value)), height = y(layer, Math.min(0, value)) - top;
    const bar = svg("rect", { class: "bar", x: left, y: top, width, height, rx: Math.min(3, width / 4) });
    return doubtful ? [bar, svg("text", { class: "doubt", x: left + width / 2, y: top - 4, "text-anchor": "middle" }, "?")] : [bar];
  });
}

// One that lies off the scale is only named, at that edge. `takenRows` keeps labels from covering each other.
function thresholdLine({ left, right, floor, y }, axis, layer, { kind, value, hours }, isOverlay, takenRows) {
  const at = y(layer, value), margin = (axis.high - axis.low) * 1e-9;
  const arrow = value > axis.high + margin ? "↑ " : value < axis.low - margin ? "↓ " : "";
  const side = kind === "alarm_high" ? "above" : "below";
  const limit = `alarm ${side} ${number(value)} ${unit(axis.unit)}${hours ? `, ${hours}` : ""}`;
  const named = `${title(layer)}: ${limit}`, label = arrow + (isOverlay && CHARACTER * named.length < right - left ? named : limit);
  let row = at < TOP + TEXT_LINE ? at + TEXT_LINE + 1 : at - 5;
  while (takenRows.some((taken) => Math.abs(taken - row) < TEXT_LINE)) row += at > (TOP + floor) / 2 ? -TEXT_LINE : TEXT_LINE;
  takenRows.push(row);
  return [!arrow && svg("line", { x1: left, x2: right, y1: at, y2: at }), svg("text", { x: left + 6, y: row }, label)];
}

// Faults are triangles, so that colour is not all that tells them apart, and are drawn last, so that nothing hides them.
function eventMarks({ x }, events) {
  const isBad = ({ kind }) => toneOf(kind) === "bad";
  return [...events].sort((one, other) => isBad(one) - isBad(other)).map((event) => {
    const attributes = { class: `event ${toneOf(event.kind)}` }, at = x(event.ts_ms);
    return isBad(event)
      ? svg("path", { ...attributes, d: `M${at - 6},${EVENTS_Y} h12 l-6,11 z` })
      : svg("circle", { ...attributes, cx: at, cy: EVENTS_Y + 5, r: 4 });
  });
}
