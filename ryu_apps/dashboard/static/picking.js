// Which part of the map a click or a tap means: the nearest, whatever is drawn on top.

import { byId } from "./dom.js";
import { distanceToBox, distanceToSegment } from "./geometry.js";
import { known } from "./known.js";
import { pointsOf } from "./map.js";
import { select } from "./selection.js";
import { wasDragged } from "./viewport.js";

/** How far a finger and a mouse may miss by, in pixels. */
const REACH_PX = { touch: 24, mouse: 12 };
/** Links meet at a switch, so it wins this far around its shape. */
const MARGIN_PX = 3;
/** A bare name counts as this far off, so a link that passes under it can still be picked. */
const NAME_PX = 4;
const map = byId("map");
/** A browser moves a tap's click to what it takes for the target, so the press says where it was. */
let press = null;

function missPx(part, point, toScreen) {
  const element = byId(`map${part.hash}`);
  if (!element) return Infinity;
  const boxes = (selector) => [...element.querySelectorAll(selector)].map((one) => one.getBoundingClientRect()).filter(({ width }) => width);
  const nearest = (selector) => Math.min(...boxes(selector).map((box) => distanceToBox(point, box)));
  if (part.subject[0] !== "link") return Math.min(nearest("rect, circle") - MARGIN_PX, nearest("text") + NAME_PX);
  if (nearest("rect, circle") === 0) return -1; // its mark
  return distanceToSegment(point, pointsOf(part).map(({ x, y }) => new DOMPoint(x, y).matrixTransform(toScreen)));
}

function nearestPart({ clientX: x, clientY: y, pointerType }) {
  const toScreen = map.getScreenCTM();
  let best = { miss: REACH_PX[pointerType] ?? REACH_PX.mouse };
  for (const part of known.parts ?? []) {
    const miss = missPx(part, { x, y }, toScreen);
    if (miss < best.miss) best = { miss, hash: part.hash };
  }
  return best.hash;
}

map.addEventListener("pointerdown", (event) => (press = event));
map.onclick = ({ target }) => {
  // A screen reader clicks with no press, and a link's percentage lies over everything else.
  const hash = press && !target.closest(".load") ? nearestPart(press) : target.closest("[data-hash]")?.dataset.hash;
  if (hash && !(press && wasDragged())) select(hash);
  press = null;
};
