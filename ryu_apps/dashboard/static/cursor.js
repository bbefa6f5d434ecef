// The keyboard on the map, which is one tab stop with a cursor inside it.

import { byId } from "./dom.js";
import { drawMap, mapParts, spotOf } from "./map.js";
import { select, selectedHash } from "./selection.js";
import { ZOOM_KEYS, centre, pan, reveal } from "./viewport.js";

const WAYS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const TURNS = { PageUp: -1, PageDown: 1 };
const PAN_PX = 80;
const map = byId("map");
let cursor = null;

/** Put the cursor on the selection, and have it in view. */
export function followSelection() {
  const part = mapParts().find(({ hash }) => hash === selectedHash());
  if (part) moveTo(part);
}

function moveTo(part) {
  cursor = part.hash;
  reveal(spotOf(part));
  drawMap({ cursor });
}

/**
 * The nearest part in the quarter of the plane that an arrow points to. With distance as the sum of
 * its two axes, such steps lead from any part to any other (they are the edges of a Yao graph).
 * Without a part to start from, it is the switch in the middle of the view.
 */
export function neighbour(here, [dx, dy]) {
  // No two may be in just the same place, or at just the same distance.
  const spots = new Map(mapParts().map((part, i) => [part, { x: spotOf(part).x + Math.sin(i) / 1000, y: spotOf(part).y + Math.cos(i) / 1000 }]));
  const from = here ? spots.get(here) : centre();
  let best = { distance: Infinity, part: here };
  for (const [part, { x, y }] of spots) {
    const [ahead, aside] = [(x - from.x) * dx + (y - from.y) * dy, Math.abs((x - from.x) * dy - (y - from.y) * dx)];
    const isCandidate = here ? part !== here && ahead >= aside : part.subject[0] === "switch";
    const distance = Math.abs(ahead) + aside;
    if (isCandidate && distance < best.distance) best = { distance, part };
  }
  return best.part;
}

/** Each switch, followed by its links, its servers and its hosts. So a tour misses nothing. */
function tour() {
  const bySwitch = Map.groupBy(mapParts(), (part) => part.switch ?? part.subject[1]);
  return [...bySwitch.values()].flat();
}

function step(key) {
  const parts = tour();
  const at = parts.findIndex(({ hash }) => hash === cursor);
  const next = key in TURNS ? parts.at((at + TURNS[key]) % parts.length) : neighbour(parts[at], WAYS[key]);
  if (next) moveTo(next);
}

map.onkeydown = (event) => {
  const { key } = event;
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (key in WAYS && event.shiftKey) pan(...WAYS[key].map((way) => way * PAN_PX));
  else if (key in WAYS || key in TURNS) step(key);
  else if (key in ZOOM_KEYS) ZOOM_KEYS[key]();
  else if (cursor && ["Enter", " "].includes(key)) select(cursor);
  else return;
  event.preventDefault();
};
