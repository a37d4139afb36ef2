"use strict";
// The address says what is shown: ?search=…&sort=…&trusted=1, and then #41, #image-7 or #classes.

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
  history.replaceState(history.state, "", address);
  readFilters();
}

// A step of its own in the history, so that Back gives the earlier search.
function searchFor(text) {
  history.pushState(null, "");
  setFilter("search", text);
  if (state.shown.length) history.replaceState(null, "", `#${state.shown[0].concept.id}`);
  showPane();
}

const scrollers = [document.documentElement, document.querySelector("main"), $("list")];
const rememberScrolling = () => history.replaceState({ scrolled: scrollers.map((one) => one.scrollTop) }, "");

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
  const isFront = !location.hash;
  // The first concept gets an address, so that Back returns to it whatever the list's order is by then.
  if (isFront) history.replaceState(null, "", `#${(state.selected ?? state.shown[0]?.concept ?? concepts[0]).id}`);
  state.selected = (/^#\d+$/.test(location.hash) && concepts[Number(location.hash.slice(1))]) || null;
  const hadFocus = $("detail").contains(document.activeElement);
  const [title, ...parts] = paneAt(location.hash);
  $("detail").replaceChildren(make("h2", {}, title), ...parts.filter(Boolean));
  document.title = `${title} · ${DATA.title}`;
  if (hadFocus) $("detail").focus({ preventScroll: true });
  if (!isFront) $("detail").scrollIntoView();
  else if (!arriving) $("introduction").scrollIntoView();
  bringRowIntoView(followSelection());
  if (!arriving) history.state?.scrolled.forEach((top, index) => (scrollers[index].scrollTop = top));
  drawMap();
}

history.scrollRestoration = "manual";
document.body.classList.toggle("one-run", !hasScores);
document.body.style.setProperty("--saturation", DATA.saturation);
$("title").textContent = DATA.title;
$("subtitle").textContent = DATA.subtitle;
$("scored-by").textContent = DATA.scoredBy;
$("trusted-above").textContent = DATA.trustedAbove;
$("legend").textContent = `Similar concepts lie together.${hasScores ? " Blue ones come back in other runs, and orange ones do not." : ""}`;
$("columns").append(...columns.map(({ key }) => make("button", { onclick: () => sortBy(key) })));
$("search").oninput = () => setFilter("search", $("search").value);
$("trusted").onchange = () => setFilter("trusted", Number($("trusted").checked));
$("about").onclick = () => {
  $("key").open = true;
  $("introduction").scrollIntoView();
};
document.addEventListener("click", rememberScrolling, { capture: true });
document.onkeydown = (event) => {
  if (event.key !== "/" || event.target === $("search") || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  $("search").select();
  $("search").focus();
};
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
