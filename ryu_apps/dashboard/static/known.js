// What the page last read from the controller, and the loops that keep it current.

/** A source rests this many times as long as it took, to spare a busy controller. */
const REST = 4;
const HIDDEN_MS = 15000;
const wakers = { user: [], network: [] };

export const known = {
  health: null, topology: null, layout: null, instances: [],
  degraded: null, atRisk: null, findings: null,
  /** The token is a tenant's, so there is no doctor and no draining. */
  tenant: false,
  /** Why the controller cannot be read at all, and why each single source cannot. */
  outage: null, failures: new Map(),
};

/**
 * Repeat a step, one at a time, and give a function that brings the next one forward.
 * A `vital` one goes on slowly in a hidden tab, whose title must still be true.
 */
export function keepFresh(leastMs, step, { vital = false, always = false, on = ["user", "network"] } = {}) {
  let again, wake;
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
      if (again) continue;
      await new Promise((resolve) => {
        wake = resolve;
        setTimeout(resolve, Math.max(document.hidden ? HIDDEN_MS : leastMs, REST * (performance.now() - start)));
      });
    }
  });
  return hurry;
}

/** Read again, since the user has done something, or a part of the network has changed. */
export const refreshNow = (cause = "user") => wakers[cause].forEach((hurry) => hurry());
