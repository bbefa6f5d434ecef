// What an active request is measured to get, beside what it was promised.

import { call, pathOf } from "./api.js";
import { gauge, hint, html, table } from "./dom.js";
import { number, rough } from "./format.js";

// A switch updates its counters in steps, so a rate is taken over several readings.
const [WINDOW_S, LEAST_WINDOW_S, LONGEST_WINDOW_S] = [5, 0.9, 60];
const WAYS = ["forward", "reverse"];

/** Whether the meters have gone on counting from one reading to the next. */
function follows(earlier, later) {
  const counts = (reading) => WAYS.flatMap((way) => Object.values(reading[way] ?? {}));
  const [before, after] = [counts(earlier), counts(later)];
  const apart = later.steady_s - earlier.steady_s;
  return apart > 0 && apart < LONGEST_WINDOW_S && before.length === after.length && before.every((bytes, i) => bytes <= after[i]);
}

function promisedDelay({ request, worst_delay_ms, delay_ms }) {
  if (worst_delay_ms !== undefined) return `At most ${number(worst_delay_ms)} ms, queues included`;
  if (request.max_delay_ms) return `At most ${number(request.max_delay_ms)} ms, queues aside`;
  return `No bound. Its route takes ${number(delay_ms)} ms`;
}

/** Probes cannot tell less than a tenth of a millisecond. */
const probed = (ms) => (ms < 0.1 ? "under 0.1 ms" : `${ms.toFixed(1)} ms`);

const notMeasured = (why) => html("span", { class: "hint" }, `Not measured: ${why}`);

export class Promises {
  #readings = [];
  #trouble = null;

  async load(id) {
    try {
      const reading = await call(`${pathOf("request", id)}/measures`);
      const last = this.#readings.at(-1);
      this.#readings = last && follows(last, reading) ? [...this.#readings, reading] : [reading];
      while (this.#readings[1]?.steady_s < reading.steady_s - WINDOW_S) this.#readings.shift();
      this.#trouble = null;
    } catch (failure) {
      [this.#readings, this.#trouble] = [[], failure.message];
    }
  }

  #rate(name, way, promised, allowed = promised) {
    const [first, last] = [this.#readings[0], this.#readings.at(-1)];
    if (!last[way]) return [name, notMeasured(last.unmeasured.rate ?? "it has no meter yet"), number(promised), "", ""];
    const seconds = last.steady_s - first.steady_s;
    if (seconds < LEAST_WINDOW_S) return [name, "measuring…", number(promised), "", ""];
    const [passed, dropped] = ["passed_bytes", "dropped_bytes"].map((key) => ((last[way][key] - first[way][key]) * 8) / seconds / 1e6);
    return [name, rough(passed), number(promised), gauge(passed, allowed, `${name}: measured of allowed`), rough(dropped)];
  }

  #lossAndDelay(view) {
    const { loss, delay, unmeasured } = this.#readings.at(-1);
    const marked = (code, text) => html("span", { class: view.faults?.some((fault) => fault.code === code) ? "fault" : "" }, text);
    const lost = loss && marked("loss", loss.share ? `About ${rough(100 * loss.share)}%` : "None found; under 1% would not show");
    const took = delay && marked("delay", `Typically ${probed(delay.median_ms)}, at worst ${probed(delay.worst_ms)}`);
    return table(["", "Measured", "Promised"], [
      ["Loss", lost ?? notMeasured(unmeasured.loss), view.allowed_mbps === undefined ? "None, within its rate" : "None, within its floor"],
      ["Delay", took ?? notMeasured(unmeasured.delay), promisedDelay(view)],
    ]);
  }

  draw(view) {
    const title = html("h3", {}, "Promised and measured");
    if (!this.#readings.length) return [title, hint(`Nothing could be measured: ${this.#trouble}`)];
    const { request, phases, allowed_mbps } = view;
    const rates = [this.#rate("Forward", "forward", request.mbps ?? phases?.[0].mbps ?? 0, allowed_mbps)];
    if (request.reverse_mbps) rates.push(this.#rate("Reverse", "reverse", request.reverse_mbps));
    return [
      title,
      html("div", { id: "rates" }, table(["Mbit/s", "Measured", "Promised", "", "Dropped as excess"], rates)),
      allowed_mbps !== undefined && hint(`With what it borrows, it may send ${number(allowed_mbps)} Mbit/s at present.`),
      html("div", { id: "promises" }, this.#lossAndDelay(view)),
    ];
  }
}
