// Changing a request, and releasing it.

import { call, pathOf } from "./api.js";
import { amendment } from "./changes.js";
import { byId, render } from "./dom.js";
import { fieldsOf, shownFields, termOf, valueOf, write } from "./fields.js";
import { refreshNow } from "./known.js";
import { clearNotice, failureText, tell } from "./notice.js";
import { offerButtons } from "./offers.js";
import { hashOf, selectedHash } from "./selection.js";
import { blame, clearFaults, consequences, isBusy, say, setBusy } from "./verdict.js";
import { worded } from "./wording.js";

const [dialog, form] = [byId("edit"), byId("amendment")];
/** The request as it was when the dialog was opened. Each opening has an object of its own. */
let editing = null;
/** Counts edits and questions, so that a check knows when it is outdated. */
let turn = 0;

/** Which fields apply to a request. Those that are not here apply to any. */
function applying({ request, group, starts_at, expires_at }) {
  const [transfer, plainUnicast] = [Boolean(request.megabytes), !group && !request.chain];
  return {
    mbps: !transfer, duration_s: !transfer, strict_delay: !transfer, endless: expires_at && !transfer,
    megabytes: transfer, deadline: transfer, destinations: group, reverse_mbps: !group, start_at: starts_at,
    protect: plainUnicast, protect_switches: plainUnicast, path: plainUnicast,
  };
}

function open(view) {
  // A duration counts from now, so the one that was asked for would mislead.
  const request = { ...view.request, duration_s: undefined };
  editing = { ...view, request };
  turn++;
  form.reset();
  setBusy(form, false);
  clearFaults(form);
  for (const field of fieldsOf(form)) write(field, termOf(request, field.name));
  for (const [name, applies] of Object.entries(applying(view))) form.elements[name].closest("label").hidden = !applies;
  render(byId("edit-title"), `Edit ${view.id}`);
  render(byId("counted-from"), view.starts_at ? "its start" : "now");
  dialog.showModal();
}

export async function edit(id) {
  const subject = ["request", id];
  clearNotice();
  try {
    const view = await call(pathOf(...subject));
    if (selectedHash() === hashOf(...subject) && !dialog.open) open(view);
  } catch (failure) {
    tell(subject, "bad", `Could not read ${id}: ${failure.message}`);
  }
}

/** The answer to the dialog's changes, or null if it has none. */
async function send({ id, request }, dry) {
  const path = pathOf("request", id);
  const values = new Map(shownFields(form).map((field) => [field.name, valueOf(field)]));
  const expiry = byId("endless").checked ? { duration_s: null } : {};
  const current = await call(path);
  const body = { ...amendment(values, request, current.request), ...expiry };
  return Object.keys(body).length ? call(`${path}?dry_run=${dry}`, "PATCH", body) : null;
}

/** The tone and the words of an answer. A request without room takes any change, and still has none. */
function outcome(answer, dry) {
  const why = answer.reason && worded(answer.reason.message);
  if (answer.refused) return ["bad", `Refused (${answer.reason.code}): `, why];
  if (answer.reason) {
    const trouble = answer.state === "degraded" ? "degraded" : "at risk";
    if (dry) return ["warning", `It would stay ${trouble}: `, why, ". The new terms would be noted, but no room is promised. Nothing has changed yet."];
    return ["warning", `The terms are changed, but it was still ${trouble}: `, why];
  }
  return ["good", dry ? `It would fit.${consequences(answer)} Nothing has changed yet.` : `Changed.${consequences(answer)}`];
}

function sayOutcome(answer, dry, isCurrent) {
  if (!answer) return say(form, "warning", "Nothing has been changed.");
  const start = answer.starts_at && (valueOf(form.elements.start_at) ?? null);
  say(form, ...outcome(answer, dry), isCurrent && offerButtons(form, "Save with", answer, start));
}

async function check(view) {
  const asked = turn;
  const answer = await send(view, true).catch((failure) => failure);
  if (asked !== turn) return;
  if (answer instanceof Error) blame(form, answer);
  else sayOutcome(answer, true, true);
}

/** By the time of the answer the dialog may be closed, or open on another request. */
async function save(view) {
  const [subject, asked] = [["request", view.id], turn];
  setBusy(form, true);
  const answer = await send(view, false).catch((failure) => failure);
  const isOpen = dialog.open && editing === view;
  if (isOpen) setBusy(form, false);
  refreshNow();
  if (answer instanceof Error) {
    if (!isOpen) tell(subject, "bad", failureText(answer, "change it"));
    else if (answer.inDoubt) say(form, "warning", failureText(answer));
    else blame(form, answer);
  } else if (isOpen && (!answer || answer.refused)) {
    sayOutcome(answer, false, asked === turn);
  } else if (answer) {
    if (isOpen) dialog.close();
    tell(subject, ...outcome(answer, false));
  }
}

export async function release(id) {
  if (!confirm(`Release ${id}? Its traffic will stop.`)) return;
  const subject = ["request", id];
  clearNotice();
  byId("selection").focus({ preventScroll: true }); // the button is about to go
  try {
    const { pending_switches: pending } = await call(pathOf(...subject), "DELETE");
    if (pending) tell(subject, "warning", `Released ${id}. Its rules leave ${pending.join(", ")} on reconnecting.`);
    else tell(subject, "good", `Released ${id}.`);
  } catch (failure) {
    tell(subject, "bad", failureText(failure, `release ${id}`));
  }
  refreshNow();
}

form.oninput = () => {
  turn++;
  clearFaults(form);
};
form.onsubmit = (event) => {
  event.preventDefault();
  if (isBusy(form)) return;
  form.oninput();
  say(form, "", "Deciding…");
  if (event.submitter.value === "preview") check(editing);
  else save(editing);
};
byId("edit-close").onclick = () => dialog.close();
