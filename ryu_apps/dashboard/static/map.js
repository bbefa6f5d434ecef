// The topology, with a route over it.

import { byId, count, number, render, svg } from "./dom.js";
import { layout } from "./layout.js";
import { setExtent } from "./viewport.js";

const MOST_HOSTS = 3;
let shape = null;
let points;

/** The legend's class for this much of a capacity. */
const use = (booked, capacity) =>
  `use${booked ? 1 + [0.25, 0.5, 0.85].filter((step) => booked / capacity >= step).length : 0}`;
const short = (name) => (name.length > 10 ? `${name.slice(0, 9)}…` : name);
const pairKey = (pair) => pair.toSorted().join("/");
const ends = (p, q) => ({ x1: p.x, y1: p.y, x2: q.x, y2: q.y });

/** Draw the network. `route` is a decision to show on it, and `chosen` a switch's name. */
export function drawMap({ switches, links, hosts, servers }, route, chosen) {
  const now = JSON.stringify([switches.map((s) => [s.name, s.position]), links.map((l) => [l.a, l.b])]);
  if (now !== shape) {
    const placed = layout(switches, links);
    [shape, points] = [now, placed.points];
    setExtent(placed.width, placed.height);
  }
  const [hostsAt, serversAt] = [hosts, servers].map((all) => Map.groupBy(all, (one) => one.switch));
  const endpoints = new Set(route ? [route.request.source, ...route.request.destinations] : []);
  const kind = route?.dry_run ? "preview" : "path";
  // The route's own links go over it, and all others under it.
  const routed = new Set([route?.links, route?.reverse_links, route?.backup_links]
    .flatMap((pairs) => pairs ?? []).map(pairKey));
  const wires = Map.groupBy(links, ({ a, b }) => routed.has(pairKey([a, b])));
  const spare = route?.backup_links ?? [];
  const spareBack = (route?.reverse_backup_links ?? [])
    .filter((back) => !spare.some((pair) => pairKey(pair) === pairKey(back)));
  render(
    byId("map"),
    svg("g", { class: route?.links ? "aside" : "" }, wires.get(false)?.map(drawLink)),
    svg("g", {}, arcs([...spare, ...spareBack], "backup"),
      arcs(route?.reverse_links, `${kind} reverse`), arcs(route?.links, `${kind} forward`)),
    svg("g", {}, wires.get(true)?.map(drawLink)),
    svg("g", {}, [...(route?.links ?? []), ...(route?.reverse_links ?? [])].map(arrow)),
    svg("g", {}, switches.map((s) => {
      const { x, y } = points.get(s.name);
      return svg("g", { transform: `translate(${x} ${y})`, "data-key": s.name },
        drawHosts(hostsAt.get(s.name) ?? [], endpoints),
        (serversAt.get(s.name) ?? []).map((server, i) => drawServer(server, i, route)),
        drawSwitch(s, s.name === chosen));
    })),
    !switches.length && svg("text", { x: 280, y: 160 }, "No switch has connected yet."),
  );
}

const arcs = (pairs = [], kind) =>
  pairs.map(([a, b]) => points.has(a) && points.has(b) &&
    svg("line", { ...ends(points.get(a), points.get(b)), class: kind, "data-key": `${a}>${b}` }));

function arrow([a, b]) {
  const [p, q] = [points.get(a), points.get(b)];
  if (!p || !q) return null;
  const degrees = (Math.atan2(q.y - p.y, q.x - p.x) * 180) / Math.PI;
  const transform = `translate(${(p.x + q.x) / 2} ${(p.y + q.y) / 2}) rotate(${degrees})`;
  return svg("path", { class: "arrow", d: "M1-5.5 18 0 1 5.5 5 0z", transform });
}

function drawLink(link) {
  const { a, b, mbps, up, booked_ab_mbps: there, booked_ba_mbps: back } = link;
  const [p, q] = [points.get(a), points.get(b)];
  const booked = Math.max(there, back);
  return svg("g", { class: `wire ${up ? use(booked, mbps) : "down"}`, "data-key": `${a} ${b}` },
    svg("title", {}, `${a} – ${b}: ${up ? "" : "down, "}${number(mbps)} Mbit/s, ${link.delay_ms} ms\n`
      + `Booked: ${number(there)} to ${b}, ${number(back)} to ${a}`),
    svg("line", ends(p, q)),
    !up && svg("text", { x: (p.x + q.x) / 2, y: (p.y + q.y) / 2 }, "✕"));
}

function drawSwitch({ name, up, entries, tcam }, chosen) {
  const width = Math.max(36, 14 + 8.5 * short(name).length);
  const label = `Switch ${name}: ${up ? "" : "down, "}${entries} of ${tcam} entries`;
  return svg("g", {
    class: `switch ${up ? use(entries, tcam) : "down"}`, role: "button", tabindex: 0,
    "aria-label": label, "aria-pressed": chosen, "data-action": "switch", "data-name": name,
  },
  svg("title", {}, label),
  svg("rect", { x: -width / 2, y: -13, width, height: 26, rx: 13 }),
  svg("text", {}, short(name)));
}

function drawHosts(hosts, endpoints) {
  const isEnd = (host) => endpoints.has(host.name) || endpoints.has(host.ip);
  const shown = hosts.toSorted((a, b) => isEnd(b) - isEnd(a)).slice(0, MOST_HOSTS);
  return svg("text", { class: "hosts", y: 24 },
    svg("title", {}, hosts.map((h) => `${h.name} ${h.ip}${h.up ? "" : " (down)"}`).join("\n")),
    shown.map((h) => svg("tspan", { class: h.up ? (isEnd(h) ? "end" : "") : "down" }, `${short(h.name)} `)),
    hosts.length > MOST_HOSTS && `+${hosts.length - MOST_HOSTS}`);
}

function drawServer({ name, up, instances, mhz, booked_mhz }, i, route) {
  const text = `${short(name)} · ${instances}`;
  const width = 10 + 6.2 * text.length;
  const state = up ? (route?.servers?.includes(name) ? "used" : "") : "down";
  return svg("g", { class: `server ${state}`, transform: `translate(0 ${-24 - 19 * i})` },
    svg("title", {}, `Server ${name}: ${count(instances, "instance")}, ${booked_mhz} of ${mhz} MHz`),
    svg("rect", { x: -width / 2, y: -8.5, width, height: 17, rx: 3 }),
    svg("text", {}, text));
}
