// The search box of the map.

import { byId, html, render } from "./dom.js";
import { showInList } from "./filters.js";
import { known } from "./known.js";
import { pointsOf } from "./map.js";
import { select, titleOf } from "./selection.js";
import { zoomTo } from "./viewport.js";

const KINDS = ["switch", "link", "host", "server"];
const STEPS = { ArrowUp: -1, ArrowDown: 1 };
const MOST_MATCHES = 50;
const [box, list] = [byId("find"), byId("found")];
let [options, active] = [[], 0];

/** Letters and digits alone, so that "New York", "new_york" and "NewYork" are alike, as are "s1-s2" and "s1 > s2". */
const wordsOf = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().match(/[\p{L}\p{N}]+/gu) ?? [];
const squash = (text) => wordsOf(text).join("");

/** How well some text names a part. A lower rank is better, and -1 is no match. */
function rank({ subject: [kind, ...names], ip = "" }, text) {
  const [words, whole] = [wordsOf(text), squash(text)];
  const terms = names.map(squash);
  const isNode = kind !== "link";
  const hasEveryWord = whole !== "" && words.every((word) => terms.some((term) => term.includes(word)));
  const isWhole = whole !== "" && [terms.join(""), terms.toReversed().join("")].includes(whole);
  return [
    isNode && (names[0] === text || ip === text),
    !isNode && isWhole && /[<>→↔/]/.test(text),
    isWhole,
    isNode && whole !== "" && terms[0].startsWith(whole),
    !isNode && terms.includes(whole),
    isNode && (hasEveryWord || ip.includes(text)),
    hasEveryWord,
  ].indexOf(true);
}

/** The best first. The text may begin with a kind of part, as in "link s1 s2". */
function search(text) {
  const [first, ...rest] = text.split(/\s+/);
  const kind = KINDS.find((one) => one === first.toLowerCase());
  const rankOf = (part) => {
    const asTyped = rank(part, text);
    return asTyped < 0 && part.subject[0] === kind ? rank(part, rest.join(" ")) : asTyped;
  };
  const ranked = (known.parts ?? []).map((part) => [rankOf(part), part]).filter(([found]) => found >= 0);
  return ranked.sort(([one], [other]) => one - other).map(([, part]) => part);
}

function goTo(part) {
  if (pointsOf(part).length) zoomTo(pointsOf(part));
  byId("map").focus({ preventScroll: true });
  select(part.hash);
}

function optionsFor(text) {
  const parts = search(text).slice(0, MOST_MATCHES).map((part) =>
    ({ label: [titleOf(...part.subject), part.ip && html("small", {}, ` ${part.ip}`)], choose: () => goTo(part) }));
  return [...parts, { label: `Search the requests for “${text}”`, choose: () => showInList({ search: text }) }];
}

function offer(at = 0) {
  const text = document.activeElement === box ? box.value.trim() : "";
  options = text ? optionsFor(text) : [];
  active = options.length ? (at + options.length) % options.length : 0;
  list.hidden = !options.length;
  box.setAttribute("aria-expanded", !list.hidden);
  box.setAttribute("aria-activedescendant", options.length ? `found-${active}` : "");
  render(list, options.map(({ label }, i) => html("li", { id: `found-${i}`, role: "option", "aria-selected": i === active }, label)));
  list.children[active]?.scrollIntoView({ block: "nearest" });
}

function choose(option) {
  if (!option) return;
  box.value = "";
  option.choose();
}

box.oninput = box.onfocus = box.onblur = () => offer();
box.onkeydown = (event) => {
  if (event.key in STEPS) offer(active + STEPS[event.key]);
  else if (event.key === "Enter") choose(options[active]);
  else return;
  event.preventDefault();
};
list.onmousedown = (event) => event.preventDefault(); // or the list would close before the click
list.onclick = ({ target }) => choose(options[[...list.children].indexOf(target.closest("li"))]);
