// Zoom and pan, by mouse, touch and keyboard.

import { byId } from "./dom.js";

/** Room around the drawing for its labels, in pixels: across, and down. */
const MARGIN = [56, 52];
const STEP = 1.4;
/** Pixels to a unit of the drawing: below these it has dots and not boxes, and then no names. */
const [NEAR, FAR] = [0.62, 0.27];
const [LARGEST_FIT, LARGEST] = [1.6, 3];
const DRAG_PX = 5;
const map = byId("map");
const pointers = new Map();
let extent = { x: 0, y: 0, width: 1, height: 1 };
/** The centre and the scale; null while the whole drawing is fitted. */
let moved = null;
let travelled = 0;

function fitted() {
  const [across, down] = [map.clientWidth, map.clientHeight].map((size, i) => size - 2 * Math.min(MARGIN[i], size / 14 + 10 * i));
  const scale = Math.max(0.001, Math.min(LARGEST_FIT, across / extent.width, down / extent.height));
  return { x: extent.x + extent.width / 2, y: extent.y + extent.height / 2, scale };
}

const view = () => moved ?? fitted();

function show(next) {
  moved = next;
  const { x, y, scale } = view();
  const [width, height] = [map.clientWidth / scale, map.clientHeight / scale];
  map.setAttribute("viewBox", `${x - width / 2} ${y - height / 2} ${width} ${height}`);
  // Labels keep a size that can be read, whatever the zoom.
  map.style.setProperty("--label", Math.min(1, Math.max(0.85, scale * 1.2)) / scale);
  map.dataset.detail = scale >= NEAR ? "near" : scale >= FAR ? "far" : "distant";
}

/** Set the bounds of the drawing. A view that the user has moved stays where it is. */
export function setExtent(points) {
  const [xs, ys] = ["x", "y"].map((axis) => (points.length ? points.map((p) => p[axis]) : [0]));
  const [x, y] = [Math.min(...xs), Math.min(...ys)];
  extent = { x, y, width: Math.max(...xs) - x || 1, height: Math.max(...ys) - y || 1 };
  show(moved);
}

/** Go close to some points, with all of them in view. */
export function zoomTo([p, q = p]) {
  const room = Math.min((map.clientWidth - 120) / Math.abs(p.x - q.x), (map.clientHeight - 120) / Math.abs(p.y - q.y));
  show({ x: (p.x + q.x) / 2, y: (p.y + q.y) / 2, scale: Math.min(room, Math.max(1.1, view().scale)) });
}

/** Pan to a point, unless it is in view. */
export function reveal({ x, y }) {
  const now = view();
  const outside = (offset, size) => Math.abs(offset) * now.scale > size / 2 - 15;
  if (outside(x - now.x, map.clientWidth) || outside(y - now.y, map.clientHeight)) show({ ...now, x, y });
}

function zoom(factor, at = view()) {
  const now = view();
  const scale = Math.min(LARGEST, Math.max(fitted().scale / 2, now.scale * factor));
  const k = now.scale / scale;
  show({ x: at.x - (at.x - now.x) * k, y: at.y - (at.y - now.y) * k, scale });
}

export function pan(dx, dy) {
  const { x, y, scale } = view();
  show({ x: x + dx / scale, y: y + dy / scale, scale });
}

export const centre = view;
export const wasDragged = () => travelled > DRAG_PX;
export const ZOOM_KEYS = { "+": () => zoom(STEP), "=": () => zoom(STEP), "-": () => zoom(1 / STEP), 0: () => show(null) };

const pointOf = ({ clientX, clientY }) => new DOMPoint(clientX, clientY).matrixTransform(map.getScreenCTM().inverse());
const apart = (p, q) => Math.hypot(p.clientX - q.clientX, p.clientY - q.clientY);

byId("zoom-in").onclick = ZOOM_KEYS["+"];
byId("zoom-out").onclick = ZOOM_KEYS["-"];
byId("zoom-fit").onclick = ZOOM_KEYS[0];
new ResizeObserver(() => show(moved)).observe(map);
map.onwheel = (event) => {
  event.preventDefault();
  zoom(Math.exp(-event.deltaY / 500), pointOf(event));
};
map.onpointerdown = (event) => {
  if (event.button) return;
  if (!pointers.size) travelled = 0;
  pointers.set(event.pointerId, event);
};
addEventListener("pointermove", (event) => {
  const last = pointers.get(event.pointerId);
  if (!last) return;
  pointers.set(event.pointerId, event);
  travelled += apart(last, event);
  if (!wasDragged()) return;
  const other = [...pointers.values()].find((pointer) => pointer !== event);
  if (other) zoom(apart(event, other) / (apart(last, other) || 1), pointOf(other));
  else pan(last.clientX - event.clientX, last.clientY - event.clientY);
});
for (const end of ["pointerup", "pointercancel"]) addEventListener(end, (event) => pointers.delete(event.pointerId));
