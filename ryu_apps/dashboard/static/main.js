// What the page knows, how it keeps that current, and what its buttons do.

import { Failure, call, hasToken, requestPath, setToken } from "./api.js";
import { byId, count, hint, render } from "./dom.js";
import { offerHosts, watchForm } from "./form.js";
import { PAGE, drawRequests, drawServers } from "./lists.js";
import { drawMap } from "./map.js";
import { RequestPanel } from "./request.js";
import { SwitchPanel } from "./tables.js";

const POLL_MS = 1000;
let topology = null;
let panel = null;
let preview = null;
let offset = 0;
let again = false;
let wake = () => {};

function refreshNow() {
  again = true;
  wake();
}

function setStatus(tone, text) {
  document.body.dataset.status = tone;
  render(byId("status"), text);
}

function redrawMap() {
  if (topology) drawMap(topology, preview ?? panel?.route, panel?.switch);
}

function select(next) {
  [panel, preview] = [next, null];
  byId("selection").classList.toggle("tall", panel instanceof SwitchPanel);
  byId("deselect").hidden = !panel;
  render(byId("selection-title"), panel?.title ?? "Details");
  render(byId("detail"), hint(panel
    ? "Reading…"
    : "Select a switch to see its tables, or a request to see its route and rate."));
  redrawMap();
  refreshNow();
}

async function refreshRequests() {
  const [from, state] = [offset, byId("state").value];
  const page = await call(`v1/requests?offset=${from}&limit=${PAGE}${state && `&state=${state}`}`);
  if (from !== offset) return;
  if (page.requests.length || !offset) return drawRequests(page, offset, panel?.id);
  turnTo(Math.floor((page.total - 1) / PAGE) * PAGE);
}

async function refreshPanel(shown) {
  let content;
  try {
    await shown.load(topology);
    content = shown.draw();
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    shown.route = null;
    content = hint(error.message);
  }
  if (shown !== panel) return;
  render(byId("detail"), content);
  redrawMap();
}

async function refresh() {
  const health = await call("healthz");
  if (health.role === "standby") return setStatus("stale", `Not leading: ${health.status}`);
  topology = await call("v1/topology");
  const degraded = (await call("v1/requests?state=degraded&limit=1")).total;
  byId("login").hidden = true;
  if (!health.ready) setStatus("warning", `Not ready: ${health.status}`);
  else if (degraded) setStatus("warning", `Live, with ${count(degraded, "degraded request")}`);
  else setStatus("live", "Live");
  render(byId("summary"), [
    count(health.switches, "switch", "switches"),
    ...["link", "host", "server", "request"].map((kind) => count(health[`${kind}s`], kind)),
    `policy ${health.policy}`,
  ].join(" · "));
  redrawMap();
  offerHosts(topology.hosts);
  await Promise.all([
    refreshRequests(),
    panel && refreshPanel(panel),
    call("v1/instances").then(({ instances }) => drawServers(topology.servers, instances)),
  ]);
}

function report(error) {
  if (error.status !== 401) return setStatus("stale", `${error.message}. Trying again…`);
  setStatus("stale", hasToken() ? "The token is wrong" : "This controller needs a token");
  if (!byId("login").hidden) return;
  byId("login").hidden = false;
  byId("login").elements.token.focus();
}

/** One refresh at a time, and rest at least as long as it took, to spare a busy controller. */
async function poll() {
  for (;;) {
    again = false;
    const start = performance.now();
    if (!document.hidden) await refresh().catch(report);
    if (again) continue;
    await new Promise((resolve) => {
      wake = resolve;
      setTimeout(resolve, Math.max(POLL_MS, performance.now() - start));
    });
  }
}

function turnTo(first) {
  offset = Math.max(0, first);
  refreshNow();
}

async function release(id) {
  if (!confirm(`Release ${id}? Its traffic will stop.`)) return;
  const text = await call(requestPath(id), "DELETE").then(
    ({ pending_switches: pending }) =>
      `Released ${id}.${pending ? ` Its rules leave ${pending.join(", ")} on reconnecting.` : ""}`,
    (failure) => `Could not release ${id}: ${failure.message}`,
  );
  render(byId("notice"), text);
  byId("state").focus(); // the button is about to go
  refreshNow();
}

const ACTIONS = {
  request: (id) => select(new RequestPanel(id)),
  switch: (name) => select(new SwitchPanel(name)),
  release,
  turn(kind) {
    panel.turn(kind);
    render(byId("detail"), panel.draw());
  },
};

function act({ target }) {
  const { action, name } = target.closest("[data-action]")?.dataset ?? {};
  ACTIONS[action]?.(name);
}

document.onclick = act;
document.onkeydown = (event) => {
  if (event.key === "Escape" && !event.target.closest("form")) select(null);
  if (["Enter", " "].includes(event.key) && event.target.matches(".switch")) {
    event.preventDefault();
    act(event);
  }
};
document.onvisibilitychange = refreshNow;
byId("deselect").onclick = () => select(null);
byId("state").onchange = () => turnTo(0);
byId("previous").onclick = () => turnTo(offset - PAGE);
byId("next").onclick = () => turnTo(offset + PAGE);
byId("login").onsubmit = (event) => {
  event.preventDefault();
  setToken(event.target.elements.token.value.trim());
  event.target.reset();
  refreshNow();
};
watchForm((view) => {
  if (view === preview) return;
  preview = view;
  redrawMap();
}, ACTIONS.request);
select(null);
poll();
