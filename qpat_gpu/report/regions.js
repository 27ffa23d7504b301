// Drawn regions and their values, by the same rules as result/regions.py.
const REACH = 1.6448536; // standard deviations, for 90%
const regions = [];

function median(panel, nodes, wavelength = 0, light = view.light) {
  const values = Float64Array.from(nodes, (node) => valueAt(panel, node, wavelength, light)).sort();
  return (values[(values.length - 1) >> 1] + values[values.length >> 1]) / 2;
}

// What the nodes share stays, and only the rest averages away. In percent, or in points.
function spreadOf(name, nodes, wavelength = 0) {
  const whole = panels[`${name} uncertainty`];
  if (!whole) return NaN;
  const common = median(panels[`${name}_shared uncertainty`] ?? whole, nodes, wavelength) ** 2;
  const rest = Math.max(median(whole, nodes, wavelength) ** 2 - common, 0);
  return Math.sqrt(common + rest / Math.max(nodes.length / data.correlated_nodes, 1));
}

const byFactor = (value, spread) => [0, -1, 1].map((sign) => (sign ? value * Math.exp((sign * REACH * spread) / 100) : value));
const absorptionOf = (nodes, wavelength) => byFactor(median(panels.absorption, nodes, wavelength), spreadOf("absorption", nodes, wavelength));

function saturationOf(nodes) {
  const [value, reach] = [median(panels.saturation, nodes), REACH * spreadOf("oxygen_saturation", nodes)];
  return [value, Math.max(value - reach, 0), Math.min(value + reach, 100)];
}

function valuesOf(nodes) {
  const withInterval = ([value, low, high], write = short) => write(value) + (isNaN(low) ? "" : ` (${write(low)} to ${write(high)})`);
  const lines = [["Pixels", nodes.length]];
  if (panels.saturation) {
    lines.push(["Saturation, %", withInterval(saturationOf(nodes), (value) => value.toFixed(1))]);
    if (panels["raw saturation"]) lines.push(["From the raw image", median(panels["raw saturation"], nodes).toFixed(1)]);
    lines.push(["Blood, % of volume", short(median(panels["amount total_haemoglobin"], nodes))]);
  }
  const at = data.wavelengths.length ? ` at ${data.wavelengths[view.wavelength]} nm` : "";
  lines.push([`Absorption${at}, 1/${data.per[0]}`, withInterval(absorptionOf(nodes, view.wavelength))]);
  lines.push([`Reduced scattering, 1/${data.per[0]}`, short(median(panels.scattering, nodes, view.wavelength))]);
  lines.push(["Visibility", median(panels.visibility, nodes, view.wavelength).toFixed(2)]);
  return lines;
}

// The tissue's nodes inside a polygon of [column, row] points: a ray from each crosses an odd number of edges.
function enclosed(polygon) {
  const { width, height, nodeAt } = layout();
  const nodes = [];
  for (let row = 0; row < height; row++) {
    const crossings = polygon.flatMap(([x0, y0], k) => {
      const [x1, y1] = polygon[(k + 1) % polygon.length];
      return y0 <= row + 0.5 !== y1 <= row + 0.5 ? [x0 + ((row + 0.5 - y0) * (x1 - x0)) / (y1 - y0)] : [];
    });
    for (let column = 0; column < width; column++) {
      if (crossings.filter((x) => x < column + 0.5).length % 2) nodes.push(nodeAt(column, row));
    }
  }
  return nodes.filter((node) => !isNaN(valueAt(panels.absorption, node)));
}

// A node has one label, so a later region takes it from an earlier one.
function ownNodes() {
  const owner = new Map(regions.flatMap((region, k) => region.nodes.map((node) => [node, k])));
  return regions.map((region, k) => region.nodes.filter((node) => owner.get(node) === k));
}

// The browser keeps them for this scan. Where it allows no storage, they last as long as the page.
const storageKey = `qpat regions ${data.identity} ${data.stride}`;

function keepRegions() {
  try {
    localStorage.setItem(storageKey, JSON.stringify(regions));
  } catch {}
}

function recallRegions() {
  try {
    regions.push(...JSON.parse(localStorage.getItem(storageKey) ?? "[]"));
  } catch {}
}

function plotDrawn() {
  const panel = panels.saturation ?? panels.absorption;
  const [along, place] = alongOf(data.frames);
  const course = (nodes) => data.frames.map((frame, k) => [place(frame), frame.quality === "ok" ? median(panel, nodes, 0, k) : null]);
  const curves = ownNodes().map((nodes, k) => ({ name: regions[k].name, points: course(nodes) }));
  chart(byId("drawn"), `${panel.title}, ${panel.unit}`, along, curves);
}

function listRegions() {
  byId("drawn").replaceChildren();
  ownNodes().forEach((nodes, k) => {
    const name = add(byId("drawn"), "input", { value: regions[k].name, ariaLabel: "The region's name" });
    name.oninput = () => {
      regions[k].name = name.value;
      keepRegions();
    };
    const table = add(byId("drawn"), "table");
    for (const line of nodes.length ? valuesOf(nodes) : [["Pixels", 0]]) {
      const row = add(table, "tr");
      for (const textContent of line) add(row, "td", { textContent });
    }
  });
  if (data.frames?.length > 1 && regions.length) plotDrawn();
  keepRegions();
  byId("save").disabled = byId("undo").disabled = !regions.length;
}

// A node of this page stands for `stride` of the result's along each axis.
function resultNodes(node) {
  const spread = (flats, k, axis) => {
    const along = Array.from({ length: Math.min(data.stride, data.grid[axis] - k * data.stride) }, (_, step) => k * data.stride + step);
    return flats.flatMap((flat) => along.map((index) => flat * data.grid[axis] + index));
  };
  return indices(node).reduce(spread, [0]);
}

function saveRegions() {
  const drawn = ownNodes().map((nodes, k) => ({ name: regions[k].name, nodes: nodes.flatMap(resultNodes) }));
  const place = { origin: data.origin, spacing: data.spacing.map((step) => step / data.stride), length_unit: data.unit };
  const text = JSON.stringify({ qpat_kind: "regions", format_version: data.format_version, shape: data.grid, ...place, regions: drawn });
  const href = URL.createObjectURL(new Blob([text], { type: "application/json" }));
  Object.assign(document.createElement("a"), { href, download: "regions.json" }).click();
}
