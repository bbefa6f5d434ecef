// The requests and the servers.

import { action, byId, gauge, hint, html, number, render, table } from "./dom.js";

export const PAGE = 10;
const MOST_NAMES = 2;
const MOST_INSTANCES = 12;

const some = (items, most) =>
  items.slice(0, most).join(", ") + (items.length > most ? ` +${items.length - most}` : "");

export function drawRequests({ requests, total, next_offset }, offset, chosen) {
  const rows = requests.map(({ id, state, request }) => [
    action("request", id, id, { "aria-pressed": id === chosen }),
    `${request.source} → ${some(request.destinations, MOST_NAMES)}`,
    number(request.mbps),
    html("span", { class: state }, state),
    ["active", "degraded", "scheduled"].includes(state) &&
      action("release", id, "Release", { "aria-label": `Release ${id}` }),
  ]);
  const headings = ["Id", "Traffic", "Mbit/s", "State", ""];
  render(byId("requests"), total ? table(headings, rows, requests.map(({ id }) => id)) : hint("None."));
  render(byId("range"), total > 0 && `${offset + 1}–${offset + rows.length} of ${number(total)}`);
  byId("previous").disabled = offset === 0;
  byId("next").disabled = next_offset === null;
}

function instanceText({ id, role, pid }) {
  if (pid === null) return `${id} (not running)`;
  return role === "standby" ? `${id} (standby)` : id;
}

export function drawServers(servers, instances) {
  const on = Map.groupBy(instances, (instance) => instance.server);
  const rows = servers.map(({ name, up, closed, mhz, booked_mhz, ...server }) => [
    [`${name} at ${server.switch}`, closed && " (drained)", !up && html("b", { class: "fault" }, " down")],
    [gauge(booked_mhz, mhz, `MHz booked on ${name}`), ` ${booked_mhz}/${mhz}`],
    some((on.get(name) ?? []).map(instanceText), MOST_INSTANCES) || "none",
  ]);
  render(byId("servers"), rows.length ? table(["Server", "MHz booked", "Instances"], rows) : hint("None."));
}
