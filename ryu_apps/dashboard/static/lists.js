// The requests and the servers. The controller searches, sorts and pages the requests.

import { listRequests } from "./api.js";
import { asked, button, byId, gauge, hint, html, number, render, table, tag } from "./dom.js";
import { keepFresh, known } from "./known.js";
import { some } from "./names.js";
import { linkTo } from "./selection.js";

const PAGE = 10;
const TYPING_MS = 200;
const TONES = { active: "good", scheduled: "planned", degraded: "bad", rejected: "bad", released: "" };
const COLUMNS = {
  id: ["Id", (view) => linkTo(["request", view.id])],
  source: ["From", (view) => view.request.source],
  destination: ["To", (view) => some(view.request.destinations, 2)],
  mbps: ["Mbit/s", (view) => asked(view.request)],
  priority: ["Priority", (view) => view.request.priority ?? 0],
  tenant: ["Tenant", (view) => view.tenant],
  state: ["State", (view) => html("span", { title: view.reason?.message }, stateTag(view), view.reason && html("small", {}, ` ${view.reason.code}`))],
};
let [sort, order] = ["created", "asc"];

export const stateTag = ({ state, at_risk }) => (at_risk ? tag("warning", "at risk") : tag(TONES[state], state));

export const statusTags = ({ status, closed }) =>
  [tag({ up: "good", down: "bad", unknown: "warning" }[status], status), closed && [" ", tag("drained", "drained")]];

/** Keep a page of requests drawn, with the pager in `id`. Gives a way back to the first page. */
export function pagedRequests(id, leastMs, query, draw) {
  let offset = 0;
  const turnTo = (first) => {
    offset = Math.max(0, first);
    hurry();
  };
  const hurry = keepFresh(leastMs, async () => {
    const ask = () => ({ ...query(), offset, limit: PAGE });
    const asked = ask();
    const { requests, total, next_offset } = await listRequests(asked);
    if (JSON.stringify(asked) !== JSON.stringify(ask())) return;
    if (offset && !requests.length) return turnTo(Math.floor((total - 1) / PAGE) * PAGE);
    const turn = (label, text, by, can) => button(label, text, () => turnTo(offset + by),
      { "aria-label": label, disabled: can ? undefined : "" });
    render(byId(id), total > 0 && `${number(offset + 1)}–${number(offset + requests.length)} of ${number(total)}`,
      total > PAGE && [turn("Previous page", "‹", -PAGE, offset), turn("Next page", "›", PAGE, next_offset)]);
    draw(requests);
  });
  return () => turnTo(0);
}

function query() {
  const [state, search] = [byId("state").value, byId("search").value.trim()];
  const filter = state === "at risk" ? { at_risk: true } : state && { state };
  return { ...filter, ...(search && { search }), sort, order };
}

/** Rising, then falling, then by age again. */
function sortBy(column) {
  if (sort !== column) [sort, order] = [column, "asc"];
  else [sort, order] = order === "asc" ? [column, "desc"] : ["created", "asc"];
  restart();
}

function drawRequests(requests) {
  if (!requests.length) return render(byId("requests"), hint(query().search ? "None in this state matches." : "None."));
  const columns = Object.entries(COLUMNS).filter(([name]) =>
    name !== "tenant" || sort === name || requests.some((view) => view.tenant));
  const headings = columns.map(([name, [text]]) => button(name, text, () => sortBy(name), { class: "sort" }));
  const rows = requests.map((view) => columns.map(([, [, cell]]) => cell(view)));
  const list = table(headings, rows, requests.map(({ id }) => id));
  list.querySelector(`th:has([data-key=${sort}])`)?.setAttribute("aria-sort", order === "asc" ? "ascending" : "descending");
  render(byId("requests"), list);
}

const restart = pagedRequests("range", 1500, query, drawRequests);
let typing;
byId("state").onchange = restart;
byId("search").oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(restart, TYPING_MS);
};

export function instanceText({ id, role, pid }) {
  if (pid === null) return `${id} (not running)`;
  return role === "standby" ? `${id} (spare)` : id;
}

export function drawServers() {
  const { servers } = known.topology;
  const on = Map.groupBy(known.instances, (instance) => instance.server);
  const rows = servers.map((server) => [
    linkTo(["server", server.name]), server.switch, statusTags(server),
    [gauge(server.booked_mhz, server.mhz, `MHz booked on ${server.name}`), ` ${server.booked_mhz}/${server.mhz}`],
    some((on.get(server.name) ?? []).map(instanceText), 12) || "none",
  ]);
  const headings = ["Server", "Switch", "Status", "MHz booked", "Instances"];
  render(byId("servers"), rows.length ? table(headings, rows, servers.map(({ name }) => name)) : hint("None."));
}
