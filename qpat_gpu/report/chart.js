"use strict";
// What every page shares: its data, and line charts. Text from files only ever becomes textContent.
const data = JSON.parse(document.getElementById("data").textContent);
const LINE_COLOURS = ["#1f6fb2", "#d9631e", "#2a9154", "#c2303a", "#7d55b3", "#8a5a44", "#d062a8", "#5d6673"];
// Beyond those, each hue is a golden angle from the last, so that no two lines share a colour.
const lineColour = (k) => LINE_COLOURS[k] ?? `hsl(${(137.5 * k) % 360} 80% ${k % 2 ? 25 : 40}%)`;

const byId = (id) => document.getElementById(id);
const short = (value) => String(Number(value.toPrecision(3)));

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function choice(parent, id, title, options, chosen = 0) {
  const select = add(add(parent, "label", { textContent: title }), "select", { id });
  options.forEach((textContent, value) => add(select, "option", { textContent, value, selected: value === chosen }));
  return select;
}

function shape(parent, tag, attributes, textContent = "") {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return Object.assign(element, { textContent });
}

// 1, 2 or 5 times a power of ten.
function roundBelow(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [5, 2, 1].find((factor) => factor * power <= value * 1.0001);
}

function axis(values, from, to, leastSpan = 0) {
  let [low, high] = values.reduce(([a, b], value) => [Math.min(a, value), Math.max(b, value)], [Infinity, -Infinity]);
  // A spread that is only rounding counts as none.
  const size = Math.max(Math.abs(low), Math.abs(high));
  const spread = high - low > 1e-6 * size + 1e-10 ? high - low : Math.max(size, 1e-3);
  const margin = Math.max(0.05 * spread, (leastSpan - (high - low)) / 2);
  [low, high] = values.length ? [low - margin, high + margin] : [0, 1];
  const step = roundBelow((high - low) / 3);
  const ticks = [];
  for (let k = Math.ceil(low / step); k * step <= high; k++) ticks.push(Number((k * step).toPrecision(10)));
  return { ticks, place: (value) => from + ((value - low) / (high - low)) * (to - from) };
}

// Each curve has a name and points [x, y] or [x, y, low, high]. Places that are `marked` are shaded red, and
// `windows` [name, start, end] grey.
function chart(parent, title, along, curves, logarithmic = false, marked = [], leastSpan = 0, windows = []) {
  const figure = add(parent, "figure", { className: "chart" });
  add(figure, "figcaption", { textContent: title });
  const svg = shape(figure, "svg", { viewBox: "0 0 420 250", role: "img", "aria-label": title });
  const warp = (value) => (value == null ? NaN : logarithmic ? Math.log10(value) : value);
  const lines = curves.map(({ points }) => points.map(([x, ...ys]) => [x, ...ys.map(warp)]).filter(([, y]) => isFinite(y)));
  const x = axis([...lines.flat().map(([value]) => value), ...marked], 52, 412);
  windows.forEach(([name, start, end], k) => {
    const [left, right] = [start, end].map((at) => Math.min(Math.max(x.place(at), 52), 412));
    shape(svg, "rect", { x: left, y: 6, width: Math.max(right - left, 1), height: 206, fill: k % 2 ? "#f5eddc" : "#e8ecf2", class: "window" });
    shape(svg, "text", { x: (left + right) / 2, y: 18, "text-anchor": "middle" }, name);
  });
  for (const at of marked) shape(svg, "path", { d: `M${x.place(at)} 6V212`, stroke: "#c2303a", opacity: 0.25, "stroke-width": 8, class: "bad" });
  const y = axis(lines.flat().flatMap((point) => point.slice(1)).filter(isFinite), 212, 6, leastSpan);
  for (const tick of y.ticks) {
    shape(svg, "path", { d: `M52 ${y.place(tick)}H412`, stroke: "#d5dae1" });
    shape(svg, "text", { x: 47, y: y.place(tick) + 4, "text-anchor": "end" }, logarithmic ? short(10 ** tick) : tick);
  }
  for (const tick of x.ticks) shape(svg, "text", { x: x.place(tick), y: 228, "text-anchor": "middle" }, tick);
  shape(svg, "text", { x: 232, y: 246, "text-anchor": "middle" }, along);
  const legend = add(figure, "div", { className: "legend" });
  lines.forEach((points, k) => {
    const colour = lineColour(curves[k].colour ?? k);
    const path = (some, column) => some.map((point) => `${x.place(point[0])},${y.place(point[column])}`).join(" ");
    const bounded = points.filter((point) => isFinite(point[2] + point[3]));
    const band = `${path(bounded, 2)} ${path(bounded.reverse(), 3)}`;
    shape(svg, "polygon", { points: band, fill: colour, stroke: colour, opacity: 0.15 });
    shape(svg, "polyline", { points: path(points, 1), fill: "none", stroke: colour, "stroke-width": curves[k].thin ? 0.5 : 1.5 });
    for (const [at, value] of points.length < 60 ? points : []) shape(svg, "circle", { cx: x.place(at), cy: y.place(value), r: curves[k].thin ? 1.2 : 2.5, fill: colour });
    if (!curves[k].thin) add(legend, "span", { textContent: curves[k].name }).style.color = colour;
  });
}
