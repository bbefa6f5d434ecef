// The list of requests. The controller searches, sorts and pages it.

import { button, byId, hint, html, render, table } from "./dom.js";
import { filters, queryOf, setFilters } from "./filters.js";
import { asked } from "./format.js";
import { isTenant } from "./known.js";
import { some } from "./names.js";
import { pagedRequests } from "./pager.js";
import { linkTo } from "./selection.js";
import { progress, stateTag } from "./states.js";
import { plain } from "./wording.js";

const TYPING_MS = 200;
const COLUMNS = {
  id: ["Id", (view) => linkTo(["request", view.id])],
  source: ["From", (view) => view.request.source],
  destination: ["To", (view) => some(view.request.destinations, 2)],
  mbps: ["Mbit/s", (view) => [asked(view.request), " ", progress(view)]],
  priority: ["Priority", (view) => view.request.priority ?? 0],
  tenant: ["Tenant", (view) => view.tenant],
  state: ["State", stateCell],
};
const [stateBox, searchBox] = [byId("state"), byId("search")];

function stateCell(view) {
  const troubles = view.reason ? [view.reason] : view.faults ?? [];
  const title = troubles.map(({ message }) => plain(message)).join("; ") || undefined;
  return html("span", { title }, stateTag(view), troubles.map(({ code }) => html("small", {}, ` ${code}`)));
}

/** Rising, then falling, then by age again. */
function sortBy(column) {
  const { sort, order } = filters();
  if (sort !== column) setFilters({ sort: column, order: "" });
  else if (order === "asc") setFilters({ order: "desc" });
  else setFilters({ sort: "", order: "" });
}

function nothingFound() {
  const { search, state } = filters();
  if (!search) return hint("None.");
  if (state === "all") return hint("No request matches.");
  return hint("None in this state matches. ", button("everywhere", "Search every state", () => setFilters({ state: "all" }), { class: "link" }));
}

function draw(requests) {
  if (!requests.length) return render(byId("requests"), nothingFound());
  const { sort, order } = filters();
  const hasTenants = sort === "tenant" || (!isTenant() && requests.some((view) => view.tenant));
  const columns = Object.entries(COLUMNS).filter(([name]) => name !== "tenant" || hasTenants);
  const headings = columns.map(([name, [text]]) => button(name, text, () => sortBy(name), { class: "sort" }));
  const rows = requests.map((view) => columns.map(([, [, cell]]) => cell(view)));
  const list = table(headings, rows, requests.map(({ id }) => id));
  list.querySelector(`th:has([data-key=${sort}])`)?.setAttribute("aria-sort", order === "asc" ? "ascending" : "descending");
  render(byId("requests"), list);
}

const restart = pagedRequests("range", 1500, () => queryOf(filters()), draw);
let [typing, shown] = [null, null];

function followFilters() {
  if (location.search === shown) return;
  shown = location.search;
  const { search, state, on } = filters();
  stateBox.value = state === "all" ? "" : state;
  if (!typing && searchBox.value.trim() !== search) searchBox.value = search;
  render(byId("scope"), on && [`Only those on ${on.replace("/", " – ")}. `,
    button("anywhere", "Show all", () => setFilters({ on: "" }), { class: "link" })]);
  restart();
}

stateBox.onchange = () => setFilters({ state: stateBox.value || "all" });
searchBox.oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(() => {
    typing = null;
    setFilters({ search: searchBox.value.trim() });
  }, TYPING_MS);
};
for (const change of ["filterchange", "popstate"]) addEventListener(change, followFilters);
followFilters();
