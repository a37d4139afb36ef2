"use strict";
// What the pane can show: a concept, an image, or the classes.

const [GRID_ROWS, GRID_COLUMNS] = DATA.grid;

// The tokens tile the crop that the model saw. The strengths are enlarged first, and coloured afterwards.
function heatMap(encoded) {
  const [size, levels] = [128, atob(encoded)];
  const cells = new ImageData(GRID_COLUMNS, GRID_ROWS);
  for (let cell = 0; cell < GRID_ROWS * GRID_COLUMNS; cell++) cells.data.set([levels.charCodeAt(cell) || 0, 0, 0, 255], 4 * cell);
  const [grid, canvas] = [make("canvas", { width: GRID_COLUMNS, height: GRID_ROWS }), make("canvas", { width: size, height: size })];
  grid.getContext("2d").putImageData(cells, 0, 0);
  const pen = Object.assign(canvas.getContext("2d", { willReadFrequently: true }), { imageSmoothingQuality: "high" });
  pen.drawImage(grid, 0, 0, size, size);
  const pixels = pen.getImageData(0, 0, size, size);
  for (let at = 0; at < pixels.data.length; at += 4) pixels.data.set(DATA.heatColours.slice(4 * pixels.data[at], 4 * pixels.data[at] + 4), at);
  pen.putImageData(pixels, 0, 0);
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
