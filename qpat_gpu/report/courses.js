function grouped(rows, key) {
  const groups = new Map();
  for (const row of rows) (groups.get(row[key]) ?? groups.set(row[key], []).get(row[key])).push(row);
  return [...groups.values()];
}

const [timeUnit, seconds] = data.time_unit;
const windows = data.windows.map(([name, start, end]) => [name, start / seconds, end / seconds]);

// Slices are not time.
function alongOf(rows) {
  if (new Set(rows.map((row) => row.position ?? null)).size > 1) return [`position (${rows.find((row) => row.length_unit)?.length_unit ?? ""})`, (row) => row.position];
  return rows.every((row) => row.time !== null) ? [`time (${timeUnit})`, (row) => row.time / seconds] : ["scan", (row) => row.step];
}

const pointsOf = (rows, place, { column, factor }, ends = ["", "_low", "_high"]) =>
  rows.filter((row) => (row.quality ?? "ok") === "ok").map((row) => [place(row), ...ends.map((end) => (row[column + end] == null ? null : factor * row[column + end]))]);

const distinct = (key) => [...new Set(data.rows.map((row) => row[key]))];
const [regionNames, courseWavelengths, animalNames] = ["name", "wavelength", "animal"].map(distinct);

function plotGroups(title, quantity, rows, means) {
  const [along, place] = alongOf(means);
  const curves = grouped(means, "group").flatMap((group, colour) => {
    const own = rows.filter((row) => row.group === group[0].group);
    const animals = grouped(own, "animal").map((animal) => ({ colour, thin: true, points: pointsOf(animal, place, quantity, [""]) }));
    return [{ name: group[0].group, colour, points: pointsOf(group, place, quantity) }, ...animals];
  });
  chart(byId("courses"), `${title}: each whole group, with animals as thin lines`, along, curves, false, [], quantity.span, windows);
}

function plotAnimals(title, quantity, rows) {
  const [along, place] = alongOf(rows);
  const bad = [...new Set(rows.filter((row) => row.quality !== "ok").map(place))];
  const [several, ofOneRegion] = [animalNames.length > 1, grouped(rows, "name").length === 1];
  const nameOf = ([row]) => [several ? row.animal : "", several && ofOneRegion ? "" : row.name].join(" ").trim();
  const lines = grouped(rows, "animal").flatMap((animal) => grouped(animal, "name"));
  chart(byId("courses"), title, along, lines.map((line) => ({ name: nameOf(line), points: pointsOf(line, place, quantity) })), false, bad, quantity.span, windows);
}

function plotChosen() {
  byId("courses").replaceChildren();
  const [quantity, region] = [data.quantities[byId("quantity").value], regionNames[byId("region").value]];
  const wavelength = courseWavelengths[byId("at")?.value ?? 0];
  const byWavelength = quantity.column === "absorption_per_cm" && wavelength !== null;
  if (byId("at")) byId("at").disabled = !byWavelength;
  const title = quantity.title.replace(",", `${byWavelength ? ` at ${wavelength} nm` : ""}${region ? ` in ${region}` : ""},`);
  const isChosen = (row) => row.wavelength === wavelength && (region === undefined || row.name === region);
  const animals = animalNames.filter((_, k) => byId(`shows${k}`)?.checked ?? true);
  const [rows, means] = [data.rows.filter((row) => isChosen(row) && animals.includes(row.animal)), data.means.filter(isChosen)];
  if (means.length && region !== undefined) plotGroups(title, quantity, rows, means);
  plotAnimals(title, quantity, rows);
}

if (data.quantities.length) {
  choice(byId("choices"), "region", "region", [...regionNames, "all"], animalNames.length > 1 ? 0 : regionNames.length);
  choice(byId("choices"), "quantity", "quantity", data.quantities.map(({ title }) => title));
  if (courseWavelengths.length > 1) choice(byId("choices"), "at", "at", courseWavelengths.map((nm) => `${nm} nm`));
  animalNames.forEach((name, k) => {
    if (animalNames.length > 1) add(add(byId("choices"), "label", { textContent: name }), "input", { type: "checkbox", id: `shows${k}`, checked: true });
  });
  byId("choices").onchange = plotChosen;
  plotChosen();
}
