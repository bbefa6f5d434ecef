// What is booked of the links and the servers, at a glance.

import { byId, bookedGauge, hint, render, table } from "./dom.js";
import { number, percent } from "./format.js";
import { isTenant, known } from "./known.js";
import { Limit } from "./more.js";
import { some } from "./names.js";
import { linkTo } from "./selection.js";
import { instanceText, statusTags } from "./states.js";
import { busiest, fullness } from "./topology.js";

const limit = new Limit(8, drawFullest);
const partsOfKind = (kind) => known.parts.filter(({ subject }) => subject[0] === kind);

function busierWay({ a, b, booked_ab_mbps, booked_ba_mbps }) {
  if (known.topology.duplex === "shared" || booked_ab_mbps === booked_ba_mbps) return `${a} ↔ ${b}`;
  return booked_ab_mbps > booked_ba_mbps ? `${a} → ${b}` : `${b} → ${a}`;
}

export function drawFullest() {
  const links = partsOfKind("link").filter(busiest).sort((one, other) => fullness(other) - fullness(one));
  const shown = limit.of(links);
  const rows = shown.map((link) => [
    linkTo(link.subject, busierWay(link)),
    [bookedGauge(busiest(link), link.mbps, `Booked of ${busierWay(link)}`), ` ${percent(fullness(link))}`],
    `${number(busiest(link))} of ${number(link.mbps)}`,
  ]);
  const headings = ["Link", isTenant() ? "Booked by you" : "Booked", "Mbit/s"];
  render(byId("fullest"), rows.length ? table(headings, rows, shown.map(({ hash }) => hash)) : hint("Nothing is booked on any link."),
    limit.button("links", links.length));
}

export function drawServers() {
  const servers = partsOfKind("server");
  const on = Map.groupBy(known.instances, (instance) => instance.server);
  const rows = servers.map((server) => [
    linkTo(server.subject), server.switch, statusTags(server),
    [bookedGauge(server.booked_mhz, server.mhz, `MHz booked on ${server.name}`), ` ${server.booked_mhz}/${server.mhz}`],
    on.has(server.name) ? linkTo(server.subject, some(on.get(server.name).map(instanceText), 12)) : "none",
  ]);
  const headings = ["Server", "Switch", "Status", isTenant() ? "MHz booked by you" : "MHz booked", "Instances"];
  render(byId("servers"), rows.length ? table(headings, rows, servers.map(({ name }) => name)) : hint("None."));
}
