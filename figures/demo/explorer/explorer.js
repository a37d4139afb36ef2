"use strict";
// The address says what is shown: ?search=…&sort=…&trusted=1, and then #41, #image-7, #classes or #about.

function readFilters() {
  const given = new URLSearchParams(location.search);
  const sort = given.get("sort") ?? "";
  const filters = {
    query: given.get("search") ?? "",
    sort: columns.some(({ key }) => sort === key || sort === `-${key}`) ? sort : "",
    trustedOnly: hasScores && given.has("trusted"),
  };
  if (rowsByPlace.size && Object.keys(filters).every((key) => filters[key] === state[key])) return;
  Object.assign(state, filters);
  if ($("search").value !== state.query) $("search").value = state.query;
  $("trusted").checked = state.trustedOnly;
  chooseShown();
  drawList();
  drawMap();
}

function setFilter(name, value) {
  const address = new URL(location);
  if (value) address.searchParams.set(name, value);
  else address.searchParams.delete(name);
  history.replaceState(null, "", address);
  readFilters();
}

function searchFor(text) {
  setFilter("search", text);
  if (state.shown.length) location.hash = state.shown[0].concept.id;
}

// A click sorts by the column, another turns it round, and a third restores the first order.
function sortBy(key) {
  const turns = key === "id" || key === "label" ? [key, `-${key}`] : [`-${key}`, key];
  setFilter("sort", turns[turns.indexOf(state.sort) + 1]);
}

function paneAt(place) {
  const image = place.match(/^#image-(.*)/)?.[1];
  if (image !== undefined) return Object.hasOwn(DATA.names, image) ? imagePane(image) : missingPane("image", place);
  if (place === "#classes") return classesPane();
  return state.selected ? conceptPane(state.selected) : missingPane("concept", place);
}

function showPane({ arriving = false } = {}) {
  const isAbout = location.hash === "#about";
  const isFront = isAbout || !location.hash;
  // The first concept gets an address, so that Back returns to it whatever the list's order is by then.
  if (isFront) history.replaceState(null, "", `#${(state.selected ?? state.shown[0]?.concept ?? concepts[0]).id}`);
  state.selected = (/^#\d+$/.test(location.hash) && concepts[Number(location.hash.slice(1))]) || null;
  const hadFocus = $("detail").contains(document.activeElement);
  const [title, ...parts] = paneAt(location.hash);
  $("detail").replaceChildren(make("h2", {}, title), ...parts.filter(Boolean));
  document.title = `${title} · ${DATA.title}`;
  if (hadFocus) $("detail").focus({ preventScroll: true });
  if (isAbout) $("key").open = true;
  if (!isFront) $("detail").scrollIntoView();
  else if (isAbout || !arriving) $("introduction").scrollIntoView();
  bringRowIntoView(followSelection());
  drawMap();
}

history.scrollRestoration = "manual";
document.body.classList.toggle("one-run", !hasScores);
$("title").textContent = DATA.title;
$("subtitle").textContent = DATA.subtitle;
$("scored-by").textContent = DATA.scoredBy;
$("trusted-above").textContent = DATA.trustedAbove;
$("legend").textContent = `Similar concepts lie together.${hasScores ? " Blue ones come back in other runs, and orange ones do not." : ""}`;
$("columns").append(...columns.map(({ key }) => make("button", { onclick: () => sortBy(key) })));
$("search").oninput = () => setFilter("search", $("search").value);
$("trusted").onchange = () => setFilter("trusted", Number($("trusted").checked));
$("skip").onclick = () => $("detail").focus();
$("list").onscroll = window.onresize = drawRows;
$("list").addEventListener("focusin", drawRows);
$("list").onkeydown = moveInList;
$("map").onmousemove = $("map").onmouseleave = labelDot;
$("map").onclick = (event) => {
  const concept = conceptUnder(event);
  if (concept) location.hash = concept.id;
};
window.onpopstate = () => {
  readFilters();
  showPane();
};
readFilters();
showPane({ arriving: true });
