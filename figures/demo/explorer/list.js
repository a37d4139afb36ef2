"use strict";
// The list. Only the rows in view and those around the focus exist, which keeps thousands of concepts quick.

const rowHeight = () => parseFloat(getComputedStyle(document.body).getPropertyValue("--row"));
const rowsByPlace = new Map();
const columns = [
  { key: "id", title: "#", text: (c) => c.id },
  { key: "label", title: "Name", text: (c) => c.label },
  { key: "clarity", title: "Clarity", text: (c) => c.clarity.toFixed(2) },
  { key: "rate", title: "Fires", text: (c) => percent(c.rate) },
  { key: "peak", title: "Peak", text: (c) => c.peak },
  ...(hasScores ? [{ key: "score", title: "Comes back", text: (c) => c.score.toFixed(2) }] : []),
];

function makeRow(place) {
  const { concept, foundBy } = state.shown[place];
  const cells = columns.map((column) => make("span", {}, column.text(concept)));
  if (!concept.name) cells[1].replaceChildren(make("i", {}, concept.label));
  if (foundBy && foundBy !== concept.label) cells[1].append(make("i", {}, ` · ${foundBy}`));
  cells[1].title = cells[1].textContent;
  if (concept.mark) cells.at(-1).append(" ", make("b", { className: "trusted" }, concept.mark));
  const row = make("a", { className: "row", href: `#${concept.id}` }, ...cells);
  row.dataset.place = place;
  row.style.top = `calc(${place} * var(--row))`;
  return row;
}

const focusedPlace = () => Number(document.activeElement?.dataset.place);

// A row that stays is never moved or rebuilt, since either would take the focus from it.
function drawRows() {
  const first = Math.floor($("list").scrollTop / rowHeight());
  const inView = Array.from({ length: Math.ceil($("list").clientHeight / rowHeight()) + 1 }, (_, offset) => first + offset);
  const wanted = new Set([...inView, ...[-1, 0, 1].map((step) => focusedPlace() + step)].filter((place) => state.shown[place]));
  for (const [place, row] of rowsByPlace) {
    if (!wanted.has(place) && rowsByPlace.delete(place)) row.remove();
  }
  let next = null;
  for (const place of [...wanted].sort((a, b) => b - a)) {
    if (!rowsByPlace.has(place)) rowsByPlace.set(place, $("rows").insertBefore(makeRow(place), next));
    next = rowsByPlace.get(place);
    next.ariaCurrent = state.shown[place].concept === state.selected ? "true" : null;
  }
}

function bringRowIntoView(place) {
  const { scrollTop, clientHeight } = $("list");
  if (place >= 0) $("list").scrollTop = Math.min(place * rowHeight(), Math.max(scrollTop, (place + 1) * rowHeight() - clientHeight));
  drawRows();
}

function followSelection() {
  const place = state.shown.findIndex(({ concept }) => concept === state.selected);
  const leftOut = state.selected && place < 0 ? `. The open one, #${state.selected.id}, is not among them` : "";
  $("count").textContent = `${state.shown.length} of ${concepts.length} concepts${leftOut}`;
  return place;
}

function drawList() {
  rowsByPlace.clear();
  $("rows").replaceChildren();
  $("rows").style.height = `calc(${state.shown.length} * var(--row))`;
  $("list").scrollTop = 0;
  columns.forEach(({ key, title }, index) => {
    $("columns").children[index].textContent = title + ({ [key]: " ↑", [`-${key}`]: " ↓" }[state.sort] ?? "");
  });
  followSelection();
  drawRows();
}

function moveInList(event) {
  const [place, last] = [focusedPlace(), state.shown.length - 1];
  const target = { ArrowDown: Math.min(place + 1, last), ArrowUp: Math.max(place - 1, 0), Home: 0, End: last }[event.key];
  if (event.altKey || event.metaKey || event.ctrlKey) return;
  if (event.key === "ArrowRight") $("detail").focus();
  if (!state.shown[target]) return;
  event.preventDefault();
  bringRowIntoView(target);
  rowsByPlace.get(target).focus();
}
