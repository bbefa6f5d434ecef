// The requests that have a start or an end ahead, on a timeline.

import { now } from "./api.js";
import { asked, byId, clock, hint, html, render, svg, tag } from "./dom.js";
import { known } from "./known.js";
import { pagedRequests } from "./lists.js";
import { linkTo } from "./selection.js";

/** Where now and the latest time are, in percent. What has started, or never ends, runs past them. */
const [NOW, LAST] = [6, 94];
const MOST_AT_RISK = 5;

function draw(page) {
  // Those at risk lead every page, or a crowd of others could hide them.
  const atRisk = known.atRisk?.requests.filter(({ id }) => !page.some((view) => view.id === id)) ?? [];
  const views = [...atRisk.slice(0, MOST_AT_RISK), ...page];
  if (!views.length) return render(byId("calendar"), hint("No request has a start or an end ahead."));
  const start = now();
  const times = views.flatMap((view) => [view.starts_at, view.expires_at, view.booked_until]).filter(Boolean);
  const span = Math.max(60, Math.max(...times) - start);
  const x = (time) => Math.max(0, NOW + ((LAST - NOW) * (time - start)) / span);
  const bar = (from, to, kind) =>
    svg("rect", { class: kind, x: `${from}%`, width: `${Math.max(0.6, to - from)}%`, y: 6, height: 14, rx: 3 });
  const mark = () => svg("line", { class: "now", x1: `${NOW}%`, x2: `${NOW}%`, y1: 0, y2: "100%" });

  const rows = views.map(({ id, state, at_risk, starts_at, expires_at, booked_until, request }) => {
    const [from, to] = [starts_at ? x(starts_at) : 0, expires_at ? x(expires_at) : 100];
    const words = `${asked(request, " Mbit/s")}, ${starts_at ? `from ${clock(starts_at)}` : state}`
      + `${expires_at ? ` until ${clock(expires_at)}` : ", with no end"}`
      + `${booked_until ? `, booked only until ${clock(booked_until)}` : ""}`;
    return html("li", { "data-key": id },
      html("span", {}, linkTo(["request", id]), at_risk && [" ", tag("warning", "at risk")]),
      svg("svg", { role: "img", "aria-label": words }, svg("title", {}, words),
        bar(from, to, at_risk ? "risk" : state), booked_until && bar(x(booked_until), to, "risk"), mark()));
  });
  const label = (time, anchor, text) => svg("text", {
    x: `${anchor === "end" ? LAST : x(time)}%`, y: 14, "text-anchor": anchor, class: text ? "today" : anchor,
  }, text ?? clock(time).slice(0, span > 600 ? -3 : undefined));
  render(byId("calendar"), html("ul", { class: "timeline" },
    html("li", {}, html("span"), svg("svg", {},
      label(start, "middle", "now"), label(start + span / 2, "middle"), label(start + span, "end"))),
    rows));
}

pagedRequests("calendar-range", 3000, () => ({ timed: true, sort: "start" }), draw);
