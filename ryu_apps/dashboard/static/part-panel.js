// What the panels of a switch, a link, a server and a host have in common.

import { button, hint, html, note } from "./dom.js";
import { drain, reopen } from "./drain.js";
import { Feed } from "./events.js";
import { showInList } from "./filters.js";
import { known, mayDrain } from "./known.js";
import { hashOf, subjectOf } from "./selection.js";
import { drainText, statusTags } from "./states.js";
import { isDrained, remainsOn } from "./topology.js";
import { worded } from "./wording.js";

/** The controller goes through all its events to find a part's, so it is asked less often. */
const EVENTS_MS = 4000;

/** The ways in which an event names a part that has failed or is drained. A switch fails with its links. */
function mentions([kind, ...names]) {
  const name = names.toSorted().join(" - ");
  if (kind === "link") return [`link ${name} `];
  return [`${kind} ${name} `, `${name} is `, ...(kind === "switch" ? [`link ${name} - `] : [])];
}

/** A button that lists the requests that have booked a part. */
export function listButton([, ...names], text) {
  const on = names.join("/");
  return button(`list ${on}`, text, () => showInList({ on }), { class: "link" });
}

/** A subclass has `read`, for what the topology lacks, and `describe`. */
export class PartPanel {
  #feed;
  #fedAt = -Infinity;

  constructor(subject) {
    [this.subject, this.hash] = [subject, hashOf(...subject)];
    this.#feed = new Feed(mentions(subject));
  }

  get part() {
    return known.parts.find(({ hash }) => hash === this.hash);
  }

  async load() {
    if (!this.part) return;
    await this.read?.(this.part);
    if (this.#feed.isBehind || performance.now() - this.#fedAt > EVENTS_MS) {
      await this.#feed.load();
      this.#fedAt = performance.now();
    }
  }

  #drainButton({ closed, subject, hash }) {
    if (closed === undefined || !mayDrain()) return null;
    return closed ? button(`reopen ${hash}`, "Reopen", () => reopen(subject)) : button(`drain ${hash}`, "Drain…", () => drain(subject));
  }

  draw() {
    const { part, subject, hash } = this;
    const notes = (known.findings ?? [])
      .filter((finding) => finding.subject && hashOf(...subjectOf(finding)) === hash)
      .map(({ message }) => note("warning", worded(message)));
    if (!part) return [hint(`The controller has found no such ${subject[0]}.`), notes];
    const events = !this.#feed.isEmpty && [html("h3", {}, "What happened, and to whom"), html("div", { id: "hit", "data-key": "hit" }, this.#feed.draw())];
    const failed = part.status !== "up";
    return [
      html("div", { class: "bar", "data-key": "state" }, html("span", {}, statusTags(part)), this.#drainButton(part)),
      isDrained(part) && remainsOn(part) && note("warning", `${drainText(part)}. `, listButton(subject, "List its requests")),
      notes,
      failed && events,
      this.describe(part),
      !failed && events,
    ];
  }
}
