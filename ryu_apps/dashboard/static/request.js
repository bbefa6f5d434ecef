// A selected request: its route, and its measured rate against its reservation.

import { call, readTables, requestPath } from "./api.js";
import { action, gauge, hint, html, number, table } from "./dom.js";

// A switch updates its counters in steps, so a rate is taken over several readings.
const WINDOW_MS = 5000;

/** Links as runs of switches, one for each branch of a tree. */
export function routeText(links) {
  const runs = [];
  for (const [a, b] of links) {
    if (runs.at(-1)?.at(-1) === a) runs.at(-1).push(b);
    else runs.push([a, b]);
  }
  return runs.map((run) => run.join(" → ")).join("; ") || "within one switch";
}

export class RequestPanel {
  #version = null;
  #metered = [];
  #readings = [];
  #trouble = null;

  constructor(id) {
    this.id = id;
    this.title = `Request ${id}`;
  }

  async load({ hosts }) {
    const view = (this.route = await call(requestPath(this.id)));
    const version = JSON.stringify([view.state, view.entries, view.request]);
    if (version !== this.#version) {
      // Replies may enter anywhere on the route, as with a load balancer's backends.
      const { source, reverse_mbps } = view.request;
      const ingress = hosts.find(({ name, ip }) => source === name || source === ip)?.switch;
      const all = Object.keys(view.entries ?? {});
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
    const facts = {
      Traffic: `${request.source} → ${request.destinations.join(", ")} (${state})`,
      Reason: reason && `${reason.code}: ${reason.message}`,
      Match: Object.entries(request.match ?? {}).map((pair) => pair.join(" ")).join(", "),
      Group: view.group,
      Route: links && `${routeText(links)} (${view.delay_ms} ms)`,
      Backup: backup_links && routeText(backup_links),
      Chain: view.instances && `${view.instances.join(", ")} on ${view.servers.join(", ")}`,
      Reliability: view.reliability,
      Expires: view.expires_at && new Date(view.expires_at * 1000).toLocaleString(),
      Tables: view.entries && Object.keys(view.entries).map((name) => [action("switch", name), " "]),
    };
    const rates = () => table(["Mbit/s", "Measured", "Reserved", "", "Dropped"], [
      this.#rate("Forward", 0, request.mbps),
      ...(request.reverse_mbps ? [this.#rate("Reverse", 1, request.reverse_mbps)] : []),
    ]);
    return html("div", { class: "halves" },
      html("dl", {}, Object.entries(facts).map(([term, value]) =>
        value && [html("dt", {}, term), html("dd", {}, value)])),
      links && html("div", { id: "rates" }, this.#trouble ? hint(this.#trouble) : rates()));
  }
}
