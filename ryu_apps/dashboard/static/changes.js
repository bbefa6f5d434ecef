// What an edit sends. It has only what the user altered, so another client's changes stand.

import { bodyOf, termOf } from "./fields.js";

/** What an emptied field means. Any other goes as "", to be refused by name. */
const EMPTIED = {
  reverse_mbps: 0, priority: 0, strict_delay: false, destinations: [],
  peak_mbps: null, max_delay_ms: null, burst_ms: null, path: null, start_at: null,
};
/** The fields that are sent whole, but are edited item by item. */
const SETS = ["destinations", "apart_from", "avoid.switches", "avoid.links"];

const same = (one, other) => JSON.stringify(one) === JSON.stringify(other);

/** The items as they are now, less those that the user took out, and with those that they put in. */
function merged(before = [], after = [], current = []) {
  const among = (items) => (item) => items.some((other) => same(item, other));
  const kept = current.filter((item) => among(after)(item) || !among(before)(item));
  return [...kept, ...after.filter((item) => !among(before)(item) && !among(kept)(item))];
}

/**
 * The amendment for the `values` of a dialog that was opened on the request `opened`.
 * `current` is the request as it is now.
 */
export function amendment(values, opened, current) {
  const changes = new Map();
  for (const [name, value] of values) {
    const [before, now] = [termOf(opened, name), termOf(current, name)];
    if (same(value, before)) continue;
    if (SETS.includes(name)) {
      changes.set(name, merged(before, value, now));
    } else if (name === "labels") {
      changes.set(name, Object.fromEntries(merged(...[before, value, now].map((labels) => Object.entries(labels ?? {})))));
    } else if (name.startsWith("protect")) {
      changes.set("protect", values.get("protect_switches") ? "switches" : Boolean(values.get("protect")));
    } else {
      changes.set(name, value ?? (name in EMPTIED ? EMPTIED[name] : ""));
    }
  }
  const body = bodyOf(changes);
  if (body.avoid) body.avoid = { ...current.avoid, ...body.avoid };
  return body;
}
