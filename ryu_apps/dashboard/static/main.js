// Puts the page together: what is read and how often, and what a selection shows.

import "./calendar.js";
import "./theme.js";
import { Failure, call, hasToken, listRequests, setToken } from "./api.js";
import { drawAttention, eventList } from "./attention.js";
import { byId, count, hint, html, render } from "./dom.js";
import { offerHosts, watchForm } from "./form.js";
import { keepFresh, known, refreshNow } from "./known.js";
import { drawServers } from "./lists.js";
import { drawMap } from "./map.js";
import { followSelection, showCursor } from "./navigate.js";
import { HostPanel, LinkPanel, ServerPanel, SwitchPanel } from "./parts.js";
import { RequestPanel } from "./request.js";
import { hashOf, partsOf, select, selected, selectedHash, titleOf } from "./selection.js";

const PANELS = { switch: SwitchPanel, link: LinkPanel, server: ServerPanel, host: HostPanel };
const MOST_TROUBLED = 10;
let [panel, preview] = [null, null];
let [shape, laidOut, faults] = [];

function redrawMap() {
  drawMap(preview ?? panel?.route);
  showCursor();
}

function showSelection() {
  const subject = selected();
  const hadFocus = byId("selection").contains(document.activeElement);
  panel = subject && (subject[0] === "request" ? new RequestPanel(subject[1]) : new PANELS[subject[0]](subject));
  preview = null;
  byId("selection").hidden = !panel;
  render(byId("selection-title"), subject && titleOf(...subject));
  render(byId("detail"), hint("Reading…"));
  render(byId("notice"));
  if (hadFocus) byId(panel ? "selection" : "map").focus({ preventScroll: true });
  redrawMap();
  followSelection();
  refreshNow();
}

async function readNetwork() {
  const health = await call("healthz");
  if (health.role === "standby") return `Not leading: ${health.status}`;
  const topology = await call("v1/topology");
  const resumed = known.outage || !known.topology;
  Object.assign(known, { health, topology, parts: partsOf(topology), outage: null });
  byId("login").hidden = true;
  render(byId("summary"), [
    count(health.switches, "switch", "switches"),
    ...["link", "host", "server", "request"].map((kind) => count(health[`${kind}s`], kind)),
    `policy ${health.policy}`,
  ].join(" · "));
  offerHosts(topology.hosts);
  redrawMap();
  const [wasShape, wereFaults] = [shape, faults];
  shape = known.parts.map(({ hash }) => hash).join();
  faults = known.parts.filter(({ up }) => !up).map(({ hash }) => hash).join();
  if (resumed) Object.assign(known, { findings: null, degraded: null, atRisk: null });
  if (resumed) laidOut = null;
  if (resumed || shape !== wasShape || faults !== wereFaults) refreshNow("network");
  return null;
}

function explain(failure) {
  if (!(failure instanceof Failure)) throw failure;
  if (failure.status !== 401) return `${failure.message}. Trying again…`;
  if (byId("login").hidden) {
    byId("login").hidden = false;
    byId("login").elements.token.focus();
  }
  return hasToken() ? "The token is wrong" : "This controller needs a token";
}

keepFresh(1000, async () => {
  known.outage = await readNetwork().catch(explain);
  drawAttention();
}, { vital: true, always: true, on: ["user"] });

// A diagnosis may put questions to switches, so it is asked for seldom, and when a part changes.
keepFresh(10000, async () => {
  const answer = await call("v1/diagnosis").catch((failure) => (failure.status === 403 ? null : Promise.reject(failure)));
  Object.assign(known, { findings: answer?.findings ?? [], tenant: !answer });
  drawAttention();
}, { vital: true, on: ["network"] });

keepFresh(2000, async () => {
  known.degraded = await listRequests({ state: "degraded", limit: MOST_TROUBLED });
  known.atRisk = await listRequests({ at_risk: true, sort: "start", limit: MOST_TROUBLED });
  drawAttention();
}, { vital: true });

keepFresh(2000, async () => render(byId("events"), eventList((await call("v1/events?limit=20")).events)));

keepFresh(2000, async () => {
  known.instances = (await call("v1/instances")).instances;
  drawServers();
});

keepFresh(1000, async () => {
  const [asked, first] = [shape, !known.layout];
  if (asked === laidOut) return;
  known.layout = await call("v1/layout");
  laidOut = asked;
  redrawMap();
  if (first) followSelection();
});

keepFresh(1000, async () => {
  const shown = panel;
  if (!shown) return;
  const content = await shown.load().then(() => shown.draw(), (failure) => {
    if (!(failure instanceof Failure)) throw failure;
    shown.route = null;
    return hint(failure.message);
  });
  if (shown !== panel) return;
  render(byId("detail"), html("div", { "data-key": selectedHash() }, content));
  redrawMap();
});

onhashchange = showSelection;
document.onvisibilitychange = () => refreshNow();
document.onclick = ({ target, ctrlKey, metaKey, shiftKey }) => {
  // The panel may be far from a link to it, above all on a phone.
  if (!target.closest("a[href^='#']") || ctrlKey || metaKey || shiftKey) return;
  byId("selection").hidden = false;
  byId("selection").focus({ preventScroll: true });
  byId("selection-title").scrollIntoView({ block: "nearest" });
};
document.onkeydown = (event) => {
  if (event.target.closest("input, select, form, dialog") || event.ctrlKey || event.metaKey) return;
  if (event.key === "Escape") select(null);
  if (event.key === "/") {
    event.preventDefault();
    byId("find").focus();
  }
};
byId("deselect").onclick = () => select(null);
byId("login").onsubmit = (event) => {
  event.preventDefault();
  setToken(event.target.elements.token.value.trim());
  event.target.reset();
  refreshNow();
};
watchForm((view) => {
  preview = view;
  redrawMap();
}, (id) => select(hashOf("request", id)));
showSelection();
