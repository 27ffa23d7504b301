const shown = Object.values(panels).filter((panel) => panel.title);
const leading = [panels.saturation ?? panels.pressure, panels.absorption];
let labels = null;
let picked = data.start.reduce((node, k, axis) => node + k * strides[axis], 0);

function showSpectrum() {
  const parent = byId("spectrum");
  parent.replaceChildren();
  add(parent, "p", { textContent: placeOf(picked) });
  if (isNaN(valueAt(panels.absorption, picked))) return add(parent, "p", { textContent: "There is no tissue here." });
  if (data.wavelengths.length < 2) {
    const [value, low, high] = absorptionOf([picked], 0).map(short);
    return add(parent, "p", { textContent: `Absorption: ${value}${isNaN(low) ? "" : ` (${low} to ${high})`} per ${data.per[0]}` });
  }
  const ascending = (points) => points.sort((a, b) => a[0] - b[0]);
  const curves = [{ name: "recovered", points: ascending(data.wavelengths.map((nm, k) => [nm, ...absorptionOf([picked], k)])) }];
  if (panels.saturation) {
    const { wavelengths, offset, ...substances } = data.spectra;
    const amount = (panel) => valueAt(panel, picked) / (panel.unit === "µM" ? 1 : 100);
    const part = (name, k) => substances[name][k] * amount(panels[`amount ${name}`]);
    const points = wavelengths.map((nm, k) => [nm, data.per[1] * Object.keys(substances).reduce((sum, name) => sum + part(name, k), offset[k])]);
    curves.push({ name: `fit: saturation ${valueAt(panels.saturation, picked).toFixed(1)}%`, points: ascending(points) });
  }
  chart(parent, `Absorption, 1/${data.per[0]}`, "nm", curves);
}

function drawMarks() {
  const { width, height } = layout();
  const drawn = new Map(ownNodes().flatMap((nodes, k) => nodes.map((node) => [node, k])));
  const paths = {
    outline: borders((node) => isNaN(valueAt(panels.absorption, node))),
    label: labels ? borders((node) => labels[node]) : "",
    drawn: borders((node) => drawn.get(node)) + borders((node) => node === picked),
  };
  for (const panel of shown) {
    panel.marks.replaceChildren();
    panel.marks.setAttribute("viewBox", `0 0 ${width} ${height}`);
    for (const [name, d] of Object.entries(paths)) shape(panel.marks, "path", { d, class: name });
  }
  listRegions();
  showSpectrum();
}

function draw() {
  shown.forEach(drawMap);
  drawMarks();
}

function followPointer(panel) {
  let stroke = null;
  let line = null;
  const locate = (event) => {
    const [box, { width, height, nodeAt }] = [panel.frame.getBoundingClientRect(), layout()];
    const point = [((event.clientX - box.left) / box.width) * width, ((event.clientY - box.top) / box.height) * height];
    return [point, nodeAt(...[width, height].map((count, k) => Math.max(0, Math.min(count - 1, Math.floor(point[k])))))];
  };
  panel.frame.onpointerdown = (event) => {
    panel.frame.setPointerCapture(event.pointerId);
    [stroke, line] = [[locate(event)[0]], shape(panel.marks, "polygon", { class: "drawn" })];
  };
  panel.frame.onpointermove = (event) => {
    const [point, node] = locate(event);
    panel.readout.textContent = `${placeOf(node)}: ${isNaN(valueAt(panel, node)) ? "no value" : short(valueAt(panel, node))}`;
    if (stroke?.push(point)) line.setAttribute("points", stroke.join(" "));
  };
  panel.frame.onpointerup = (event) => {
    const nodes = stroke ? enclosed(stroke) : [];
    if (nodes.length > 1) regions.push({ name: `region ${regions.length + 1}`, nodes });
    else picked = locate(event)[1];
    stroke = null;
    drawMarks();
  };
}

function describeFrame() {
  const { frame, time, position, quality } = data.frames[view.light];
  const parts = [frame ?? 0, time === null ? "" : `${short(time)} s`, position === null ? "" : `at ${short(position)} ${data.unit}`];
  return [...parts, quality === "ok" ? "" : `⚠ ${quality}`].filter((part) => part !== "").join(", ");
}

function slider(name, count, describe, textContent = name) {
  const label = add(byId("controls"), "label", { textContent });
  const input = add(label, "input", { type: "range", id: name, min: 0, max: count - 1, value: view[name] });
  const output = add(label, "output", { textContent: describe() });
  input.oninput = () => {
    view[name] = Number(input.value);
    output.textContent = describe();
    draw();
  };
  return input;
}

function addControls() {
  if (data.wavelengths.length > 1) slider("wavelength", data.wavelengths.length, () => `${data.wavelengths[view.wavelength]} nm`);
  if (data.frames) slider("light", lights, describeFrame, "frame");
  else if (lights > 1) slider("light", lights, () => `${view.light + 1} of ${lights}`);
  if (data.spacing.length === 3) {
    const depth = () => `${"xyz"[view.normal]} = ${short(data.origin[view.normal] + view.slice * data.spacing[view.normal])} ${data.unit}`;
    const slice = slider("slice", grid[2], depth);
    const choice = add(add(byId("controls"), "label", { textContent: "plane" }), "select");
    ["y-z", "x-z", "x-y"].forEach((textContent, value) => add(choice, "option", { textContent, value, selected: value === 2 }));
    choice.onchange = () => {
      view.normal = Number(choice.value);
      Object.assign(slice, { max: grid[view.normal] - 1, value: data.start[view.normal] });
      slice.oninput();
    };
  }
  byId("save").onclick = saveRegions;
  byId("undo").onclick = () => regions.pop() && drawMarks();
}

async function start() {
  await Promise.all([...Object.values(panels), ...data.signals].map(decode));
  labels = data.labels && new Int32Array(await unpack(data.labels));
  for (const panel of new Set([...leading, ...shown])) {
    const figure = addFigure(byId(leading.includes(panel) ? "leading" : "maps"), panel);
    if (panel === panels.saturation) add(figure, "div", { className: "small", textContent: "Over the image, and faded where there is little blood or light." });
    panel.marks = shape(panel.frame, "svg", { preserveAspectRatio: "none" });
    panel.ruler = add(panel.frame, "div", { className: "ruler" });
    followPointer(panel);
  }
  for (const panel of data.signals) {
    const [, , samples, detectors] = panel.shape;
    addFigure(byId("signals"), panel);
    paint(panel.canvas, samples, detectors, (column, row) => colourAt(panel, (column + 1) * detectors - 1 - row));
  }
  const curves = Object.entries(data.convergence ?? {}).map(([name, values]) => ({ name, points: values.map((value, step) => [step, value]) }));
  if (curves.length) chart(byId("convergence"), "Convergence", "step", curves, data.logarithmic);
  view.light = Math.max(data.frames?.findIndex((frame) => frame.quality === "ok") ?? 0, 0);
  recallRegions();
  addControls();
  draw();
  document.body.dataset.ready = "true";
}

start();
