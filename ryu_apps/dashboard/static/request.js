// A selected request: its route, its measured rate against its reservation, and its history.

import { call, pathOf, readTables } from "./api.js";
import { eventList } from "./attention.js";
import { asked, button, clock, count, facts, gauge, hint, html, number, table } from "./dom.js";
import { edit, release } from "./edit.js";
import { known } from "./known.js";
import { stateTag } from "./lists.js";
import { routeText } from "./names.js";
import { linksTo } from "./selection.js";

// A switch updates its counters in steps, so a rate is taken over several readings.
const WINDOW_MS = 5000;

export class RequestPanel {
  #version = null;
  #metered = [];
  #readings = [];
  #trouble = null;
  #history;

  constructor(id) {
    this.id = id;
  }

  async load() {
    const [path, { hosts }] = [pathOf("request", this.id), known.topology];
    const view = (this.route = await call(path));
    // A request may outlast its history.
    this.#history = await call(`${path}/events`).catch(() => null);
    const version = JSON.stringify([view.state, view.entries, view.request]);
    if (version !== this.#version) {
      // Replies may enter anywhere on the route, as with a load balancer's backends.
      const { source, reverse_mbps } = view.request;
      const ingress = hosts.find(({ name, ip }) => source === name || source === ip)?.switch;
      const all = view.state === "active" ? Object.keys(view.entries) : [];
      this.#metered = all.includes(ingress) && !reverse_mbps ? [ingress] : all;
      [this.#version, this.#readings] = [version, []];
    }
    this.#trouble = await this.#readMeters().catch((failure) => failure.message);
  }

  async #readMeters() {
    const own = ({ meters }) => meters.filter((meter) => meter.request === this.id);
    const tables = (await Promise.all(this.#metered.map(readTables))).filter((t) => own(t).length);
    if (!tables.length) {
      this.#version = null;
      return;
    }
    this.#metered = tables.map((t) => t.switch);
    // A request's forward meter has an even id, and its reverse meter an odd one.
    const ways = [0, 1].map(() => ({ bytes: 0, dropped: 0 }));
    for (const meter of tables.flatMap(own)) {
      ways[meter.id % 2].bytes += meter.bytes - meter.dropped_bytes;
      ways[meter.id % 2].dropped += meter.dropped_bytes;
    }
    this.#readings.push({ at: performance.now(), ways });
    while (this.#readings[1]?.at < performance.now() - WINDOW_MS) this.#readings.shift();
  }

  #rate(name, way, reserved) {
    const [first, last] = [this.#readings[0], this.#readings.at(-1)];
    if (first === last) return [name, "measuring…", number(reserved), "", ""];
    const mbps = (key) =>
      Math.max(0, ((last.ways[way][key] - first.ways[way][key]) * 8) / (last.at - first.at) / 1000);
    const measured = mbps("bytes");
    return [name, number(measured), number(reserved),
      gauge(measured, reserved, `${name}: measured of reserved`), number(mbps("dropped"))];
  }

  draw() {
    const { request, state, reason, links, backup_links, ...view } = this.route;
    const { switches = [], links: avoided = [] } = request.avoid ?? {};
    const rates = () => table(["Mbit/s", "Measured", "Reserved", "", "Dropped"], [
      this.#rate("Forward", 0, view.allowed_mbps ?? request.mbps ?? 0),
      ...(request.reverse_mbps ? [this.#rate("Reverse", 1, request.reverse_mbps)] : []),
    ]);
    return [
      html("div", { class: "bar", "data-key": "state" }, stateTag(this.route),
        !["rejected", "released"].includes(state) && [
          button(`edit ${this.id}`, "Edit", () => edit(this.id)),
          button(`release ${this.id}`, "Release", () => release(this.id)),
        ]),
      reason && html("p", { class: "note bad" }, `${reason.code}: ${reason.message}`),
      view.faults?.map(({ message }) => html("p", { class: "note warning" }, `Fault: ${message}.`)),
      view.warnings?.map((text) => html("p", { class: "note warning" }, text)),
      facts({
        Traffic: `${request.source} → ${request.destinations.join(", ")}, ${asked(request, " Mbit/s")}`,
        Peak: request.peak_mbps && `${number(request.peak_mbps)} Mbit/s`,
        Sent: view.sent_megabytes !== undefined && `${number(view.sent_megabytes)} MB`,
        "Expected end": view.expected_end_at && clock(view.expected_end_at),
        Tenant: view.tenant,
        Priority: request.priority,
        Match: Object.entries(request.match ?? {}).map((pair) => pair.join(" ")).join(", "),
        Group: view.group,
        Avoids: [...switches, ...avoided.map((pair) => pair.join(" – "))].join(", "),
        Route: links && `${routeText(links)} (${view.delay_ms} ms)`,
        Backup: backup_links && routeText(backup_links),
        Chain: view.instances && [`${view.instances.join(", ")} on `, linksTo("server", view.servers)],
        Reliability: view.reliability,
        Starts: view.starts_at && clock(view.starts_at),
        "Booked until": view.booked_until && clock(view.booked_until),
        Expires: view.expires_at && clock(view.expires_at),
        Tables: view.entries && linksTo("switch", Object.keys(view.entries)),
        Carried: this.#history?.carried_bytes > 0 && count(this.#history.carried_bytes, "byte"),
      }),
      state === "active" && html("div", { id: "rates" }, this.#trouble ? hint(this.#trouble) : rates()),
      html("h3", {}, "History"),
      eventList(this.#history?.events ?? [], false),
    ];
  }
}
