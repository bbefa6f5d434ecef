// The topology as one list of parts, and what follows from it for each.

import { count, number } from "./format.js";
import { hashOf } from "./selection.js";

/**
 * Every switch, link, host and server, each with its `subject` and its `status`.
 * One on a drained switch takes nothing new either, and is `closedWith` that switch.
 * A host or a server has its `place` among those of its switch, from 1.
 */
export function partsOf({ switches, links, hosts, servers }) {
  const closed = new Set(switches.filter((s) => s.closed).map((s) => s.name));
  const closedOf = (...names) => names.find((name) => closed.has(name));
  const attached = (kind, all) => [...Map.groupBy(all, (one) => one.switch).values()].flatMap((here) =>
    here.map((one, i) => ({ status: one.up ? "up" : "down", ...one, subject: [kind, one.name], closedWith: closedOf(one.switch), place: i + 1 })));
  return [
    ...switches.map((s) => ({ ...s, subject: ["switch", s.name] })),
    ...links.map((link) => ({ ...link, subject: ["link", link.a, link.b], closedWith: closedOf(link.a, link.b) })),
    ...attached("server", servers),
    ...attached("host", hosts),
  ].map((part) => ({ ...part, hash: hashOf(...part.subject) }));
}

export const isDrained = (part) => Boolean(part.closed || part.closedWith);

/** What is booked of a link in its busier direction, in Mbit/s and as a share. */
export const busiest = (link) => Math.max(link.booked_ab_mbps, link.booked_ba_mbps);
export const fullness = (link) => busiest(link) / link.mbps;

/** What is still booked on a part, in words; null if nothing is. */
export function remainsOn(part) {
  const [kind] = part.subject;
  if (kind === "link" && busiest(part)) return `${number(busiest(part))} Mbit/s`;
  if (kind === "switch" && part.entries) return count(part.entries, "entry", "entries");
  if (kind === "server" && part.instances) return count(part.instances, "instance");
  return null;
}
