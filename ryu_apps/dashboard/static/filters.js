// What the list of requests shows. It lives in the URL's query, so a reload or a link keeps it.

import { byId } from "./dom.js";

const STATES = {
  "in force": { in_force: true }, "at risk": { at_risk: true }, faulty: { faulty: true }, all: {},
  ...Object.fromEntries(["active", "scheduled", "degraded", "rejected", "released"].map((state) => [state, { state }])),
};
const SORTS = ["id", "source", "destination", "mbps", "priority", "tenant", "state"];

export function filters() {
  const given = new URLSearchParams(location.search);
  const search = (given.get("search") ?? "").slice(0, 256);
  // Whoever searches, and has chosen no state, wants the request wherever it is.
  const usual = search ? "all" : "in force";
  return {
    search,
    on: given.get("on") ?? "",
    state: Object.hasOwn(STATES, given.get("state")) ? given.get("state") : usual,
    sort: SORTS.includes(given.get("sort")) ? given.get("sort") : "created",
    order: given.get("order") === "desc" ? "desc" : "asc",
  };
}

/** The API's query for some filters. */
export const queryOf = ({ search, on, state, sort, order }) =>
  ({ ...STATES[state], ...(search && { search }), ...(on && { on }), sort, order });

/** Change some filters. An empty one is taken away. */
export function setFilters(changes) {
  const url = new URL(location);
  for (const [name, value] of Object.entries(changes)) {
    if (value) url.searchParams.set(name, value);
    else url.searchParams.delete(name);
  }
  history.replaceState(null, "", url);
  dispatchEvent(new Event("filterchange"));
}

/** List just these requests, and go to the list. */
export function showInList(wanted) {
  setFilters({ search: "", on: "", state: "", ...wanted });
  byId("list").focus({ preventScroll: true });
  byId("list").scrollIntoView({ block: "start" });
}
