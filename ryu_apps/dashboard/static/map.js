// The topology, with a route over it.

import { byId, render, svg } from "./dom.js";
import { count, number, percent } from "./format.js";
import { along, clearPoint } from "./geometry.js";
import { known } from "./known.js";
import { abbreviate } from "./names.js";
import { hashOf, selectedHash, titleOf } from "./selection.js";
import { fullness, isDrained } from "./topology.js";
import { setExtent } from "./viewport.js";

/** The least size of the layout's unit, which is the room for one switch. */
const UNIT = 70;
const MOST_HOSTS = 2;
/** A link that is this full says how full. So many do at most, the fullest first. */
const [LABELLED_SHARE, MOST_LABELLED] = [0.85, 20];
/** The room that a link's mark wants from other links. With more links than this, it is not sought. */
const [MARK_ROOM, MOST_CLEARED] = [16, 600];
let [layout, drawn, points, labels, chosen] = [null, null, new Map()];
/** By its hash, where each link has its mark. */
let marks = new Map();
/** The decision whose `route` is drawn, and the hash of the part under the keyboard's `cursor`. */
const overlay = { route: null, cursor: null };

/** The legend's class for this much of a capacity. */
const use = (booked, capacity) =>
  `use${booked ? 1 + [0.25, 0.5, 0.85].filter((step) => booked / capacity >= step).length : 0}`;
const widthOf = (label) => Math.max(34, 14 + 7.6 * label.length);
const ends = (p, q) => ({ x1: p.x, y1: p.y, x2: q.x, y2: q.y });
/** Its children keep their size as the map zooms. */
const pin = ({ x, y }, attributes, ...children) =>
  svg("g", { transform: `translate(${x} ${y})`, ...attributes }, svg("g", { class: "pin" }, children));

/** The point of a part's switch, or those of a link's two. None until the layout has them. */
export function pointsOf(part) {
  const found = (part.switch ? [part.switch] : part.subject.slice(1)).map((name) => points.get(name));
  return found.every(Boolean) ? found : [];
}

/** The parts that the layout has a place for. */
export const mapParts = () => (known.parts ?? []).filter((part) => pointsOf(part).length && (!part.name || labels.has(part.name)));

/** A point of a link that is on no other, so that its mark cannot be taken for theirs. */
function markOf(link) {
  if (!marks.has(link.hash)) {
    const parts = known.topology.links.length > MOST_CLEARED ? [] : mapParts();
    const others = parts.filter((part) => part.subject[0] === "link" && part.hash !== link.hash).map(pointsOf);
    const servers = parts.filter((part) => part.subject[0] === "server").map(pointsOf);
    const serverLabels = servers.map(([{ x, y }]) => [{ x: x - 20, y: y - 22 }, { x: x + 20, y: y - 22 }]);
    marks.set(link.hash, clearPoint(pointsOf(link), [...others, ...serverLabels], MARK_ROOM));
  }
  return marks.get(link.hash);
}

/** Where the keyboard finds a part. Servers are stacked just above their switch, and hosts just below. */
export function spotOf(part) {
  const [kind] = part.subject;
  if (kind === "link") return markOf(part);
  const [{ x, y }] = pointsOf(part);
  return { x, y: y + { switch: 0, server: -0.1, host: 0.1 }[kind] * (part.place ?? 0) };
}

/** What every part has: it can be selected, and says how it is. */
function shape(part, classes, figures) {
  const state = [part.status !== "up" && part.status, isDrained(part) && "drained"].filter(Boolean);
  const label = `${titleOf(...part.subject)}: ${[...state, figures].join(", ")}`;
  const attributes = {
    id: `map${part.hash}`, class: [classes, ...state].join(" "), role: "button", "aria-label": label,
    "aria-pressed": part.hash === chosen, "data-hash": part.hash, "data-key": part.hash,
    "data-cursor": part.hash === overlay.cursor ? "" : undefined,
  };
  return [attributes, svg("title", {}, label)];
}

/** Draw the network. `changes` are to what is drawn over it. */
export function drawMap(changes = {}) {
  const { route, cursor } = Object.assign(overlay, changes);
  if (!known.topology || !known.layout) return;
  chosen = selectedHash();
  const now = JSON.stringify([known.topology, route, chosen, cursor]);
  if (layout !== known.layout) {
    layout = known.layout;
    labels = abbreviate([...Object.keys(layout.positions), ...known.parts.flatMap(({ name }) => name ?? [])]);
    const unit = Math.max(UNIT, ...Object.keys(layout.positions).map((name) => 1.45 * widthOf(labels.get(name))));
    points = new Map(Object.entries(layout.positions).map(([name, [x, y]]) => [name, { x: x * unit, y: y * unit }]));
    marks = new Map();
    setExtent([...points.values()]);
  } else if (now === drawn) return;
  drawn = now;
  const { switch: switches = [], link: links = [], host: hosts = [], server: servers = [] } =
    Object.groupBy(mapParts(), (part) => part.subject[0]);
  const [hostsAt, serversAt] = [hosts, servers].map((all) => Map.groupBy(all, (one) => one.switch));
  const endpoints = new Set(route ? [route.request.source, ...route.request.destinations] : []);
  const kind = route?.dry_run ? "preview" : "path";
  const keys = (...lists) => new Set(lists.flatMap((pairs) => pairs ?? []).map((pair) => hashOf("link", ...pair)));
  // What matters goes over the route, and all other links under it.
  const routed = keys(route?.links, route?.reverse_links, route?.backup_links);
  const spare = keys(route?.backup_links);
  const spareBack = route?.reverse_backup_links?.filter((pair) => !spare.has(hashOf("link", ...pair)));
  const fullest = links.filter((link) => fullness(link) >= LABELLED_SHARE).sort((one, other) => fullness(other) - fullness(one));
  const labelled = fullest.filter((link) => link.status !== "down" && !link.closed).slice(0, MOST_LABELLED);
  const isOnTop = (link) => routed.has(link.hash) || link.hash === chosen || link.status === "down" || link.closed || labelled.includes(link);
  const wires = Map.groupBy(links, isOnTop);
  byId("map").setAttribute("aria-activedescendant", cursor ? `map${cursor}` : "");
  byId("map").classList.toggle("dense", links.length > 100);
  render(
    byId("map"),
    svg("g", {}, layout.pods.map(drawPod)),
    svg("g", { class: route?.links ? "aside" : "" }, wires.get(false)?.map(drawLink)),
    svg("g", {}, arcs(route?.backup_links, "backup"), arcs(spareBack, "backup"),
      arcs(route?.reverse_links, `${kind} reverse`), arcs(route?.links, `${kind} forward`)),
    svg("g", {}, wires.get(true)?.map(drawLink)),
    svg("g", {}, [...(route?.links ?? []), ...(route?.reverse_links ?? [])].map(arrow)),
    svg("g", {}, switches.map((s) => pin(points.get(s.name), { "data-key": s.name },
      drawHosts(hostsAt.get(s.name) ?? [], endpoints),
      serversAt.get(s.name)?.map((server, i) => drawServer(server, i, route)),
      drawSwitch(s)))),
    svg("g", { "aria-hidden": "true" }, labelled.toReversed().map(drawLoad)),
  );
  byId("empty").hidden = switches.length > 0;
}

function drawPod(names) {
  const [xs, ys] = ["x", "y"].map((axis) => names.map((name) => points.get(name)[axis]));
  const [x, y] = [Math.min(...xs) - 0.45 * UNIT, Math.min(...ys) - 0.45 * UNIT];
  return svg("rect", { class: "pod", x, y, width: Math.max(...xs) + 0.45 * UNIT - x, height: Math.max(...ys) + 0.55 * UNIT - y, rx: 12 });
}

const arcs = (pairs = [], kind) =>
  pairs.map(([a, b]) => points.has(a) && points.has(b) &&
    svg("line", { ...ends(points.get(a), points.get(b)), class: kind, "data-key": `${a}>${b}` }));

function arrow([a, b]) {
  const [p, q] = [points.get(a), points.get(b)];
  if (!p || !q) return null;
  const transform = `rotate(${(Math.atan2(q.y - p.y, q.x - p.x) * 180) / Math.PI})`;
  return pin(along(p, q, 0.66), {}, svg("path", { class: "arrow", d: "M-4-5 9 0-4 5-1 0z", transform }));
}

/** A link's mark says that it is down or drained. */
function drawMark(link) {
  const sign = (d) => pin(markOf(link), {}, svg("circle", { r: 9 }), svg("path", { d, transform: "scale(.75)" }));
  if (link.status === "down") return sign("M-5-5 5 5M5-5-5 5");
  return link.closed && sign("M-3-5V5M3-5V5");
}

function drawLoad(link) {
  const attributes = { class: fullness(link) >= 1 ? "load use4 full" : "load use4", "data-hash": link.hash, "data-key": link.hash };
  return pin(markOf(link), attributes,
    svg("rect", { x: -17, y: -7.5, width: 34, height: 15, rx: 4 }), svg("text", {}, percent(fullness(link))));
}

function drawLink(link) {
  const { a, b, mbps, booked_ab_mbps: there, booked_ba_mbps: back } = link;
  const [p, q] = pointsOf(link);
  const booked = known.topology.duplex === "shared" ? number(there) : `${number(there)} to ${b} and ${number(back)} to ${a}`;
  const figures = `${percent(fullness(link))} of ${number(mbps)} Mbit/s, booked ${booked}`;
  const incident = [a, b].some((end) => hashOf("switch", end) === chosen) ? " incident" : "";
  return svg("g", ...shape(link, `wire ${use(Math.max(there, back), mbps)}${incident}`, figures),
    svg("line", { class: "halo", ...ends(p, q) }), svg("line", { class: "core", ...ends(p, q) }),
    drawMark(link));
}

function drawSwitch(part) {
  const label = labels.get(part.name);
  const width = widthOf(label);
  return svg("g", ...shape(part, `switch ${use(part.entries, part.tcam)}`, `${part.entries} of ${part.tcam} entries`),
    svg("rect", { x: -width / 2, y: -11.5, width, height: 23, rx: 11.5 }), svg("circle", { r: 5.5 }), svg("text", {}, label));
}

/** Those that matter come first, since there is room for only a few. */
function drawHosts(hosts, endpoints) {
  const isEnd = (host) => endpoints.has(host.name) || endpoints.has(host.ip);
  const rank = (host) => 4 * (host.hash === chosen) + 2 * isEnd(host) + !host.up;
  const shown = hosts.toSorted((a, b) => rank(b) - rank(a)).slice(0, MOST_HOSTS);
  const underCursor = hosts.find(({ hash }) => hash === overlay.cursor);
  if (underCursor && !shown.includes(underCursor)) shown[MOST_HOSTS - 1] = underCursor;
  return shown.map((host, i) => svg("g", ...shape(host, isEnd(host) ? "host end" : "host", host.ip),
    svg("text", { y: 21 + 12 * i }, labels.get(host.name), i === MOST_HOSTS - 1 && hosts.length > MOST_HOSTS && ` +${hosts.length - MOST_HOSTS}`)));
}

function drawServer(server, i, route) {
  const text = `${labels.get(server.name)} · ${server.instances}`;
  const [width, y] = [10 + 6 * text.length, -22 - 17 * i];
  const figures = `${count(server.instances, "instance")}, ${server.booked_mhz} of ${server.mhz} MHz`;
  return svg("g", ...shape(server, route?.servers?.includes(server.name) ? "server used" : "server", figures),
    svg("rect", { x: -width / 2, y: y - 7.5, width, height: 15, rx: 3 }), svg("text", { y }, text));
}
