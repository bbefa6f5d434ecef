// What a rejection says would fit, as buttons that ask for just that.

import { now } from "./api.js";
import { button, html } from "./dom.js";
import { write } from "./fields.js";
import { clock, number } from "./format.js";

/** What starts now starts when the controller hears of it, which is a little later. */
const MARGIN_S = 10;

function lowerRate({ max_mbps, max_reverse_mbps }) {
  if (!max_reverse_mbps) return [`${number(max_mbps)} Mbit/s`, () => ({ mbps: max_mbps })];
  return [`${number(max_mbps)} Mbit/s with ${number(max_reverse_mbps)} back`, () => ({ mbps: max_mbps, reverse_mbps: max_reverse_mbps })];
}

function earlierEnd({ latest_end_at: end }, start) {
  const duration = () => Math.floor(start ? end - start : end - now() - MARGIN_S);
  return duration() > 0 && [`an end by ${clock(end)}`, () => ({ duration_s: duration() })];
}

/** A transfer that starts now needs as much longer as the user takes to decide. */
function laterDeadline({ earliest_deadline: deadline }, start) {
  const offeredAt = now();
  const delay = () => (start > now() + MARGIN_S ? 0 : now() - offeredAt + MARGIN_S);
  return [`a deadline of about ${clock(deadline + delay())}`, () => ({ deadline: Math.ceil(deadline + delay()) })];
}

/** For each field of `would_fit`: its words, and a function that gives the terms to change. */
const OFFERS = {
  max_mbps: lowerRate,
  earliest_start_at: ({ earliest_start_at: start }) => [`a start at ${clock(start)}`, () => ({ start_at: start })],
  latest_end_at: earlierEnd,
  earliest_deadline: laterDeadline,
  max_burst_ms: ({ max_burst_ms: ms }) => [`a burst of ${number(ms)} ms`, () => ({ burst_ms: ms })],
  least_delay_ms: ({ least_delay_ms: ms }) => [`a max delay of ${number(ms)} ms`, () => ({ max_delay_ms: ms })],
};

/** Each button puts its offer into the form, and submits that. `start` is the request's, if it has one. */
export function offerButtons(form, verb, { would_fit: fit, request }, start) {
  if (!fit) return null;
  const fields = Object.keys(OFFERS).filter((field) => fit[field] && !fit.refused?.[field]);
  // A transfer has no rate or duration of its own to change.
  const usable = request.megabytes ? fields.filter((field) => field === "earliest_deadline") : fields;
  const take = (terms) => {
    for (const [name, value] of Object.entries(terms)) {
      write(form.elements[name], value);
      form.elements[name].closest("details")?.setAttribute("open", "");
    }
    if (terms.duration_s && form.elements.endless) form.elements.endless.checked = false;
    form.requestSubmit(form.querySelector("button[value=submit]"));
  };
  const offers = usable.map((field) => OFFERS[field](fit, start)).filter(Boolean);
  return html("span", { class: "offers" }, offers.map(([words, terms]) => button(words, `${verb} ${words}`, () => take(terms()))));
}
