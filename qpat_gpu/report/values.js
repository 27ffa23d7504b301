// The values of a set of nodes, by the same rules as result/regions.py.
const REACH = 1.6448536; // standard deviations, for 90%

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
  const value = median(panels.saturation, nodes);
  const reach = (side) => REACH * Math.hypot(spreadOf("oxygen_saturation", nodes), spreadOf(`oxygen_saturation_${side}`, nodes) || 0);
  return [value, Math.max(value - reach("downward"), 0), Math.min(value + reach("upward"), 100)];
}

function valuesOf(nodes) {
  const withInterval = ([value, low, high], write = short) => write(value) + (isNaN(low) ? "" : ` (${write(low)} to ${write(high)})`);
  const lines = [["Pixels", nodes.length]];
  if (panels.saturation) {
    lines.push(["Saturation, %", withInterval(saturationOf(nodes), (value) => value.toFixed(1))]);
    if (panels["is blood"] && median(panels["is blood"], nodes) < 0.25) lines.push(["Not blood", "the saturation means nothing"]);
    if (panels["raw saturation"]) lines.push(["From the raw image", median(panels["raw saturation"], nodes).toFixed(1)]);
    lines.push(["Blood, % of volume", short(median(panels["amount total_haemoglobin"], nodes))]);
  }
  const at = data.wavelengths.length ? ` at ${data.wavelengths[view.wavelength]} nm` : "";
  lines.push([`Absorption${at}, 1/${data.per[0]}`, withInterval(absorptionOf(nodes, view.wavelength))]);
  lines.push([`Reduced scattering${data.scattering_is_assumed ? " (assumed)" : ""}, 1/${data.per[0]}`, short(median(panels.scattering, nodes, view.wavelength))]);
  lines.push(["Visibility", median(panels.visibility, nodes, view.wavelength).toFixed(2)]);
  for (const [name, dye] of Object.entries(panels)) {
    if (name.startsWith("amount") && dye.title && !name.endsWith("haemoglobin")) lines.push([`${dye.title}, ${dye.unit}`, short(median(dye, nodes))]);
  }
  const size = data.spacing.reduce((product, step) => product * step * data.millimetres, nodes.length);
  lines.push([isVolume ? "Volume, mm³" : "Area, mm²", short(size)]);
  const foreign = panels.neighbours ? median(panels.neighbours, nodes) : 0;
  if (foreign >= data.dim_share) lines.push(["Dim: % that may be its neighbours'", (100 * foreign).toFixed(0)]);
  return lines;
}
