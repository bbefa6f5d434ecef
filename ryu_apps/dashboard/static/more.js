// A list that shows its first items, and more on demand.

import { button, hint } from "./dom.js";
import { number } from "./format.js";
import { refreshNow } from "./known.js";

/** The most that the API lists in one answer. */
const MOST = 10000;
const GROWTH = 5;

export class Limit {
  constructor(first, redraw = () => refreshNow()) {
    [this.value, this.redraw] = [first, redraw];
  }

  of(items) {
    return items.slice(0, this.value);
  }

  /** The button that shows more of `total` items, if any are left out. */
  button(key, total, shown = this.value) {
    if (total <= shown) return null;
    if (this.value === MOST) return hint(`Only the first ${number(shown)} of ${number(total)} can be listed here.`);
    const grow = () => {
      this.value = Math.min(MOST, GROWTH * this.value);
      this.redraw();
    };
    return button(`more ${key}`, `Show more (${number(total - shown)})`, grow, { class: "link" });
  }
}
