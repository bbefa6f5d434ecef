// What the page last read from the controller, and the loops that keep it current.

/** A source rests this many times as long as it took, to spare a busy controller. */
const REST = 4;
/** One that the badge depends on rests no longer than this. */
const LONGEST_VITAL_REST_MS = 4000;
const HIDDEN_MS = 15000;
const wakers = { user: [], network: [] };

export const known = {
  health: null, topology: null, layout: null, instances: [],
  /** The first page of the requests in each kind of trouble. */
  troubled: null,
  findings: null,
  /** The token's `role`, and its `tenant`. */
  caller: null,
  /** Why the controller cannot be read at all, and why each single source cannot. */
  outage: null, failures: new Map(),
};

export const isTenant = () => known.caller?.role === "tenant";
export const mayChange = () => known.caller?.role !== "reader";
export const mayDrain = () => known.caller?.role === "writer";

/**
 * Repeat a step, one at a time, and give a function that brings the next one forward.
 * A `vital` one goes on slowly in a hidden tab, whose title must still be true.
 */
export function keepFresh(leastMs, step, { vital = false, always = false, on = ["user", "network"] } = {}) {
  let again, wake;
  let tookMs = 0;
  const hurry = () => {
    again = true;
    wake?.();
  };
  for (const cause of on) wakers[cause].push(hurry);
  queueMicrotask(async () => {
    for (;;) {
      again = false;
      const start = performance.now();
      if ((always || (known.topology && !known.outage)) && (vital || !document.hidden)) {
        try {
          await step();
          known.failures.delete(step);
        } catch (failure) {
          if (!failure.problems) reportError(failure);
          known.failures.set(step, failure.message);
        }
      }
      // One slow step may be a pause, and says nothing of how busy the controller is. Two in a row do.
      const tookBeforeMs = tookMs;
      tookMs = known.outage ? 0 : performance.now() - start;
      const restMs = Math.min(REST * Math.min(tookMs, tookBeforeMs), vital ? LONGEST_VITAL_REST_MS : Infinity);
      if (again) continue;
      await new Promise((resolve) => {
        wake = resolve;
        setTimeout(resolve, Math.max(document.hidden ? HIDDEN_MS : leastMs, restMs));
      });
    }
  });
  return hurry;
}

/** Read again, since the user has done something, or a part of the network has changed. */
export const refreshNow = (cause = "user") => wakers[cause].forEach((hurry) => hurry());
