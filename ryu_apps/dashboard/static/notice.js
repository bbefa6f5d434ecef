// The answer to something that the user did. It is shown with the request or the part that it is about.

import { button, byId, html, render } from "./dom.js";
import { hashOf, linkTo, selectedHash, titleOf } from "./selection.js";

/** Good news goes by itself, since things move on. Anything else waits to be read. */
const GOOD_NEWS_MS = 15000;
let fading;

export function clearNotice() {
  clearTimeout(fading);
  render(byId("notice"));
}

/** If the user has gone on to something else, the answer stands apart, under its subject's name. */
export function tell(subject, tone, ...content) {
  if (hashOf(...subject) === selectedHash()) {
    clearNotice();
    byId("notice").className = tone;
    render(byId("notice"), content);
    if (tone === "good") fading = setTimeout(clearNotice, GOOD_NEWS_MS);
    return;
  }
  const answer = html("li", { class: `note ${tone}` },
    html("span", {}, linkTo(subject, titleOf(...subject)), ": ", content),
    button("dismiss", "Dismiss", () => answer.remove()));
  byId("answers").append(answer);
  if (tone === "good") setTimeout(() => answer.remove(), GOOD_NEWS_MS);
}

/** Why a write failed. One that got no proper answer is not said to have failed. */
export function failureText(failure, verb) {
  if (failure.inDoubt) return `${failure.message}, so it is not known whether this was done.`;
  return `Could not ${verb}: ${failure.message}`;
}
