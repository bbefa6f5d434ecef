// A switch's flows, groups and meters. Their words come from the controller, as `sluice flows` has them.

import { button, hint, html, table } from "./dom.js";
import { number } from "./format.js";
import { refreshNow } from "./known.js";
import { linkTo } from "./selection.js";

const ROWS = 50;

const owner = (rule) => (rule.request ? linkTo(["request", rule.request]) : rule.text?.request ?? "-");
const code = (text) => html("code", {}, text);

const KINDS = {
  flows: [["Priority", "Match", "Actions", "Packets"], ({ text, packets }) =>
    [text.priority, code(text.match), code(text.actions), number(packets)]],
  groups: [["Id", "Type", "Buckets", "Packets"], (group) =>
    [group.id, group.type, code(group.text), number(group.packets)]],
  meters: [["Id", "Mbit/s", "Packets", "Dropped"], (meter) =>
    [meter.id, ...[meter.mbps, meter.packets, meter.dropped_packets].map(number)]],
};

export class Tables {
  #pages = { flows: 0, groups: 0, meters: 0 };

  draw(tables) {
    return Object.entries(KINDS).map(([kind, [headings, cells]]) => {
      const rules = tables[kind];
      if (!rules.length) return hint(`No ${kind}.`);
      if (this.#pages[kind] * ROWS >= rules.length) this.#pages[kind] = 0;
      const start = this.#pages[kind] * ROWS;
      const rows = rules.slice(start, start + ROWS).map((rule) => [owner(rule), ...cells(rule)]);
      const turn = () => {
        this.#pages[kind]++;
        refreshNow();
      };
      return html("div", { "data-key": kind },
        html("h3", {}, `${kind[0].toUpperCase()}${kind.slice(1)} (${number(rules.length)}) `, rules.length > ROWS &&
          button(kind, `${start + 1}–${start + rows.length}, next ›`, turn, { class: "link" })),
        table(["Request", ...headings], rows));
    });
  }
}
