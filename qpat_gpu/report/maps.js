// Maps arrive as two bytes per node, shaped (wavelengths, lights, x, y, z). A node is its flat index on that grid.
const OUTSIDE = 65535;
const BLANK = [233, 236, 240];
const panels = data.panels;
const [, lights, ...grid] = panels.pressure.shape;
const strides = [grid[1] * grid[2], grid[2], 1];
const view = { wavelength: 0, light: 0, normal: 2, slice: data.start[2] ?? 0 };

async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
}

async function decode(panel) {
  panel.levels = new Uint16Array(await unpack(panel.levels));
  panel.colours = new Uint8Array(await unpack(panel.colours));
}

function valueAt(panel, node, wavelength = view.wavelength, light = view.light) {
  const [wavelengths, count, nx, ny, nz] = panel.shape;
  const level = panel.levels[(Math.min(wavelength, wavelengths - 1) * count + Math.min(light, count - 1)) * nx * ny * nz + node];
  return level === OUTSIDE ? NaN : panel.knee * Math.sinh(panel.first + level * panel.step);
}

function colourAt(panel, node) {
  const value = Math.min(Math.max(valueAt(panel, node), panel.low), panel.high);
  const warp = panel.logarithmic ? Math.log : Number;
  const level = Math.round((255 * (warp(value) - warp(panel.low))) / (warp(panel.high) - warp(panel.low)));
  const colour = isNaN(value) ? BLANK : panel.colours.subarray(3 * level, 3 * level + 3);
  if (panel !== panels.saturation) return colour;
  const opacity = valueAt(panels.opacity, node) || 0;
  return Array.from(colourAt(panels.anatomy, node), (grey, k) => opacity * colour[k] + (1 - opacity) * grey);
}

// Which axis runs across the picture and which down it, the way up that the file's owner knows.
function layout() {
  const [first, second] = [0, 1, 2].filter((axis) => axis !== view.normal);
  const [across, down] = data.top === "x-" ? [second, first] : [first, second];
  const upward = data.top === "y+";
  const [width, height] = [grid[across], grid[down]];
  const nodeAt = (column, row) =>
    view.slice * strides[view.normal] + column * strides[across] + (upward ? height - 1 - row : row) * strides[down];
  return { across, down, upward, width, height, nodeAt };
}

const indices = (node) => data.spacing.map((_, axis) => Math.floor(node / strides[axis]) % grid[axis]);
const placeOf = (node) =>
  `${indices(node).map((k, axis) => `${"xyz"[axis]} = ${short(Number((data.origin[axis] + k * data.spacing[axis]).toFixed(9)))}`).join(", ")} ${data.unit}`;

function paint(canvas, width, height, colour) {
  Object.assign(canvas, { width, height });
  const image = new ImageData(width, height);
  image.data.fill(255);
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) image.data.set(colour(column, row), 4 * (row * width + column));
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
}

// An SVG path along the faces at which `label` changes.
function borders(label) {
  const { width, height, nodeAt } = layout();
  let path = "";
  for (let row = 0; row < height; row++) {
    for (let column = 0; column < width; column++) {
      const own = label(nodeAt(column, row));
      if (column && own !== label(nodeAt(column - 1, row))) path += `M${column} ${row}v1`;
      if (row && own !== label(nodeAt(column, row - 1))) path += `M${column} ${row}h1`;
    }
  }
  return path;
}

function addFigure(parent, panel) {
  const figure = add(parent, "figure");
  add(figure, "figcaption", { textContent: panel.title });
  panel.frame = add(figure, "div", { className: "frame" });
  panel.canvas = add(panel.frame, "canvas");
  paint(add(figure, "canvas", { className: "bar" }), 256, 1, (level) => panel.colours.subarray(3 * level, 3 * level + 3));
  const scale = add(figure, "div", { className: "scale" });
  for (const textContent of [short(panel.low), panel.unit + (panel.logarithmic ? ", log scale" : ""), short(panel.high)]) {
    add(scale, "span", { textContent });
  }
  panel.readout = add(figure, "div", { className: "readout" });
  return figure;
}

function drawMap(panel) {
  const { across, down, upward, width, height, nodeAt } = layout();
  const extent = width * data.spacing[across];
  const ratio = extent / (height * data.spacing[down]);
  paint(panel.canvas, width, height, (column, row) => colourAt(panel, nodeAt(column, row)));
  Object.assign(panel.frame.style, { aspectRatio: ratio, maxWidth: `${80 * ratio}vh` });
  const length = roundBelow(extent / 3);
  Object.assign(panel.ruler, { textContent: data.unit === "m" ? `${short(1000 * length)} mm` : `${short(length)} ${data.unit}` }).style.width = `${(100 * length) / extent}%`;
  panel.readout.textContent = `${"xyz"[across]} →, ${"xyz"[down]} ${upward ? "↑" : "↓"}`;
}
