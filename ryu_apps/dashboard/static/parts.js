// The panels of a selected switch, server or host.

import { listRequests, readTables } from "./api.js";
import { facts, bookedGauge, hint, html, listed, table } from "./dom.js";
import { asked, count, number } from "./format.js";
import { isTenant, known } from "./known.js";
import { Limit } from "./more.js";
import { PartPanel, listButton } from "./part-panel.js";
import { linkTo, linksTo } from "./selection.js";
import { instanceText, stateTag } from "./states.js";
import { Tables } from "./tables.js";

function booking(used, most, unit) {
  return [bookedGauge(used, most, `${unit} booked`), ` ${number(used)} of ${number(most)} ${unit}`, isTenant() && ", by you"];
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
        Requests: listButton(this.subject, "List those that pass it"),
      }),
      this.#read?.flows ? this.#tables.draw(this.#read) : hint(this.#read?.message),
    ];
  }
}

export class ServerPanel extends PartPanel {
  #instances = new Limit(50);
  #users = new Limit(5);

  describe({ name, mhz, booked_mhz, port, ...server }) {
    const own = known.instances.filter((instance) => instance.server === name);
    const shown = this.#instances.of(own);
    const rows = shown.map(({ requests, ...instance }) => [
      instanceText(instance), instance.mhz, number(instance.booked_mbps),
      [linksTo("request", this.#users.of(requests)), " ", this.#users.button("users", requests.length)],
    ]);
    return [
      facts({ Switch: [linkTo(["switch", server.switch]), port && ` port ${port}`], Compute: booking(booked_mhz, mhz, "MHz") }),
      html("h3", {}, count(own.length, "instance")),
      own.length > 0 && table(["Instance", "MHz", "Mbit/s", "Requests"], rows, shown.map(({ id }) => id)),
      this.#instances.button("instances", own.length),
    ];
  }
}

export class HostPanel extends PartPanel {
  #limit = new Limit(20);
  #pages = [];

  /** A request names a host by its name or by its address. */
  async read({ name, ip }) {
    const query = { in_force: true, limit: this.#limit.value, order: "desc" };
    this.#pages = await Promise.all([...new Set([name, ip])].flatMap((given) =>
      ["source", "destination"].map((end) => listRequests({ [end]: given, ...query }))));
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
      html("h3", {}, `${count(total, "request")} in force`),
      total > 0 && table(["Request", "Mbit/s", "State"],
        views.map((view) => [linkTo(["request", view.id]), asked(view.request), stateTag(view)]), views.map(({ id }) => id)),
      this.#limit.button("requests", total, views.length),
    ];
  }
}
