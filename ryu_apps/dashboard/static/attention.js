// What is wrong. The badge and the tab's title sum it up.

import { silenceMs } from "./api.js";
import { button, byId, hint, html, render, tag } from "./dom.js";
import { showInList } from "./filters.js";
import { count } from "./format.js";
import { known } from "./known.js";
import { Limit } from "./more.js";
import { hashOf, linkTo, subjectOf, titleOf } from "./selection.js";
import { drainText } from "./states.js";
import { remainsOn } from "./topology.js";
import { worded } from "./wording.js";

const LIGHTS = { live: "🟢", warning: "🟠", bad: "🔴", stale: "⚪", checking: "⚪" };
/** Figures are no longer live once the controller has been silent for this long. */
const SILENCE_MS = 4000;
/** The doctor repeats these, which the requests themselves give with more to go on. */
const FAULT_CODES = ["delay", "loss", "unprotected", "unreached", "function", "not_apart"];
const UNKNOWN = {
  switch: "It is not connected, and may still be forwarding",
  link: "One of its switches is not connected",
  server: "Its agent does not answer",
};
const limit = new Limit(50, drawAttention);

/** One that stands for others that are not listed has their `weight`. */
const problem = (tone, label, text, subject, weight = 1) => ({ tone, label, text, subject, weight });

function troubledRequests(state, tone, label) {
  const { requests = [], total = 0 } = known.troubled?.[state] ?? {};
  const problems = requests.map(({ id, reason, faults }) => {
    const message = state === "faulty" ? faults?.map((fault) => fault.message).join("; ") : reason?.message;
    return problem(tone, label, worded(message ?? ""), ["request", id]);
  });
  const more = total - requests.length;
  if (!more) return problems;
  const open = button(`list ${state}`, count(more, "more request"), () => showInList({ state }), { class: "link" });
  return [...problems, problem(tone, label, open, null, more)];
}

function drained(part) {
  if (remainsOn(part)) return problem("warning", "not empty", drainText(part), part.subject);
  return problem("drained", "drained", drainText(part), part.subject);
}

/** Broken promises come first, and then the rest, the gravest first. */
function problems() {
  const { health, parts } = known;
  const findings = new Set(known.findings?.filter(({ code }) => !FAULT_CODES.includes(code)));
  const about = Map.groupBy(findings, (finding) => finding.subject && hashOf(...subjectOf(finding)));

  // A finding about a part that has failed is the same problem, in the doctor's words.
  const failed = (status, tone) => parts.filter((part) => part.status === status).map(({ subject, hash }) => {
    const said = about.get(hash) ?? [];
    said.forEach((finding) => findings.delete(finding));
    const otherwise = status === "unknown" ? UNKNOWN[subject[0]] : "";
    return problem(tone, status, worded(said.map(({ message }) => message).join(". ") || otherwise), subject);
  });
  const closed = parts.filter((part) => part.closed).map(drained);
  return [
    ...troubledRequests("faulty", "bad", "fault"),
    ...(health.ready ? [] : [problem("bad", "not ready", health.status)]),
    ...failed("down", "bad"),
    ...troubledRequests("degraded", "bad", "degraded"),
    ...failed("unknown", "warning"),
    ...troubledRequests("at risk", "warning", "at risk"),
    ...closed.filter(({ tone }) => tone === "warning"),
    ...health.stuck.map((work) => problem("warning", "stuck", `Work has waited too long for: ${work.waiting_for}`)),
    ...[...findings].map((finding) => problem("warning", "doctor", worded(finding.message), subjectOf(finding))),
    ...closed.filter(({ tone }) => tone === "drained"),
    ...[...new Set(known.failures.values())].map((why) => problem("warning", "not read", `Part of this page is out of date: ${why}`)),
  ];
}

function setStatus(tone, text) {
  document.body.dataset.status = tone;
  document.title = `${LIGHTS[tone]} ${text} · Sluice`;
  render(byId("status"), text);
}

export function drawAttention() {
  if (known.outage) return setStatus("stale", known.outage);
  if (silenceMs() > SILENCE_MS) return setStatus("stale", "Waiting for the controller…");
  if (!known.topology) return;
  const all = problems();
  const checked = known.findings && known.troubled;
  const total = all.reduce((sum, { weight }) => sum + weight, 0);
  if (!known.health.ready) setStatus("bad", `Not ready: ${known.health.status}`);
  else if (total) setStatus(all[0].tone === "bad" ? "bad" : "warning", count(total, "problem"));
  else if (checked) setStatus("live", "Live");
  else setStatus("checking", "Checking…");
  const rows = limit.of(all).map(({ tone, label, text, subject }) =>
    html("li", { "data-key": subject ? `${label} ${hashOf(...subject)}` : label }, tag(tone, label),
      html("span", {}, subject && [linkTo(subject, titleOf(...subject)), " "], text)));
  const calm = hint(checked ? "Nothing is wrong." : "Checking…");
  render(byId("problems"), total ? html("ul", { class: "rows" }, rows) : calm, limit.button("problems", all.length));
}
