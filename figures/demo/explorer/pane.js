"use strict";
// What the pane can show: a concept, an image, or the classes.

const [GRID_ROWS, GRID_COLUMNS] = DATA.grid;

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

function framed(image, ...overlays) {
  return make("div", { className: "frame" }, make("img", { src: `images/${image}.jpg`, alt: DATA.names[image] }), ...overlays);
}

function tile(href, frame, caption) {
  return make("a", { href, title: caption }, make("figure", {}, frame, make("figcaption", {}, caption)));
}

const imageTile = (image, overlay, caption = DATA.names[image]) => tile(`#image-${image}`, framed(image, overlay), caption);

function section(id, title, note, className, children) {
  const body = make("div", { className }, ...children);
  return make("section", { id }, make("h3", {}, title), make("p", { className: "note" }, note), body);
}

function classButton(index) {
  return make("button", { className: "link", onclick: () => searchFor(DATA.classes[index]) }, DATA.classes[index] || "no class");
}

function classBar([index, share]) {
  const bar = make("i");
  bar.style.width = percent(share);
  return make("div", { className: "bar" }, classButton(index), make("span", {}, percent(share)), bar);
}

function neighbour([id, cosine]) {
  const [best] = concepts[id].images;
  const frame = best ? framed(best[0], heatMap(best[1])) : make("div", { className: "frame" });
  return tile(`#${id}`, frame, `#${id} · ${cosine.toFixed(2)} · ${concepts[id].label}`);
}

function mixtureSection({ parts, background }) {
  const spread = background > 0.005
    ? ` ${percent(background)} of the weight is spread over all centroids, which shortens the direction without turning it.`
    : "";
  const note = `The concept is a mixture of centroids, which are averages of similar patches. These weigh most, and each is shown by the real patch nearest to it.${spread}`;
  const tiles = parts.map(([image, token, weight]) => imageTile(image, patchOutline(token), `weight ${percent(weight)}`));
  return section("mixture", "Made of", note, "tiles", tiles);
}

function conceptPane(concept) {
  const fires = concept.images.length > 0;
  const facts = fires ? [`Fires in ${percent(concept.rate)} of patches`, `peak ${concept.peak}`] : ["Never fires in these images"];
  const verdict = { "✓": " ✓", "÷": " ÷ (split in another run)", "": "" }[concept.mark];
  if (hasScores) facts.push(`comes back ${concept.score.toFixed(2)}${verdict}`);
  const topImages = concept.images.map(([image, heat]) => imageTile(image, heatMap(heat)));
  return [
    heading(concept),
    make("p", { id: "facts" }, facts.join(" · ")),
    fires && section("top", "Top images", "Point at an image to see it plain. Open it to see its other concepts.", "tiles", topImages),
    fires && section("classes", "Top classes", "Each class's share of the concept's strength.", "", concept.classes.map(classBar)),
    section("near", "Nearest concepts", "With the cosine between the two directions.", "tiles", concept.near.map(neighbour)),
    concept.mixture && mixtureSection(concept.mixture),
  ];
}

// Browsers refuse `fetch` from disk, so an image's concepts come as a script, which calls `showImage`.
function imagePane(image) {
  const onerror = () => $("within")?.replaceChildren(`images/${image}.js is missing. Write the explorer again.`);
  return [
    DATA.names[image],
    make("p", { id: "facts" }, "Class: ", classButton(DATA.labels[image])),
    make("div", { id: "whole" }, framed(image)),
    make("div", { id: "within" }),
    make("script", { src: `images/${image}.js`, onerror }),
  ];
}

function showImage({ image, firing, concepts: found }) {
  if (location.hash !== `#image-${image}`) return;
  const tiles = found.map(([id, peak, heat]) => tile(`#${id}`, framed(image, heatMap(heat)), `#${id} · ${peak} · ${concepts[id].label}`));
  const note = `${found.length} of the ${firing} that fire here, each with its peak: those that are unusually strong, and lie in different regions.`;
  $("within").replaceChildren(section("found", "Concepts in this image", note, "tiles", tiles));
}

function classesPane() {
  const buttons = DATA.classes.map((_, index) => classButton(index));
  return ["Classes", section("all-classes", `${buttons.length} in these images`, "Choose one to list its concepts.", "words", buttons)];
}

function missingPane(kind, typed) {
  const range = kind === "concept" ? `The concepts are numbered 0 to ${concepts.length - 1}.` : "It holds only the images that a concept shows.";
  return [`No such ${kind}`, make("p", {}, `This page has no ${typed}. ${range}`)];
}
