// What is wrong, and what has happened lately. The badge and the tab's title sum it up.

import { button, byId, clock, count, hint, html, render, tag } from "./dom.js";
import { known } from "./known.js";
import { hashOf, linkTo, titleOf } from "./selection.js";

const STEP = 25;
const LIGHTS = { live: "🟢", warning: "🟠", bad: "🔴", stale: "⚪", checking: "⚪" };
const BAD_EVENTS = /_down$|^(degraded|preempted|at_risk|rejected|fault)$/;
const UNKNOWN = {
  switch: "It is not connected, and may still be forwarding",
  link: "One of its switches is not connected",
  server: "Its agent does not answer",
};
let most = STEP;

const subjectOf = ({ subject, request }) =>
  (request ? ["request", request] : subject && [subject.kind, ...subject.names]);

/** The gravest first. One that stands for others that are not listed has their `weight`. */
function problems() {
  const { health, parts, degraded, atRisk } = known;
  const findings = new Set(known.findings);
  const about = Map.groupBy(findings, (finding) => finding.subject && hashOf(...subjectOf(finding)));
  const item = (tone, label, text, subject, weight = 1) => ({ tone, label, text, subject, weight });

  // A finding about a part that has failed is the same problem, in the doctor's words.
  const failed = (status, tone) => parts.filter((part) => part.status === status).map(({ subject, hash }) => {
    const said = about.get(hash) ?? [];
    said.forEach((finding) => findings.delete(finding));
    const text = said.map(({ message }) => message).join(". ") || (status === "unknown" && UNKNOWN[subject[0]]);
    return item(tone, status, text, subject);
  });
  const requests = (page, tone, label) => {
    const more = page ? page.total - page.requests.length : 0;
    return [
      ...(page?.requests ?? []).map(({ id, reason }) => item(tone, label, reason?.message, ["request", id])),
      ...(more ? [item(tone, label, `${count(more, "more request")}, in the list below`, null, more)] : []),
    ];
  };
  return [
    ...(health.ready ? [] : [item("bad", "not ready", health.status)]),
    ...failed("down", "bad"),
    ...requests(degraded, "bad", "degraded"),
    ...failed("unknown", "warning"),
    ...requests(atRisk, "warning", "at risk"),
    ...health.stuck.map((work) => item("warning", "stuck", `Work has waited too long for: ${work.waiting_for}`)),
    ...[...findings].map((finding) => item("warning", "doctor", finding.message, subjectOf(finding))),
    ...parts.filter((part) => part.closed).map(({ subject }) => item("drained", "drained", "It takes nothing new", subject)),
    ...[...new Set(known.failures.values())].map((why) => item("warning", "not read", `Part of this page is out of date: ${why}`)),
  ];
}

function setStatus(tone, text) {
  document.body.dataset.status = tone;
  document.title = `${LIGHTS[tone]} ${text} · Sluice`;
  render(byId("status"), text);
}

export function drawAttention() {
  if (known.outage) return setStatus("stale", known.outage);
  if (!known.topology) return;
  const all = problems();
  const checked = known.findings && known.degraded && known.atRisk;
  const total = all.reduce((sum, { weight }) => sum + weight, 0);
  if (!known.health.ready) setStatus("bad", `Not ready: ${known.health.status}`);
  else if (total) setStatus(all[0].tone === "bad" ? "bad" : "warning", count(total, "problem"));
  else setStatus(...(checked ? ["live", "Live"] : ["checking", "Checking…"]));
  const rows = all.slice(0, most).map(({ tone, label, text, subject }) =>
    html("li", { "data-key": subject ? `${label} ${hashOf(...subject)}` : label }, tag(tone, label),
      html("span", {}, subject && [linkTo(subject, titleOf(...subject)), " "], text)));
  const showMore = () => {
    most += STEP;
    drawAttention();
  };
  render(byId("problems"), total ? html("ul", { class: "rows" }, rows) : hint(checked ? "Nothing is wrong." : "Checking…"),
    all.length > most && button("more", `Show more (${all.length - most})`, showMore, { class: "link" }));
}

/** Events, the latest first. */
export function eventList(events, linked = true) {
  const rows = events.toReversed().map((event) => {
    const subject = linked && subjectOf(event);
    return html("li", { "data-key": event.number, class: BAD_EVENTS.test(event.kind) ? "grave" : "" },
      html("time", {}, clock(event.time)),
      html("span", {}, subject ? linkTo(subject, event.message) : event.message));
  });
  return rows.length ? html("ul", { class: "rows events" }, rows) : hint("None.");
}
