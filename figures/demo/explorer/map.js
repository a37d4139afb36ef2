"use strict";
// The map: a dot for each concept.

const REACH_PIXELS = 12;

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
  if (state.shown.length < concepts.length) concepts.forEach((concept) => dot(concept, "#d5d9de", radius));
  state.shown.forEach(({ concept }) => dot(concept, hasScores && !concept.mark ? "#e69f00" : "#0072b2", radius));
  if (state.selected) [["#000", 12], ["#fff", 7]].forEach(([colour, size]) => dot(state.selected, colour, size));
}

function conceptUnder(event) {
  const scale = $("map").width / $("map").clientWidth;
  const distance = (concept) => {
    const [x, y] = mapPoint(concept);
    return Math.hypot(x / scale - event.offsetX, y / scale - event.offsetY);
  };
  const nearest = concepts.reduce((a, b) => (distance(a) <= distance(b) ? a : b));
  return distance(nearest) <= REACH_PIXELS ? nearest : null;
}

function labelDot(event) {
  const concept = event.type === "mouseleave" ? null : conceptUnder(event);
  $("hovered").hidden = !concept;
  $("map").style.cursor = concept ? "pointer" : "";
  if (!concept) return;
  $("hovered").textContent = `#${concept.id} ${concept.label} ${concept.mark}`;
  $("hovered").style.left = `${Math.max(0, Math.min(event.offsetX + 10, $("map").clientWidth - $("hovered").offsetWidth))}px`;
  $("hovered").style.top = `${event.offsetY + 14}px`;
}
