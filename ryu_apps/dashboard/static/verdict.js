// What a form says of its answer: a verdict under it, or a fault under each field.

import { html, render } from "./dom.js";
import { fieldsOf, shownFields } from "./fields.js";
import { clock } from "./format.js";
import { plain, worded } from "./wording.js";

export function say(form, tone, ...content) {
  const verdict = form.querySelector("[role=status]");
  verdict.className = content.length ? `note ${tone}` : "";
  // Its buttons belong to this one answer, so none of an earlier one is reused.
  render(verdict);
  render(verdict, content);
  if (content.length) verdict.scrollIntoView({ block: "nearest" });
}

/** While a write is under way, the form takes no other. */
export const isBusy = (form) => form.ariaBusy === "true";

export function setBusy(form, busy) {
  form.ariaBusy = busy;
  for (const action of form.querySelectorAll("button[value]")) action.ariaDisabled = busy;
}

export function clearFaults(form) {
  for (const field of fieldsOf(form)) ["aria-invalid", "aria-errormessage"].forEach((name) => field.removeAttribute(name));
  for (const fault of form.querySelectorAll(".fault")) fault.remove();
  if (!isBusy(form)) say(form, "");
}

/** Put each problem under its field, and any that has no field under the form. */
export function blame(form, failure) {
  if (!failure.problems) throw failure;
  const others = failure.problems.length ? [] : [failure.message];
  failure.problems.forEach(({ field: path, message }, i) => {
    const bare = path.replace(/\[\d+\]/g, "");
    const field = shownFields(form).find(({ name }) => bare === name || bare.startsWith(`${name}.`));
    if (!field) return others.push(path ? `${path}: ${message}` : message);
    const id = `${form.getAttribute("id")}-fault-${i}`;
    field.setAttribute("aria-invalid", "true");
    field.setAttribute("aria-errormessage", id);
    field.closest("details")?.setAttribute("open", "");
    field.closest("label").append(html("small", { id, class: "fault", role: "alert" }, plain(message)));
  });
  say(form, "bad", ...others.map((message) => [worded(message), "\n"]));
  form.querySelector("[aria-invalid]")?.focus();
}

/** Who gives way to a request, and what else its owner should know, as sentences. */
export function consequences({ preempts, booked_until }) {
  const { moved = [], degraded = [], others } = preempts ?? {};
  const effects = [
    moved.length && `moves ${moved.join(", ")}`,
    degraded.length && `degrades ${degraded.join(", ")}`,
    others && `displaces ${others} of other tenants`,
  ].filter(Boolean);
  const displacing = effects.length ? ` It ${effects.join(" and ")}.` : "";
  return booked_until ? `${displacing} It has room only until ${clock(booked_until)}.` : displacing;
}
