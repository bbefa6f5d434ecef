// Puts the page together: what is read, and how often.

import "./calendar.js";
import "./finder.js";
import "./list.js";
import "./picking.js";
import "./shortcuts.js";
import "./theme.js";
import { Failure, call, listRequests } from "./api.js";
import { drawAttention } from "./attention.js";
import { drawFullest, drawServers } from "./capacity.js";
import { followSelection } from "./cursor.js";
import { byId, render } from "./dom.js";
import { Feed } from "./events.js";
import { offerHosts, watchForm } from "./form.js";
import { count } from "./format.js";
import { isTenant, keepFresh, known, refreshNow } from "./known.js";
import { drawMap } from "./map.js";
import { showPreview } from "./panel.js";
import { askForToken, readCaller } from "./session.js";
import { partsOf } from "./topology.js";

const MOST_TROUBLED = 10;
const TROUBLES = { faulty: { faulty: true }, degraded: { state: "degraded" }, "at risk": { at_risk: true, sort: "start" } };
const recent = new Feed();
let [shape, laidOut, conditions] = [];

function summary({ health, topology }) {
  const upOf = (kinds, kind) => {
    const [up, all] = [topology[kinds].filter((part) => part.up).length, topology[kinds].length];
    return up < all ? `${up} of ${count(all, kind, kinds)} up` : count(all, kind, kinds);
  };
  return [
    upOf("switches", "switch"), upOf("links", "link"), upOf("hosts", "host"), upOf("servers", "server"),
    count(health.requests, "request"), `policy ${health.policy}`,
  ].join(" · ");
}

async function readNetwork() {
  const health = await call("healthz");
  if (health.role === "standby") return `Not leading: ${health.status}`;
  const resumed = known.outage || !known.topology;
  if (resumed) await readCaller();
  const topology = await call("v1/topology");
  Object.assign(known, { health, topology, parts: partsOf(topology), outage: null });
  render(byId("summary"), summary(known));
  offerHosts(topology.hosts);
  drawMap();
  drawFullest();
  drawServers();
  const [wasShape, wereConditions] = [shape, conditions];
  shape = known.parts.map(({ hash }) => hash).join();
  conditions = known.parts.map(({ status, closed }) => [status, closed]).join();
  if (resumed) {
    Object.assign(known, { findings: null, troubled: null });
    known.failures.clear();
    laidOut = null;
  }
  if (resumed || shape !== wasShape || conditions !== wereConditions) refreshNow("network");
  return null;
}

function explain(failure) {
  if (!(failure instanceof Failure)) throw failure;
  return failure.status === 401 ? askForToken() : `${failure.message}. Trying again…`;
}

keepFresh(1000, async () => {
  known.outage = await readNetwork().catch(explain);
  drawAttention();
}, { vital: true, always: true, on: ["user"] });

// A diagnosis may put questions to switches, so it is asked for seldom, and when a part changes.
keepFresh(10000, async () => {
  known.findings = isTenant() ? [] : (await call("v1/diagnosis")).findings;
  drawAttention();
  await readCaller(); // a reload may give a token another role
}, { vital: true, on: ["network"] });

keepFresh(2000, async () => {
  const troubled = {};
  for (const [name, query] of Object.entries(TROUBLES)) troubled[name] = await listRequests({ ...query, limit: MOST_TROUBLED });
  known.troubled = troubled;
  drawAttention();
}, { vital: true });

keepFresh(2000, async () => {
  await recent.load();
  byId("recent").classList.toggle("opened", recent.isOpened);
  render(byId("events"), recent.draw());
});

keepFresh(2000, async () => {
  known.instances = (await call("v1/instances")).instances;
  drawServers();
});

keepFresh(1000, async () => {
  const [asked, first] = [shape, !known.layout];
  if (asked === laidOut) return;
  known.layout = await call("v1/layout");
  laidOut = asked;
  drawMap();
  if (first) followSelection();
});

// A controller that has fallen silent ends no read, so nothing else would tell of it.
setInterval(drawAttention, 1000);
document.onvisibilitychange = () => refreshNow();
watchForm(showPreview);
