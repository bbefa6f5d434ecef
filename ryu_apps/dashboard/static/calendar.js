// The requests that have a start or an end ahead, on a timeline that zooms.

import { now } from "./api.js";
import { byId, hint, html, render, svg } from "./dom.js";
import { asked, clock } from "./format.js";
import { known } from "./known.js";
import { pagedRequests } from "./pager.js";
import { linkTo } from "./selection.js";
import { progress, stateTag } from "./states.js";

/** Where the first and the last time in view are, in percent. Bars run on past them. */
const [FIRST, LAST] = [6, 94];
const MOST_AT_RISK = 5;
const [LEAST_SPAN_S, MOST_SPAN_S] = [60, 1e10];
const ZOOM = 3;
/** A time is left out of the first view if it is this many times further off than the typical one. */
const OUTLIER = 4;
let views = [];
/** The times in view, once the user has chosen them: `ahead` of now by so much, for a `span`. */
let chosen = null;

const waitsUntil = (...fields) =>
  views.flatMap((view) => fields.map((field) => view[field])).filter(Boolean).map((time) => time - now()).sort((a, b) => a - b);
const allWaits = () => waitsUntil("starts_at", "expires_at", "booked_until");
const spanning = (waits) => ({ ahead: 0, span: Math.max(LEAST_SPAN_S, ...waits) });

function inView() {
  if (chosen) return chosen;
  const starts = waitsUntil("starts_at");
  const telling = starts.length ? starts : allWaits();
  const typical = Math.max(LEAST_SPAN_S, telling[Math.floor((telling.length - 1) / 2)] ?? 0);
  return spanning(allWaits().filter((wait) => wait <= OUTLIER * typical));
}

/** The first start in view keeps its place, so zooming in leads to it. */
function zoomed(factor) {
  const { ahead, span } = inView();
  const pivot = waitsUntil("starts_at").find((wait) => wait >= ahead && wait <= ahead + span) ?? ahead;
  const next = Math.min(MOST_SPAN_S, Math.max(LEAST_SPAN_S, span * factor));
  return { ahead: Math.max(0, pivot - ((pivot - ahead) * next) / span), span: next };
}

function shifted(share) {
  const { ahead, span } = inView();
  return { ahead: Math.min(MOST_SPAN_S, Math.max(0, ahead + share * span)), span };
}

function describe({ state, starts_at, expires_at, booked_until, request }) {
  const from = starts_at ? `from ${clock(starts_at)}` : state;
  const until = expires_at ? ` until ${clock(expires_at)}` : ", with no end";
  return `${asked(request, " Mbit/s")}, ${from}${until}${booked_until ? `, booked only until ${clock(booked_until)}` : ""}`;
}

function toneOf({ state, at_risk, faults }) {
  if (state === "degraded" || faults) return "degraded";
  return at_risk ? "risk" : state;
}

function row(view, x) {
  const { id, starts_at, expires_at, booked_until } = view;
  const [from, to] = [starts_at ? x(starts_at) : -1, expires_at ? x(expires_at) : 101];
  const bar = (left, kind) => {
    const [start, end] = [Math.max(-1, left), Math.min(101, to)];
    return start <= end && svg("rect", { class: kind, x: `${start}%`, width: `${Math.max(0.6, end - start)}%`, y: 2, height: 12, rx: 3 });
  };
  const beyond = (text, at, anchor) => svg("text", { x: at, y: 12, "text-anchor": anchor }, text);
  const tone = toneOf(view);
  return html("li", { "data-key": id },
    html("span", {}, linkTo(["request", id]), tone !== view.state && [" ", stateTag(view)], " ", progress(view)),
    html("div", {},
      svg("svg", { "aria-hidden": "true" }, bar(from, tone), booked_until && bar(x(booked_until), "risk"),
        from > 100 && beyond("later ›", "100%", "end"), to < 0 && beyond("‹ earlier", "0", "start"),
        svg("line", { class: "now", x1: `${x(now())}%`, x2: `${x(now())}%`, y1: 0, y2: "100%" })),
      html("small", {}, describe(view))));
}

function draw() {
  byId("calendar-zoom").hidden = !views.length;
  if (!views.length) return render(byId("calendar"), hint("No request has a start or an end ahead."));
  const { ahead, span } = inView();
  const first = now() + ahead;
  const x = (time) => FIRST + ((LAST - FIRST) * (time - first)) / span;
  const label = (time, anchor) =>
    svg("text", { x: `${x(time)}%`, y: 12, "text-anchor": anchor, class: anchor }, span > 600 ? clock(time).slice(0, -3) : clock(time));
  const start = ahead ? label(first, "start") : svg("text", { x: `${FIRST}%`, y: 12, "text-anchor": "middle", class: "today" }, "now");
  render(byId("calendar"), html("ul", { class: "timeline" },
    html("li", {}, html("span"), svg("svg", {}, start, label(first + span / 2, "middle"), label(first + span, "end"))),
    views.map((view) => row(view, x))));
}

const MOVES = {
  earlier: () => shifted(-0.5), later: () => shifted(0.5),
  closer: () => zoomed(1 / ZOOM), wider: () => zoomed(ZOOM),
  soon: () => null, all: () => spanning(allWaits()),
};
for (const control of byId("calendar-zoom").children) {
  control.onclick = () => {
    chosen = MOVES[control.value]();
    draw();
  };
}

pagedRequests("calendar-range", 3000, () => ({ timed: true, sort: "start" }), (page) => {
  // Those at risk lead every page, or a crowd of others could hide them.
  const atRisk = known.troubled?.["at risk"].requests.filter(({ id }) => !page.some((view) => view.id === id)) ?? [];
  views = [...atRisk.slice(0, MOST_AT_RISK), ...page];
  draw();
});
