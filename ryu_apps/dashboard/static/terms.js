// All that a request asked for, and all that it was given, as facts.

import { facts, html, listed, table } from "./dom.js";
import { asked, clock, lasting, number } from "./format.js";
import { known } from "./known.js";
import { routeText } from "./names.js";
import { linkTo, linksTo } from "./selection.js";

const MATCHES = {
  protocol: "", src_port: "source port ", dst_port: "destination port ", dscp: "DSCP ",
  source_prefix: "from ", destination_prefix: "to ",
};

/** A figure with its unit, if there is one. */
const inUnit = (value, unit) => value !== undefined && `${number(value)} ${unit}`;
const at = (time) => time && clock(time);

function protection({ protect }) {
  return protect && `A backup that shares no ${protect === "switches" ? "link or switch" : "link"}`;
}

/** These come from the request alone, so they are there in any state. */
export function askedFacts({ request, tenant }) {
  const { switches = [], links = [] } = request.avoid ?? {};
  const strictly = request.strict_delay ? ", strictly" : "";
  return facts({
    Traffic: `${request.source} → ${request.destinations.join(", ")}, ${asked(request, " Mbit/s")}`,
    Reverse: request.reverse_mbps > 0 && inUnit(request.reverse_mbps, "Mbit/s"),
    Peak: request.megabytes && inUnit(request.peak_mbps, "Mbit/s"),
    Start: at(request.start_at),
    Duration: request.duration_s && lasting(request.duration_s),
    Deadline: at(request.deadline),
    "Max delay": request.max_delay_ms && `${number(request.max_delay_ms)} ms${strictly}`,
    Burst: inUnit(request.burst_ms, "ms"),
    Match: Object.entries(request.match ?? {}).map(([name, value]) => `${MATCHES[name] ?? `${name} `}${value}`).join(", "),
    Group: request.group,
    IGMP: request.igmp && "Only those that join get it",
    Protection: protection(request),
    Path: request.path?.join(" → "),
    Avoids: [...switches, ...links.map((pair) => pair.join(" – "))].join(", "),
    "Apart from": linksTo("request", request.apart_from ?? []),
    Overrides: request.overrides && linkTo(["request", request.overrides]),
    Chain: request.chain && `${request.chain.join(" → ")}, ${request.sharing ?? "dedicated"}`,
    Replicas: request.replicas && `At least ${request.replicas}`,
    Reliability: request.reliability && `At least ${request.reliability}`,
    Priority: request.priority,
    Payment: request.payment,
    Labels: Object.entries(request.labels ?? {}).map((pair) => pair.join("=")).join(", "),
    Tenant: tenant,
  });
}

export function givenFacts(view) {
  const { request, links, reverse_links, backup_links, phases } = view;
  return facts({
    Route: links && `${routeText(links)} (${number(view.delay_ms)} ms)`,
    "Way back": reverse_links?.length > 0 && routeText(reverse_links),
    Backup: backup_links && routeText(backup_links),
    "Worst delay": inUnit(view.worst_delay_ms, "ms"),
    Group: !request.group && view.group,
    Joined: view.joined && (view.joined.join(", ") || "Nobody"),
    Reliability: view.reliability,
    Rates: phases && listed(phases.map(({ mbps, until }) => `${number(mbps)} Mbit/s until ${clock(until)}`)),
    Starts: at(view.starts_at),
    "Booked until": at(view.booked_until),
    Expires: at(view.expires_at),
    Tables: linksTo("switch", Object.keys({ ...view.entries, ...view.shared_entries })),
  });
}

/** Replicas are listed one after another, the primary first, and each has one server. */
export function instanceTable({ request, state, instances, servers, reliability }) {
  if (!instances) return null;
  const running = new Map(known.instances.map((instance) => [instance.id, instance]));
  const rows = instances.map((id, i) => {
    const replica = Math.floor(i / request.chain.length);
    const server = running.get(id)?.server ?? servers[reliability === undefined ? i : replica];
    const role = state === "scheduled" ? "planned" : ["primary", "spare"][Math.min(1, replica)];
    const stopped = state === "active" && running.get(id)?.pid === null;
    return [id, linkTo(["server", server]), stopped ? `${role}, not running` : role];
  });
  return html("div", { id: "instances" }, table(["Instance", "Server", "Role"], rows, instances));
}
