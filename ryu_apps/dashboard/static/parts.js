// The panels of a selected switch, link, server or host.

import { call, listRequests, pathOf, readTables } from "./api.js";
import { loadChart } from "./chart.js";
import { asked, button, count, facts, gauge, hint, html, number, table } from "./dom.js";
import { drain, reopen } from "./drain.js";
import { known } from "./known.js";
import { instanceText, stateTag, statusTags } from "./lists.js";
import { hashOf, linkTo, linksTo, listed } from "./selection.js";
import { Tables } from "./tables.js";

const MOST = 20;

const more = (shown, total) => total > shown && hint(`And ${number(total - shown)} more.`);
const booking = (used, most, unit) => [gauge(used, most, `${unit} booked`), ` ${number(used)} of ${number(most)} ${unit}`];

/** A subclass has `read`, for what the topology lacks, and `describe`. */
class PartPanel {
  constructor(subject) {
    [this.subject, this.hash] = [subject, hashOf(...subject)];
  }

  get part() {
    return known.parts.find(({ hash }) => hash === this.hash);
  }

  async load() {
    if (this.part) await this.read?.(this.part);
  }

  draw() {
    const { part, subject, hash } = this;
    const notes = (known.findings ?? [])
      .filter((finding) => finding.subject && hashOf(finding.subject.kind, ...finding.subject.names) === hash)
      .map(({ message }) => html("p", { class: "note warning" }, message));
    if (!part) return [hint(`The controller has found no such ${subject[0]}.`), notes];
    return [
      html("div", { class: "bar", "data-key": "state" }, html("span", {}, statusTags(part)),
        "closed" in part && !known.tenant && (part.closed
          ? button(`reopen ${hash}`, "Reopen", () => reopen(subject))
          : button(`drain ${hash}`, "Drain…", () => drain(subject)))),
      notes,
      this.describe(part),
    ];
  }
}

export class SwitchPanel extends PartPanel {
  #tables = new Tables();
  #read;

  async read({ name }) {
    this.#read = await readTables(name).catch((failure) => failure);
  }

  describe({ name, dpid, entries, tcam }) {
    const { links, hosts, servers } = known.topology;
    const here = (all) => all.filter((one) => one.switch === name).map((one) => one.name);
    return [
      facts({
        "Datapath id": dpid,
        Table: booking(entries, tcam, "entries"),
        "Links to": listed(links.filter(({ a, b }) => a === name || b === name)
          .map(({ a, b }) => linkTo(["link", a, b], a === name ? b : a))),
        Hosts: linksTo("host", here(hosts)),
        Servers: linksTo("server", here(servers)),
      }),
      this.#read?.flows ? this.#tables.draw(this.#read) : hint(this.#read?.message),
    ];
  }
}

export class LinkPanel extends PartPanel {
  #load;

  async read({ a, b }) {
    this.#load = await call(`${pathOf("link", a, b)}?limit=${MOST}`);
  }

  describe({ a, b, a_port, b_port, mbps, delay_ms }) {
    if (!this.#load) return null;
    const { ab, ba, requests, total } = this.#load;
    const shared = known.topology.duplex === "shared";
    const [there, back, booked] = [`${a} → ${b}`, `${b} → ${a}`, shared ? "booked both ways" : "booked"];
    const rows = requests.map(({ id, ab_mbps, ba_mbps }) => [linkTo(["request", id]), number(ab_mbps), number(ba_mbps),
      gauge(shared ? ab_mbps + ba_mbps : Math.max(ab_mbps, ba_mbps), mbps, `${id}: share of the link`)]);
    return [
      facts({
        Ends: [linkTo(["switch", a]), ` port ${a_port}, `, linkTo(["switch", b]), ` port ${b_port}`],
        Capacity: `${number(mbps)} Mbit/s ${shared ? "for both ways together" : "each way"}, ${delay_ms} ms`,
      }),
      html("h3", {}, "Load, Mbit/s"),
      known.tenant ? hint("Only an operator sees a link's load.")
        : [loadChart(there, ab, this.#load, booked), loadChart(back, ba, this.#load, booked)],
      html("h3", {}, `Booked by ${count(total, "request")}`),
      total > 0 && html("div", { id: "users" }, table(["Request", there, back, ""], rows, requests.map(({ id }) => id))),
      more(rows.length, total),
    ];
  }
}

export class ServerPanel extends PartPanel {
  describe({ name, mhz, booked_mhz, port, ...server }) {
    const own = known.instances.filter((instance) => instance.server === name);
    const rows = own.slice(0, 5 * MOST).map((instance) => [instanceText(instance), instance.mhz, number(instance.booked_mbps),
      [linksTo("request", instance.requests.slice(0, 5)), instance.requests.length > 5 && ` +${instance.requests.length - 5}`]]);
    return [
      facts({ Switch: [linkTo(["switch", server.switch]), port && ` port ${port}`], Compute: booking(booked_mhz, mhz, "MHz") }),
      html("h3", {}, count(own.length, "instance")),
      own.length > 0 && table(["Instance", "MHz", "Mbit/s", "Requests"], rows, own.map(({ id }) => id)),
      more(rows.length, own.length),
    ];
  }
}

export class HostPanel extends PartPanel {
  #pages = [];

  /** A request names a host by its name or by its address. */
  async read({ name, ip }) {
    this.#pages = await Promise.all([...new Set([name, ip])].flatMap((given) =>
      ["source", "destination"].map((end) => listRequests({ [end]: given, limit: MOST, order: "desc" }))));
  }

  describe({ ip, mac, vlan, port, mbps, booked_up_mbps, booked_down_mbps, ...host }) {
    const views = this.#pages.flatMap((page) => page.requests);
    const total = this.#pages.reduce((sum, page) => sum + page.total, 0);
    return [
      facts({
        Switch: [linkTo(["switch", host.switch]), ` port ${port}`], Address: ip, MAC: mac, VLAN: vlan,
        Sends: mbps && booking(booked_up_mbps, mbps, "Mbit/s"),
        Receives: mbps && booking(booked_down_mbps, mbps, "Mbit/s"),
      }),
      html("h3", {}, count(total, "request")),
      total > 0 && table(["Request", "Mbit/s", "State"],
        views.map((view) => [linkTo(["request", view.id]), asked(view.request), stateTag(view)]), views.map(({ id }) => id)),
      more(views.length, total),
    ];
  }
}
