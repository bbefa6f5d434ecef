// A selected switch: its flows, groups and meters.

import { readTables } from "./api.js";
import { action, hint, html, number, table } from "./dom.js";

const ROWS = 50;

const owner = (rule) => (rule.request ? action("request", rule.request) : rule.owner);
const code = (text) => html("code", {}, text);
const fieldText = ([name, value]) =>
  `${name}=${name === "eth_type" ? `0x${value.toString(16).padStart(4, "0")}` : value}`;
const matchText = (match) => Object.entries(match).map(fieldText).join(" ") || "any";

const KINDS = {
  flows: [["Table", "Priority", "Match", "Actions", "Meter"], (flow) => [
    flow.table, flow.priority, code(matchText(flow.match)), code(flow.actions.join(" ") || "drop"), flow.meter]],
  groups: [["Id", "Type", "Buckets"], (group) => [
    group.id, group.type, code(group.buckets.map((bucket) => bucket.join(" ")).join(" | "))]],
  meters: [["Id", "Mbit/s", "Burst, kbit", "Dropped packets"], (meter) => [
    meter.id, ...[meter.mbps, meter.burst_kbit, meter.dropped_packets].map(number)]],
};

export class SwitchPanel {
  #tables;
  #pages = { flows: 0, groups: 0, meters: 0 };

  constructor(name) {
    this.switch = name;
    this.title = `Switch ${name}`;
  }

  async load() {
    this.#tables = await readTables(this.switch);
  }

  /** Show the next page of one table, or the first after the last. */
  turn(kind) {
    this.#pages[kind]++;
  }

  draw() {
    return Object.entries(KINDS).map(([kind, [headings, cells]]) => {
      const rules = this.#tables[kind];
      if (!rules.length) return hint(`No ${kind}.`);
      if (this.#pages[kind] * ROWS >= rules.length) this.#pages[kind] = 0;
      const start = this.#pages[kind] * ROWS;
      const rows = rules.slice(start, start + ROWS).map((rule) =>
        [owner(rule), ...cells(rule), number(rule.packets), number(rule.bytes)]);
      return html("div", { "data-key": kind },
        html("h3", {}, `${kind} (${number(rules.length)}) `, rules.length > ROWS &&
          action("turn", kind, `${start + 1}–${start + rows.length}, next ›`)),
        table(["Request", ...headings, "Packets", "Bytes"], rows));
    });
  }
}
