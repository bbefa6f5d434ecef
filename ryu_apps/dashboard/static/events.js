// A list of events, which follows new ones and goes back to older ones on demand.

import { call } from "./api.js";
import { button, hint, html } from "./dom.js";
import { clock } from "./format.js";
import { refreshNow } from "./known.js";
import { linkTo, subjectOf } from "./selection.js";
import { plain, worded } from "./wording.js";

const [LATEST, OLDER, MOST] = [20, 200, 10000];
const GRAVE = /_down$|^(degraded|preempted|at_risk|rejected|fault)$/;

/** Events, the latest first. */
export function eventList(events, linked = true) {
  const rows = events.toReversed().map((event) => {
    const subject = linked && subjectOf(event);
    return html("li", { "data-key": event.number, class: GRAVE.test(event.kind) ? "grave" : "" },
      html("time", {}, clock(event.time)),
      html("span", {}, subject ? linkTo(subject, plain(event.message)) : worded(event.message)));
  });
  return rows.length ? html("ul", { class: "rows events" }, rows) : hint("None.");
}

export class Feed {
  #events = [];
  #hasOlder = false;
  /** How many to show. */
  #wanted = LATEST;
  #phrases;

  /** With `phrases`, it has only the events whose messages contain one of them. */
  constructor(phrases = []) {
    this.#phrases = phrases;
  }

  get isEmpty() {
    return !this.#events.length;
  }

  get isOpened() {
    return this.#wanted > LATEST;
  }

  /** Whether older events are wanted than it has read. */
  get isBehind() {
    return this.#hasOlder && this.#events.length < this.#wanted;
  }

  #page(query) {
    const parameters = new URLSearchParams(query);
    for (const phrase of this.#phrases) parameters.append("search", phrase);
    return call(`v1/events?${parameters}`);
  }

  async load() {
    const { events, more } = await this.#page({ limit: LATEST });
    // What is held stays only if the new page joins it, or there would be a gap that nobody sees.
    const joint = this.#events.findIndex(({ number, time }) => number === events[0]?.number && time === events[0].time);
    if (joint < 0) [this.#events, this.#hasOlder] = [events, more];
    else this.#events = [...this.#events.slice(0, joint), ...events];
    const lacking = this.#wanted - this.#events.length;
    if (lacking > 0 && this.#hasOlder) {
      const older = await this.#page({ before: this.#events[0].number, limit: Math.min(MOST, lacking) });
      [this.#events, this.#hasOlder] = [[...older.events, ...this.#events], older.more];
    } else if (lacking < 0) {
      [this.#events, this.#hasOlder] = [this.#events.slice(-lacking), true];
    }
  }

  /** A phrase must begin a word, or the events of s1 would include those of as1. */
  draw() {
    const fits = ({ message }) => this.#phrases.some((phrase) => ` ${message}`.includes(` ${phrase}`));
    const events = this.#phrases.length ? this.#events.filter(fits) : this.#events;
    const goBack = () => {
      this.#wanted += OLDER;
      refreshNow();
    };
    return [eventList(events), this.#hasOlder && button("older", "Older events", goBack, { class: "link" })];
  }
}
