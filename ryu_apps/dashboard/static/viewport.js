// Zoom and pan, by mouse, touch and keyboard.

import { byId } from "./dom.js";

const MARGIN = 55;
const STEP = 1.3;
const map = byId("map");
let whole = { x: 0, y: 0, width: 1, height: 1 };
let box = whole;
let grip = null;

function show(next) {
  box = next;
  map.setAttribute("viewBox", `${box.x} ${box.y} ${box.width} ${box.height}`);
}

/** Set the size of the drawing. A view that the user has moved stays where it is. */
export function setExtent(width, height) {
  const moved = box !== whole;
  whole = { x: -MARGIN, y: -MARGIN, width: width + 2 * MARGIN, height: height + 2 * MARGIN };
  if (!moved) show(whole);
}

function zoom(factor, at = { x: box.x + box.width / 2, y: box.y + box.height / 2 }) {
  const k = Math.min(2 * whole.width, Math.max(150, box.width / factor)) / box.width;
  const [x, y] = [at.x - (at.x - box.x) * k, at.y - (at.y - box.y) * k];
  show({ x, y, width: box.width * k, height: box.height * k });
}

const pan = (dx, dy) => show({ ...box, x: box.x + dx, y: box.y + dy });
const pointOf = (event) =>
  new DOMPoint(event.clientX, event.clientY).matrixTransform(map.getScreenCTM().inverse());

const KEYS = {
  "+": () => zoom(STEP),
  "=": () => zoom(STEP),
  "-": () => zoom(1 / STEP),
  0: () => show(whole),
  ArrowLeft: () => pan(-box.width / 10, 0),
  ArrowRight: () => pan(box.width / 10, 0),
  ArrowUp: () => pan(0, -box.height / 10),
  ArrowDown: () => pan(0, box.height / 10),
};

byId("zoom-in").onclick = KEYS["+"];
byId("zoom-out").onclick = KEYS["-"];
byId("zoom-fit").onclick = KEYS[0];
map.onkeydown = (event) => {
  if (!(event.key in KEYS) || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  KEYS[event.key]();
};
map.onwheel = (event) => {
  event.preventDefault();
  zoom(Math.exp(-event.deltaY / 500), pointOf(event));
};
map.onpointerdown = (event) => {
  if (event.button || event.target.closest("[data-action]")) return;
  grip = pointOf(event);
  map.setPointerCapture(event.pointerId);
};
map.onpointermove = (event) => {
  if (grip) pan(grip.x - pointOf(event).x, grip.y - pointOf(event).y);
};
map.onlostpointercapture = () => (grip = null);
