// The form for a new request.

import { Failure, call } from "./api.js";
import { byId, html, render } from "./dom.js";
import { bodyOf, fieldsOf, shownFields, termOf, valueOf, write } from "./fields.js";
import { ZONE, clock, number } from "./format.js";
import { refreshNow } from "./known.js";
import { routeText } from "./names.js";
import { tell } from "./notice.js";
import { offerButtons } from "./offers.js";
import { hashOf, linkTo, select, selectedHash } from "./selection.js";
import { blame, clearFaults, consequences, isBusy, say, setBusy } from "./verdict.js";
import { worded } from "./wording.js";

const form = byId("request");
const KINDS = {
  steady: { about: "This rate is guaranteed, and is also the most that it may send.", needs: [] },
  floor: { about: "This rate is guaranteed, and it may borrow idle room up to its peak.", needs: ["peak_mbps"] },
  transfer: { about: "Enough is booked to finish in time. TCP needs about 3% as Reverse.", needs: ["megabytes", "deadline"] },
};
/** Counts edits and questions, so that a preview knows when it is outdated. */
let turn = 0;
/** The last submission for which the page chose an id: that `id`, its `terms`, and whether it was `answered`. */
let last = null;
let showPreview;

export function offerHosts(hosts) {
  render(byId("hosts"), hosts.map(({ name, ip }) => html("option", { value: name }, ip)));
}

function showKind() {
  const kind = form.elements.kind.value;
  for (const label of form.querySelectorAll("[data-for]")) label.hidden = !label.dataset.for.split(" ").includes(kind);
  render(byId("kind-hint"), KINDS[kind].about);
}

function outdate() {
  turn++;
  clearFaults(form);
  showPreview(null);
}

/** Without its own fields, the controller would take one kind of request for another. */
function readTerms() {
  const terms = bodyOf(shownFields(form).map((field) => [field.name, valueOf(field)]));
  const missing = KINDS[form.elements.kind.value].needs.filter((name) => !(name in terms));
  if (missing.length) throw new Failure(422, { problems: missing.map((field) => ({ field, message: "is required" })) });
  return terms;
}

/**
 * An id makes a second Submit harmless. It changes only with the terms, and only once the last
 * Submit has been answered, since until then that one may have been booked.
 */
function chooseId(terms) {
  const text = JSON.stringify(terms);
  if (!last || (last.answered && last.terms !== text)) {
    const random = [...crypto.getRandomValues(new Uint8Array(6))];
    last = { id: `r-${random.map((byte) => byte.toString(16).padStart(2, "0")).join("")}` };
  }
  Object.assign(last, { terms: text, answered: false });
  return last.id;
}

const fateOf = (view) => (view.starts_at ? `scheduled for ${clock(view.starts_at)}` : "admitted");

/** Offers are only for the terms that the form still has. */
function sayRejected(lead, view, isCurrent) {
  say(form, "bad", `${lead} (${view.reason.code}): `, worded(view.reason.message),
    isCurrent && offerButtons(form, "Book with", view, view.request.start_at));
}

async function preview(asked) {
  say(form, "", "Deciding…");
  const view = await call("v1/requests?dry_run=true", "POST", readTerms());
  if (asked !== turn) return;
  if (view.refused) return sayRejected("Would be rejected", view, true);
  if (!view.links) return say(form, "warning", `${view.id} is booked already, and is ${view.state}.`);
  say(form, view.warnings ? "warning" : "good",
    `Would be ${fateOf(view)}: ${routeText(view.links)}, ${number(view.delay_ms)} ms.${consequences(view)} Nothing is booked.`,
    view.warnings?.map((text) => ["\nNote: ", worded(forNewRequest(text)), "."]));
  showPreview(view);
}

/** A request that is only previewed has no panel, so advice must point at the form. */
const forNewRequest = (warning) => warning.replace(/with `sluice request set .* --reverse-mbps \S+`$/, "as Reverse");

async function submit(asked) {
  const [terms, selection] = [readTerms(), selectedHash()];
  const id = terms.id ?? chooseId(terms);
  setBusy(form, true);
  say(form, "", "Deciding…");
  const view = await call("v1/requests?dry_run=false", "POST", { ...terms, id }).finally(() => setBusy(form, false));
  const subject = ["request", view.id];
  if (!terms.id) last.answered = true;
  refreshNow();
  if (view.refused && !terms.id && view.reason.message.startsWith(`the id ${id} `)) {
    last = null;
    return say(form, "warning", "The earlier Submit was booked after all, as ", linkTo(subject),
      ". These new terms are not. Edit that request, or press Submit again for a second one.");
  }
  if (view.refused) return sayRejected("Rejected", view, asked === turn);
  const news = view.created
    ? `${view.id} is ${fateOf(view)}.${consequences(view)}`
    : `${view.id} is booked already, and is ${view.state}. Nothing was booked twice.`;
  const tone = view.reason ? "warning" : "good";
  if (selection === selectedHash()) {
    select(hashOf(...subject));
    tell(subject, tone, news);
  }
  say(form, tone, news);
}

async function onSubmit(event) {
  event.preventDefault();
  if (isBusy(form)) return;
  outdate();
  const [dry, asked] = [event.submitter.value === "preview", turn];
  try {
    await (dry ? preview(asked) : submit(asked));
  } catch (failure) {
    if (dry && asked !== turn) return;
    if (dry || !failure.inDoubt) return blame(form, failure);
    say(form, "warning", `${failure.message}, so it may or may not be booked. Press Submit again: it cannot be booked twice.`);
  }
}

/** Put a request's terms into the form, and preview them. */
export function tryAgain(request) {
  const steadyOrFloor = request.peak_mbps ? "floor" : "steady";
  form.elements.kind.value = request.megabytes ? "transfer" : steadyOrFloor;
  showKind();
  for (const field of fieldsOf(form)) write(field, termOf(request, field.name));
  const options = form.querySelector("details");
  options.open = fieldsOf(options).some((field) => valueOf(field) !== undefined);
  select(null);
  form.elements.source.focus();
  form.requestSubmit(form.querySelector("button[value=preview]"));
}

/** `onPreview` gets a dry run that fits, or null once it is outdated. */
export function watchForm(onPreview) {
  showPreview = onPreview;
  form.oninput = () => {
    showKind();
    outdate();
  };
  form.onsubmit = onSubmit;
  render(byId("zone"), `Times are in ${ZONE}.`);
  showKind();
}
