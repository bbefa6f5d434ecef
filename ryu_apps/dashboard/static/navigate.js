// Getting to a part of the map: by a click, by the arrow keys, or by its name.
// The map is one tab stop, with a cursor inside it.

import { byId, html, render } from "./dom.js";
import { known } from "./known.js";
import { pointsOf, spotOf } from "./map.js";
import { select, selectedHash, titleOf } from "./selection.js";
import { ZOOM_KEYS, centre, pan, reveal, wasDragged, zoomTo } from "./viewport.js";

const WAYS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const PAN_PX = 80;
const MOST_MATCHES = 8;
const [map, box, list] = [byId("map"), byId("find"), byId("found")];
let cursor = null;
let [matches, active] = [[], 0];

const drawnParts = () => (known.parts ?? []).filter(({ hash }) => byId(`map${hash}`));

/** Call it after each drawing too, which knows nothing of the cursor. */
export function showCursor() {
  map.querySelector("[data-cursor]")?.removeAttribute("data-cursor");
  byId(`map${cursor}`)?.setAttribute("data-cursor", "");
  map.setAttribute("aria-activedescendant", cursor ? `map${cursor}` : "");
}

/** Put the cursor on the selection, and have it in view. */
export function followSelection() {
  const part = drawnParts().find(({ hash }) => hash === selectedHash());
  if (part) moveTo(part);
}

function moveTo(part) {
  cursor = part.hash;
  reveal(spotOf(part));
  showCursor();
}

/** Go to the nearest part that way. The first step is to the switch in the middle of the view. */
function step([dx, dy]) {
  const parts = drawnParts();
  const here = parts.find(({ hash }) => hash === cursor);
  const from = here ? spotOf(here) : centre();
  const cost = (part) => {
    const { x, y } = spotOf(part);
    const [ahead, aside] = [(x - from.x) * dx + (y - from.y) * dy, Math.abs((x - from.x) * dy - (y - from.y) * dx)];
    if (!here) return part.subject[0] === "switch" ? Math.hypot(ahead, aside) : Infinity;
    return ahead > 1 ? ahead + 3 * aside : Infinity;
  };
  const best = parts.reduce((one, other) => (cost(other) < cost(one) ? other : one), here ?? parts[0]);
  if (best) moveTo(best);
}

map.onkeydown = (event) => {
  const { key } = event;
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (key in WAYS && event.shiftKey) pan(...WAYS[key].map((way) => way * PAN_PX));
  else if (key in WAYS) step(WAYS[key]);
  else if (key in ZOOM_KEYS) ZOOM_KEYS[key]();
  else if (cursor && ["Enter", " "].includes(key)) select(cursor);
  else return;
  event.preventDefault();
};
map.onclick = ({ target }) => {
  const hash = target.closest("[data-hash]")?.dataset.hash;
  if (hash && !wasDragged()) select(hash);
};

/** Parts that have every word. Whole names come first, so "s1 s2" is that link, and not s1 – s20. */
function search(text) {
  const words = text.toLowerCase().split(/[\s/]+/).filter((word) => !["", "-", "–"].includes(word));
  if (!words.length) return [];
  return (known.parts ?? []).map((part) => {
    const terms = [...part.subject, part.ip ?? ""].map((term) => term.toLowerCase());
    const score = words.every((word) => terms.some((term) => term.includes(word)))
      && 2 + 2 * words.filter((word) => terms.includes(word)).length - (part.subject[0] === "link");
    return { part, score };
  }).filter(({ score }) => score).sort((a, b) => b.score - a.score).slice(0, MOST_MATCHES).map(({ part }) => part);
}

function offer(found, at = 0) {
  [matches, active] = [found, at];
  list.hidden = !box.value.trim() || document.activeElement !== box;
  box.setAttribute("aria-expanded", !list.hidden);
  box.setAttribute("aria-activedescendant", found.length ? `found-${at}` : "");
  render(list, found.map((part, i) =>
    html("li", { id: `found-${i}`, role: "option", "aria-selected": i === at }, titleOf(...part.subject), part.ip && html("small", {}, ` ${part.ip}`))),
  !found.length && html("li", { class: "hint" }, "Nothing has this name."));
}

function choose(part) {
  if (!part) return;
  box.value = "";
  if (pointsOf(part).length) zoomTo(pointsOf(part));
  map.focus();
  select(part.hash);
}

box.oninput = box.onfocus = () => offer(search(box.value));
box.onblur = () => offer([]);
box.onkeydown = (event) => {
  const by = WAYS[event.key]?.[1];
  if (by) offer(matches, (active + by + matches.length) % matches.length || 0);
  else if (event.key === "Enter") choose(matches[active]);
  else return;
  event.preventDefault();
};
list.onmousedown = (event) => event.preventDefault(); // or the list would close before the click
list.onclick = ({ target }) => choose(matches[[...list.children].indexOf(target.closest("li"))]);
