function grouped(rows, key) {
  const groups = new Map();
  for (const row of rows) (groups.get(row[key]) ?? groups.set(row[key], []).get(row[key])).push(row);
  return [...groups.values()];
}

function plotCourses(title, rows, along, place) {
  add(byId("courses"), "h2", { textContent: title });
  const charts = add(byId("courses"), "div", { className: "columns" });
  const curves = (some, name, factor) =>
    grouped(some, "label").map((region) => ({
      name: region[0].name,
      points: region.map((row) => [place(row), ...["", "_low", "_high"].map((end) => (row[name + end] == null ? null : factor * row[name + end]))]),
    }));
  const byWavelength = grouped(rows, "wavelength");
  if ("oxygen_saturation" in rows[0]) {
    chart(charts, "Oxygen saturation, %", along, curves(byWavelength[0], "oxygen_saturation", 100));
    chart(charts, "Blood, % of volume", along, curves(byWavelength[0], "total_haemoglobin", 100));
  }
  for (const some of byWavelength) {
    const at = some[0].wavelength === null ? "" : ` at ${some[0].wavelength} nm`;
    chart(charts, `Absorption${at}, 1/${some[0].length_unit}`, along, curves(some, "absorption", 1));
  }
}

// Files of a single frame make one course together, in the order in which they were named.
const singles = [];
for (const rows of grouped(data.rows, "file")) {
  if (grouped(rows, "frame").length === 1) singles.push(rows);
  else if (rows.every((row) => row.time !== null)) plotCourses(rows[0].file, rows, "time (s)", (row) => row.time);
  else plotCourses(rows[0].file, rows, "frame", (row) => row.frame);
}
if (singles.length) {
  const files = singles.map((rows) => rows[0].file);
  plotCourses("File by file", singles.flat(), "file", (row) => files.indexOf(row.file) + 1);
  const list = add(byId("courses"), "ol");
  for (const textContent of files) add(list, "li", { textContent });
}
