// Shows the data of report/figures/viewer.py. Volumes are bytes in C order, along axes that point right, forwards and up.
const packed = JSON.parse(document.getElementById("volumes").textContent), unpacked = new Map();
const bytesOf = text => Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
const OUTLINE = "#2ee66b", CROSSHAIR = "#6cf", CODES = 255;

function volume(name) {
  if (name && !unpacked.has(name)) {
    const stream = new Blob([bytesOf(packed[name])]).stream().pipeThrough(new DecompressionStream("gzip"));
    unpacked.set(name, new Response(stream).arrayBuffer().then(buffer => new Uint8Array(buffer)));
  }
  return unpacked.get(name);
}

// The axes that run across and up a slice, and a function from its pixels to places in a volume.
function plane(shape, axis, cut) {
  const [across, up] = [0, 1, 2].filter(other => other !== axis), strides = [shape[1] * shape[2], shape[2], 1];
  const place = (x, y) => cut * strides[axis] + x * strides[across] + (shape[up] - 1 - y) * strides[up];
  return {across, up, width: shape[across], height: shape[up], place};
}

function bitmap({width, height, place}, colourAt) {
  const image = new ImageData(width, height), canvas = Object.assign(document.createElement("canvas"), {width, height});
  for (let y = 0; y < height; y++) for (let x = 0; x < width; x++) image.data.set(colourAt(place(x, y)), 4 * (y * width + x));
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function outline(pen, {width, height, place}, mask, wide, tall) {
  const inside = (x, y) => x >= 0 && y >= 0 && x < width && y < height && mask[place(x, y)] > 0;
  pen.fillStyle = OUTLINE;
  for (let y = 0; y <= height; y++) for (let x = 0; x <= width; x++) {
    if (inside(x, y) !== inside(x - 1, y)) pen.fillRect(x * wide - 1, y * tall, 2, tall);
    if (inside(x, y) !== inside(x, y - 1)) pen.fillRect(x * wide, y * tall - 1, wide, 2);
  }
}

const withUnits = (number, {units}) => units === "%" ? `${number}%` : `${number} (${units})`;

function key(layer, palette) {
  const part = (textContent, background) => {
    const element = Object.assign(document.createElement(background ? "i" : "span"), {textContent});
    element.style.background = background || "";
    return element;
  };
  const names = Object.values(layer.names);
  if (names.length || !layer.units) return names.flatMap(([name, colour]) => [part("", colour), part(name)]);
  const stops = Array.from({length: 17}, (_, at) => 4 * (1 + Math.round(at * (CODES - 1) / 16)));
  const bar = part("", `linear-gradient(90deg, ${stops.map(at => `rgb(${palette.slice(at, at + 3)})`)})`);
  bar.className = "bar";
  const [low, high] = layer.range.map(value => +value.toPrecision(3));
  return [part(low), bar, part(withUnits(high, layer))];
}

function reading(layer, code) {
  const [low, high] = layer.range, value = low + (high - low) * (code - 1) / (CODES - 1);
  if (!layer.units) return (layer.names[Math.round(value)] || [Math.round(value) ? "complete" : "no data"])[0];
  if (!code) return "no value";
  const digits = Math.min(Math.max(Math.ceil(2 - Math.log10(high - low || 1)), 0), 20);
  const bound = layer.clipped && code === CODES ? "at least " : layer.clipped && code === 1 && low ? "at most " : "about ";
  return bound + withUnits(value.toFixed(digits), layer);
}

function start(figure) {
  const data = JSON.parse(figure.querySelector("script").textContent), all = selector => [...figure.querySelectorAll(selector)];
  const [canvases, sliders, [menu], [places]] = ["canvas", "input", ".layer", ".place"].map(all);
  const extents = data.shape.map((count, axis) => count * data.sizes[axis]), scale = 520 / Math.max(...extents);
  let voxel = data.layers[0].focus || data.shape.map(count => count >> 1), latest = 0, heading = data.layers[0].heading;

  async function draw() {
    const layer = data.layers[menu.value], palette = bytesOf(layer.palette), turn = ++latest;
    const [grey, codes, shown, edges] = await Promise.all([data.backdrop, layer.codes, layer.shown, layer.outline].map(volume));
    if (turn !== latest) return;
    const mm = data.affine.map(row => Math.round(row[3] + voxel.reduce((sum, index, axis) => sum + row[axis] * index, 0)));
    const codeAt = at => shown && !shown[at] ? 0 : codes[at];
    canvases.forEach((canvas, axis) => {
      const slice = plane(data.shape, axis, voxel[axis]), pen = canvas.getContext("2d");
      const finer = plane(data.shape.map(count => count * data.zoom), axis, voxel[axis] * data.zoom + (data.zoom >> 1));
      const {width, height} = Object.assign(canvas, {width: scale * extents[slice.across], height: scale * extents[slice.up]});
      pen.drawImage(bitmap(finer, at => [grey[at], grey[at], grey[at], 255]), 0, 0, width, height);
      pen.imageSmoothingEnabled = false;
      pen.drawImage(bitmap(slice, at => palette.subarray(4 * codeAt(at), 4 * codeAt(at) + 4)), 0, 0, width, height);
      const wide = width / slice.width, tall = height / slice.height;
      if (edges) outline(pen, slice, edges, wide, tall);
      pen.fillStyle = CROSSHAIR;
      pen.fillRect((voxel[slice.across] + 0.5) * wide, 0, 1, height);
      pen.fillRect(0, height - (voxel[slice.up] + 0.5) * tall, width, 1);
      Object.assign(sliders[axis], {max: data.shape[axis] - 1, value: voxel[axis]});
      sliders[axis].previousElementSibling.textContent = `${"xyz"[axis]} = ${mm[axis]} mm`;
    });
    const here = (voxel[0] * data.shape[1] + voxel[1]) * data.shape[2] + voxel[2];
    const isHidden = layer.hidden && codes[here] && !codeAt(here);
    figure.querySelector("output").textContent = `${layer.title}: ${isHidden ? layer.hidden : reading(layer, codes[here])}`;
    figure.querySelector(".key").replaceChildren(...key(layer, palette));
  }

  data.layers.forEach((layer, at) => {
    if (menu.lastChild?.label !== layer.heading) menu.append(Object.assign(document.createElement("optgroup"), {label: layer.heading}));
    menu.lastChild.append(new Option(`${layer.heading}: ${layer.title}`, at));
  });
  data.places.forEach((place, at) => places.append(new Option(place.title, at)));
  const goTo = target => { voxel = target || voxel; draw(); };
  // Layers under one heading are compared at one place.
  menu.addEventListener("change", () => {
    const layer = data.layers[menu.value];
    goTo(layer.heading !== heading && layer.focus);
    heading = layer.heading;
  });
  places?.addEventListener("change", () => goTo(data.places[places.value]?.voxel));
  canvases.forEach((canvas, axis) => {
    const {across, up, width, height} = plane(data.shape, axis, 0);
    const index = (share, count) => Math.min(Math.max(Math.floor(share * count), 0), count - 1);
    const point = event => goTo(Object.assign([...voxel], {
      [across]: index(event.offsetX / canvas.clientWidth, width), [up]: index(1 - event.offsetY / canvas.clientHeight, height)}));
    canvas.addEventListener("click", point);
    canvas.addEventListener("mousemove", event => event.buttons && point(event));
    sliders[axis].addEventListener("input", () => goTo(Object.assign([...voxel], {[axis]: sliders[axis].valueAsNumber})));
    canvas.closest(".slice").parentNode.style.flexGrow = extents[across];
  });
  draw();
}

document.querySelectorAll(".viewer").forEach(start);
