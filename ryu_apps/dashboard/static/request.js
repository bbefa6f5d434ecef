// The panel of a selected request: how it stands, what it asked for and got, and its history.

import { call, pathOf } from "./api.js";
import { button, facts, hint, html, note } from "./dom.js";
import { edit, release } from "./edit.js";
import { eventList } from "./events.js";
import { clock, count, number, rough } from "./format.js";
import { tryAgain } from "./form.js";
import { mayChange } from "./known.js";
import { Promises } from "./promises.js";
import { progress, stateTag } from "./states.js";
import { askedFacts, givenFacts, instanceTable } from "./terms.js";
import { worded } from "./wording.js";

function unlessMissing(failure) {
  if (failure.status !== 404) throw failure;
  return null;
}

function transferFacts(view) {
  if (view.sent_megabytes === undefined) return null;
  const end = view.expected_end_at ? clock(view.expected_end_at) : "Not by its deadline, at present rates";
  return facts({
    Sent: [progress(view), `, ${rough(view.sent_megabytes)} of ${number(view.request.megabytes)} MB`],
    [view.finished ? "Finished" : "Expected end"]: end,
  });
}

export class RequestPanel {
  #promises = new Promises();
  #history;

  constructor([, id]) {
    this.id = id;
  }

  /** A request may outlast its history, and after a restart its history outlasts it. */
  async load() {
    const path = pathOf("request", this.id);
    const [view, history] = await Promise.all([path, `${path}/events`].map((one) => call(one).catch(unlessMissing)));
    if (view?.state === "active") await this.#promises.load(this.id);
    [this.route, this.#history] = [view, history];
  }

  #actions() {
    const { id, state } = this.route;
    if (state === "rejected") return button(`again ${id}`, "Try again", () => tryAgain(this.route.request));
    if (state === "released") return null;
    return [button(`edit ${id}`, "Edit", () => edit(id)), button(`release ${id}`, "Release", () => release(id))];
  }

  #describe(view) {
    const { state, reason, faults = [], warnings = [] } = view;
    // The reason says it already.
    const others = warnings.filter((text) => !text.startsWith("it is at risk"));
    return [
      html("div", { class: "bar", "data-key": "state" }, html("span", {}, stateTag(view)), mayChange() && this.#actions()),
      reason && note("bad", `${reason.code}: `, worded(reason.message)),
      faults.map(({ message }) => note("bad", "Fault: ", worded(message), ".")),
      others.map((text) => note("warning", worded(text))),
      transferFacts(view),
      state === "active" && this.#promises.draw(view),
      html("h3", {}, "Asked for"),
      askedFacts(view),
      !["rejected", "released"].includes(state) && [html("h3", {}, "Given"), !view.links && hint("It has no route."), givenFacts(view)],
      instanceTable(view),
    ];
  }

  #describeForgotten() {
    const state = this.#history.events.at(-1)?.kind === "rejected" ? "rejected" : "released";
    return [html("div", { class: "bar" }, html("span", {}, stateTag({ state }))), hint("Only its history is still kept.")];
  }

  draw() {
    if (!this.route && !this.#history) return hint(`There is no request ${this.id}, and no history of one.`);
    const { events = [], carried_bytes = 0 } = this.#history ?? {};
    return [
      this.route ? this.#describe(this.route) : this.#describeForgotten(),
      html("h3", {}, "History"),
      carried_bytes > 0 && hint(`It has carried ${count(carried_bytes, "byte")}.`),
      eventList(events, false),
    ];
  }
}
