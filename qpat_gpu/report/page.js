"use strict";
// Maps arrive as one byte per node, shaped (wavelengths, lights, x, y, z).
const data = JSON.parse(document.getElementById("data").textContent);
const OUTSIDE = 255;
const [, lights, ...grid] = data.panels[0].shape;
const view = { wavelength: 0, light: 0, normal: 2, slice: data.start[2] ?? 0 };

const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const short = (value) => String(Number(value.toPrecision(3)));
const plane = () => [0, 1, 2].filter((axis) => axis !== view.normal);

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function levelAt(panel, across, up) {
  const node = [view.slice, view.slice, view.slice];
  [node[plane()[0]], node[plane()[1]]] = [across, up];
  const index = [Math.min(view.wavelength, panel.shape[0] - 1), Math.min(view.light, panel.shape[1] - 1), ...node];
  return panel.levels[index.reduce((offset, at, axis) => offset * panel.shape[axis] + at, 0)];
}

function paint(canvas, width, height, colours, level) {
  Object.assign(canvas, { width, height });
  const image = new ImageData(width, height);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      const value = level(column, height - 1 - row);
      if (value !== OUTSIDE) image.data.set(colours.subarray(4 * value, 4 * value + 4), 4 * (row * width + column));
    }
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function extents() {
  return plane().map((axis) => `${"xyz"[axis]} 0 to ${short((grid[axis] - 1) * data.spacing[axis])} ${data.unit}`);
}

function draw() {
  const [across, up] = plane();
  for (const panel of data.panels) {
    paint(panel.canvas, grid[across], grid[up], panel.colours, (i, j) => levelAt(panel, i, j));
    panel.canvas.style.aspectRatio = (grid[across] * data.spacing[across]) / (grid[up] * data.spacing[up]);
    panel.readout.textContent = `→ ${extents()[0]}, ↑ ${extents()[1]}`;
  }
}

function readOut(panel, event) {
  const box = panel.canvas.getBoundingClientRect();
  const shares = [(event.clientX - box.left) / box.width, (box.bottom - event.clientY) / box.height];
  const node = plane().map((axis, k) => Math.max(0, Math.min(grid[axis] - 1, Math.floor(shares[k] * grid[axis]))));
  const level = levelAt(panel, ...node);
  const share = level / (OUTSIDE - 1);
  const value = panel.logarithmic ? panel.low * (panel.high / panel.low) ** share : panel.low + share * (panel.high - panel.low);
  const place = plane().map((axis, k) => `${"xyz"[axis]} = ${short(node[k] * data.spacing[axis])}`).join(", ");
  panel.readout.textContent = `${place} ${data.unit}: ${level === OUTSIDE ? "no value" : "about " + short(value)}`;
}

function slider(name, count, describe) {
  const label = add(document.getElementById("controls"), "label", { textContent: name });
  const input = add(label, "input", { type: "range", id: name, min: 0, max: count - 1, value: view[name] });
  const output = add(label, "output", { textContent: describe() });
  input.oninput = () => {
    view[name] = Number(input.value);
    output.textContent = describe();
    draw();
  };
  return input;
}

for (const panel of data.panels) {
  Object.assign(panel, { levels: bytes(panel.levels), colours: bytes(panel.colours) });
  const figure = add(document.getElementById("maps"), "figure");
  add(figure, "figcaption", { textContent: panel.title });
  panel.canvas = add(figure, "canvas", { onmousemove: (event) => readOut(panel, event), onmouseleave: draw });
  paint(add(figure, "canvas", { className: "bar" }), OUTSIDE, 1, panel.colours, (level) => level);
  const scale = add(figure, "div", { className: "scale" });
  for (const textContent of [short(panel.low), panel.unit + (panel.logarithmic ? ", log scale" : ""), short(panel.high)]) {
    add(scale, "span", { textContent });
  }
  panel.readout = add(figure, "div", { className: "readout" });
}

if (data.wavelengths.length > 1) slider("wavelength", data.wavelengths.length, () => `${data.wavelengths[view.wavelength]} nm`);
if (lights > 1) slider("light", lights, () => `${view.light + 1} of ${lights}`);
if (data.spacing.length === 3) {
  const depth = () => `${"xyz"[view.normal]} = ${short(view.slice * data.spacing[view.normal])} ${data.unit}`;
  const slice = slider("slice", grid[2], depth);
  const choice = add(add(document.getElementById("controls"), "label", { textContent: "plane" }), "select");
  ["y-z", "x-z", "x-y"].forEach((textContent, value) => add(choice, "option", { textContent, value, selected: value === 2 }));
  choice.onchange = () => {
    view.normal = Number(choice.value);
    Object.assign(slice, { max: grid[view.normal] - 1, value: data.start[view.normal] });
    slice.oninput();
  };
}
draw();
