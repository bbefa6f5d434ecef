// The panel of a selected link: what is booked, borrowed and used of it, now and later.

import { call, pathOf } from "./api.js";
import { loadChart } from "./chart.js";
import { facts, gauge, hint, html, svg, table } from "./dom.js";
import { clock, count, number, percent, rough } from "./format.js";
import { isTenant, known } from "./known.js";
import { Limit } from "./more.js";
import { PartPanel } from "./part-panel.js";
import { linkTo } from "./selection.js";

/** A sample speaks for now until so many later ones are overdue. */
const STALE_SAMPLES = 3;

function usedMbps(samples, { now, interval_s }) {
  const last = samples.at(-1);
  return last && now - last.time < STALE_SAMPLES * interval_s ? last.measured_mbps : null;
}

/** Each direction, or under shared duplex the two as one. `used` is null if it is not measured. */
function waysOf(link, load) {
  const there = { name: `${link.a} → ${link.b}`, booked: link.booked_ab_mbps, borrowed: load.borrowed_ab_mbps, used: usedMbps(load.ab, load) };
  const back = { name: `${link.b} → ${link.a}`, booked: link.booked_ba_mbps, borrowed: load.borrowed_ba_mbps, used: usedMbps(load.ba, load) };
  if (known.topology.duplex !== "shared") return [there, back];
  const used = there.used === null || back.used === null ? null : there.used + back.used;
  return [{ name: "Both ways", booked: there.booked, borrowed: there.borrowed + back.borrowed, used }];
}

function shareBar({ name, booked, borrowed, used }, capacity) {
  const width = (mbps) => `${Math.min(100, (100 * mbps) / capacity)}%`;
  const key = (kind, text) => html("span", { class: `key ${kind}` }, text);
  return html("div", { class: "share", "data-key": name },
    html("p", {}, html("b", {}, name), ` of ${number(capacity)} Mbit/s`),
    svg("svg", { "aria-hidden": "true" },
      svg("rect", { class: "room", width: "100%", height: 16 }),
      svg("rect", { class: "borrowed", width: width(booked + borrowed), height: 16 }),
      svg("rect", { class: "booked", width: width(booked), height: 16 }),
      svg("rect", { class: "used", width: width(used ?? 0), y: 6, height: 4 })),
    html("p", {},
      key("booked", `booked ${number(booked)} (${percent(booked / capacity)})`),
      key("borrowed", `borrowed ${number(borrowed)}`),
      key("used", used === null ? "use not measured" : `used ${rough(used)} (${percent(used / capacity)})`)));
}

export class LinkPanel extends PartPanel {
  #limit = new Limit(10);
  #load;

  async read({ a, b }) {
    this.#load = await call(`${pathOf("link", a, b)}?limit=${this.#limit.value}`);
  }

  #users(ways, mbps, shared) {
    const { requests, total } = this.#load;
    const rows = requests.map(({ id, ab_mbps, ba_mbps }) => [linkTo(["request", id]), number(ab_mbps), number(ba_mbps),
      gauge(shared ? ab_mbps + ba_mbps : Math.max(ab_mbps, ba_mbps), mbps, `${id}: share of the link`)]);
    return [
      html("h3", {}, `Booked by ${count(total, "request")}`),
      total > 0 && html("div", { id: "users" }, table(["Request", ...ways, ""], rows, requests.map(({ id }) => id))),
      this.#limit.button("users", total, rows.length),
    ];
  }

  #upcoming(ways) {
    const { upcoming, upcoming_total: total } = this.#load;
    const rows = upcoming.map(({ id, starts_at, ends_at, ab_mbps, ba_mbps }) =>
      [linkTo(["request", id]), clock(starts_at), ends_at ? clock(ends_at) : "no end", number(ab_mbps), number(ba_mbps)]);
    return [
      html("h3", {}, `${count(total, "booking")} for later`),
      total > 0 && html("div", { id: "upcoming" }, table(["Request", "From", "Until", ...ways], rows, upcoming.map(({ id }) => id))),
      this.#limit.button("upcoming", total, rows.length),
    ];
  }

  describe(link) {
    if (!this.#load) return null;
    const { a, b, mbps, measured_delay_ms: measured } = link;
    const shared = known.topology.duplex === "shared";
    const [ways, booked] = [[`${a} → ${b}`, `${b} → ${a}`], shared ? "booked both ways" : "booked"];
    return [
      facts({
        Ends: [linkTo(["switch", a]), ` port ${link.a_port}, `, linkTo(["switch", b]), ` port ${link.b_port}`],
        Capacity: `${number(mbps)} Mbit/s ${shared ? "for both ways together" : "each way"}`,
        Delay: `${number(link.delay_ms)} ms for routing, ${measured === null ? "not measured yet" : `${number(measured)} ms measured`}`,
        MTU: link.mtu,
      }),
      html("div", { id: "shares" }, waysOf(link, this.#load).map((way) => shareBar(way, mbps))),
      isTenant() && hint("These are only your own bookings. An operator sees the whole load."),
      this.#users(ways, mbps, shared),
      this.#upcoming(ways),
      !isTenant() && [html("h3", {}, "Load, Mbit/s"),
        loadChart(ways[0], this.#load.ab, this.#load, booked), loadChart(ways[1], this.#load.ba, this.#load, booked)],
    ];
  }
}
