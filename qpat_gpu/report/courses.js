function grouped(rows, key) {
  const groups = new Map();
  for (const row of rows) (groups.get(row[key]) ?? groups.set(row[key], []).get(row[key])).push(row);
  return [...groups.values()];
}

// Slices are not time.
function alongOf(rows) {
  if (new Set(rows.map((row) => row.position ?? null)).size > 1) return [`position (${rows.find((row) => row.length_unit)?.length_unit ?? ""})`, (row) => row.position];
  return rows.every((row) => row.time !== null) ? ["time (s)", (row) => row.time] : ["frame", (row) => row.frame];
}

const pointsOf = (rows, place, { column, factor }, ends = ["", "_low", "_high"]) =>
  rows.filter((row) => (row.quality ?? "ok") === "ok").map((row) => [place(row), ...ends.map((end) => (row[column + end] == null ? null : factor * row[column + end]))]);

function section(title, rows, draw) {
  add(byId("courses"), "h3", { textContent: title });
  const charts = add(byId("courses"), "div", { className: "columns" });
  for (const quantity of data.quantities) {
    const wavelengths = [...new Set(rows.map((row) => row.wavelength))];
    for (const wavelength of quantity.column === "absorption" ? wavelengths : wavelengths.slice(0, 1)) {
      const at = quantity.column === "absorption" && wavelength !== null ? ` at ${wavelength} nm` : "";
      draw(charts, quantity.title.replace(",", `${at},`), quantity, (row) => row.wavelength === wavelength);
    }
  }
}

function plotCourses(title, rows, along, place) {
  const bad = [...new Set(rows.filter((row) => row.quality !== "ok").map(place))];
  section(title, rows, (charts, name, quantity, chosen) => {
    const curves = grouped(rows.filter(chosen), "label").map((region) => ({ name: region[0].name, points: pointsOf(region, place, quantity) }));
    chart(charts, name, along, curves, false, bad);
  });
}

for (const means of grouped(data.means, "name")) {
  const [along, place] = alongOf(means);
  section(`Groups: ${means[0].name}. Thin lines are animals`, means, (charts, name, quantity, chosen) => {
    const curves = grouped(means.filter(chosen), "group").flatMap((group, colour) => {
      const own = data.rows.filter((row) => chosen(row) && row.name === means[0].name && data.groups[row.file] === group[0].group);
      const animals = grouped(own, "file").map((animal) => ({ colour, thin: true, points: pointsOf(animal, place, quantity, [""]) }));
      return [{ name: group[0].group, colour, points: pointsOf(group, place, quantity) }, ...animals];
    });
    chart(charts, name, along, curves);
  });
}

// Files of a single frame make one course together, in the order in which they were named.
const singles = [];
for (const rows of grouped(data.rows, "file")) {
  if (grouped(rows, "frame").length === 1) singles.push(rows);
  else plotCourses(rows[0].file, rows, ...alongOf(rows));
}
if (singles.length) {
  const files = singles.map((rows) => rows[0].file);
  plotCourses("File by file", singles.flat(), "file", (row) => files.indexOf(row.file) + 1);
  const list = add(byId("courses"), "ol");
  for (const textContent of files) add(list, "li", { textContent });
}
