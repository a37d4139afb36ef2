"use strict";
// File and class names only ever enter the page as text nodes, never as markup.

const ROW_HEIGHT = 26;
const [GRID_ROWS, GRID_COLUMNS] = DATA.grid;
const fold = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").replaceAll("_", " ").toLowerCase();
const foldedClasses = DATA.classes.map(fold);
const concepts = DATA.concepts.map((concept, id) => ({
  ...concept,
  id,
  label: concept.classes.length ? DATA.classes[concept.classes[0][0]] : "never fires",
}));
const hasScores = concepts[0].score !== null;
const percent = (value) => `${Number((100 * value).toPrecision(2))}%`;
const columns = [
  { key: "id", title: "#", text: (c) => c.id },
  { key: "label", title: "Top class", text: (c) => c.label },
  { key: "rate", title: "Fires", text: (c) => percent(c.rate) },
  { key: "peak", title: "Peak", text: (c) => c.peak },
  ...(hasScores ? [{ key: "score", title: "Returns", text: (c) => c.score.toFixed(2) }] : []),
];
const state = { key: hasScores ? "score" : "peak", direction: -1, shown: concepts, selected: null };
const $ = (id) => document.getElementById(id);

function make(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function applySearchAndSort() {
  const query = fold($("search").value.trim());
  const matches = query.startsWith("#")
    ? (c) => String(c.id).startsWith(query.slice(1))
    : (c) => !query || c.classes.some(([index]) => foldedClasses[index].includes(query));
  const { key, direction } = state;
  const compare = key === "label" ? new Intl.Collator().compare : (a, b) => a - b;
  state.shown = concepts.filter(matches).sort((a, b) => direction * compare(a[key], b[key]));
  $("count").textContent = `${state.shown.length} of ${concepts.length} concepts`;
  $("rows").style.height = `${state.shown.length * ROW_HEIGHT}px`;
  $("list").scrollTop = 0;
  columns.forEach((column, index) => {
    $("columns").children[index].textContent = column.title + (column.key !== key ? "" : direction > 0 ? " ↑" : " ↓");
  });
  drawRows();
  drawMap();
}

// Only the rows in view exist, which keeps thousands of concepts quick.
function drawRows() {
  const first = Math.floor($("list").scrollTop / ROW_HEIGHT);
  const inView = state.shown.slice(first, first + Math.ceil($("list").clientHeight / ROW_HEIGHT) + 1);
  $("rows").replaceChildren(...inView.map((concept, offset) => {
    const className = concept === state.selected ? "row selected" : "row";
    const cells = columns.map((column) => make("span", {}, column.text(concept)));
    const row = make("a", { className, href: `#${concept.id}` }, ...cells);
    row.style.top = `${(first + offset) * ROW_HEIGHT}px`;
    return row;
  }));
}

function mapPoint(concept) {
  return [16 + concept.place[0] * ($("map").width - 32), 16 + concept.place[1] * ($("map").height - 32)];
}

function drawMap() {
  const pen = $("map").getContext("2d");
  const radius = concepts.length > 1500 ? 3 : 5;
  const dot = (concept, colour, size) => {
    pen.fillStyle = colour;
    pen.beginPath();
    pen.arc(...mapPoint(concept), size, 0, 2 * Math.PI);
    pen.fill();
  };
  pen.clearRect(0, 0, $("map").width, $("map").height);
  if (state.shown.length < concepts.length) concepts.forEach((concept) => dot(concept, "#e1e4e8", radius));
  state.shown.forEach((concept) => dot(concept, hasScores && concept.score <= DATA.trustedAbove ? "#e69f00" : "#0072b2", radius));
  if (state.selected) [["#000", 12], ["#fff", 7]].forEach(([colour, size]) => dot(state.selected, colour, size));
}

// The tokens tile the crop that the model saw. The picture fades where the concept is quiet, and a line parts the two.
function heatMap(encoded) {
  const [size, outlinedAbove] = [128, 0.4];
  const levels = atob(encoded);
  const clamp = (value, highest) => Math.max(0, Math.min(highest, value));
  const cell = (row, column) => levels.charCodeAt(clamp(row, GRID_ROWS - 1) * GRID_COLUMNS + clamp(column, GRID_COLUMNS - 1)) || 0;
  const heatAt = (y, x) => {
    const [v, u] = [((y + 0.5) * GRID_ROWS) / size - 0.5, ((x + 0.5) * GRID_COLUMNS) / size - 0.5];
    const [row, column] = [Math.floor(v), Math.floor(u)];
    const along = (line) => (column + 1 - u) * cell(line, column) + (u - column) * cell(line, column + 1);
    return ((row + 1 - v) * along(row) + (v - row) * along(row + 1)) / 255;
  };
  const pixels = new ImageData(size, size);
  for (let y = 0; y < size; y++) {
    for (let x = 0; x < size; x++) {
      const heat = heatAt(y, x);
      const slope = Math.hypot(heatAt(y + 1, x) - heat, heatAt(y, x + 1) - heat) || 1e-6;
      const isOutline = Math.abs(heat - outlinedAbove) < 0.8 * slope;
      pixels.data.set(isOutline ? [230, 0, 160, 255] : [235, 235, 235, 165 * clamp(1 - heat / 0.7, 1)], 4 * (y * size + x));
    }
  }
  const canvas = make("canvas", { width: size, height: size });
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

function patchOutline(token) {
  const outline = make("div", { className: "patch" });
  const [row, column] = [Math.floor(token / GRID_COLUMNS), token % GRID_COLUMNS];
  Object.assign(outline.style, {
    top: `${(100 * row) / GRID_ROWS}%`,
    left: `${(100 * column) / GRID_COLUMNS}%`,
    height: `${100 / GRID_ROWS}%`,
    width: `${100 / GRID_COLUMNS}%`,
  });
  return outline;
}

function tile(image, overlay, caption = DATA.names[image]) {
  const picture = make("img", { src: `images/${image}.jpg`, alt: DATA.names[image] });
  const frame = make("div", { className: "frame" }, picture, overlay);
  return make("figure", { title: DATA.names[image] }, frame, make("figcaption", {}, caption));
}

function section(id, title, note, className, children) {
  const body = make("div", { className }, ...children);
  return make("section", { id }, make("h3", {}, title), make("p", { className: "note" }, note), body);
}

function classBar([index, share]) {
  const bar = make("i");
  bar.style.width = percent(share);
  return make("div", { className: "bar" }, make("span", {}, DATA.classes[index]), make("span", {}, percent(share)), bar);
}

function neighbour([id, cosine]) {
  const caption = `#${id} · cos ${cosine.toFixed(2)} · ${concepts[id].label}`;
  const [best] = concepts[id].images;
  return make("a", { href: `#${id}` }, best ? tile(best[0], heatMap(best[1]), caption) : caption);
}

function mixtureSection({ parts, background }) {
  const spread = background > 0.005
    ? ` ${percent(background)} of the weight is spread over all centroids, which shortens the atom without turning it.`
    : "";
  const note = `The atom's heaviest centroids, each shown by the real patch nearest to it.${spread}`;
  const tiles = parts.map(([image, token, weight]) => tile(image, patchOutline(token), `weight ${percent(weight)}`));
  return section("mixture", "Made of", note, "tiles", tiles);
}

function showConcept() {
  const concept = (location.hash && concepts[Number(location.hash.slice(1))]) || state.shown[0] || concepts[0];
  state.selected = concept;
  const facts = [`Fires on ${percent(concept.rate)} of tokens`, `peak strength ${concept.peak}`];
  if (hasScores) facts.push(`reproducibility ${concept.score.toFixed(2)} (${DATA.scoredBy} its match in the other runs)`);
  const topImages = concept.images.map(([image, heat]) => tile(image, heatMap(heat)));
  $("detail").replaceChildren(
    make("h2", {}, `Concept ${concept.id}`),
    make("p", { id: "facts" }, facts.join(" · ")),
    section("top", "Top images", "The picture fades where the concept is quiet. Point at an image to see it plain.", "tiles", topImages),
    ...(concept.mixture ? [mixtureSection(concept.mixture)] : []),
    section("near", "Nearest concepts", "By the cosine between atoms.", "tiles", concept.near.map(neighbour)),
    section("classes", "Top classes", "Each class's share of the mean strength.", "", concept.classes.map(classBar)),
  );
  drawRows();
  drawMap();
}

document.title = $("title").textContent = DATA.title;
$("subtitle").textContent = DATA.subtitle;
$("legend").textContent = `t-SNE of the atoms.${hasScores ? ` Blue returns in other runs (above ${DATA.trustedAbove}); orange does not.` : ""}`;
$("columns").append(...columns.map(({ key }) => make("button", {
  onclick() {
    state.direction = state.key === key ? -state.direction : key === "id" || key === "label" ? 1 : -1;
    state.key = key;
    applySearchAndSort();
  },
})));
$("search").oninput = applySearchAndSort;
$("list").onscroll = window.onresize = drawRows;
$("map").onclick = (event) => {
  const scale = $("map").width / $("map").clientWidth;
  const distance = (concept) => {
    const [x, y] = mapPoint(concept);
    return Math.hypot(x - event.offsetX * scale, y - event.offsetY * scale);
  };
  if (state.shown.length) location.hash = state.shown.reduce((a, b) => (distance(a) <= distance(b) ? a : b)).id;
};
window.onhashchange = showConcept;
applySearchAndSort();
showConcept();
