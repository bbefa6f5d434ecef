// Calls to the controller.

const TOKEN = "sluice-token";
/** How long to wait for an answer. A write may wait for a solver, and giving up does not undo it. */
const [READ_MS, WRITE_MS] = [8000, 120000];
/** For how long a call that gets 429 is made again. */
const PATIENCE_MS = 30000;

/** A call that failed. `status` is 0 if nothing answered. */
export class Failure extends Error {
  constructor(status, body) {
    super(body.error);
    this.status = status;
    this.problems = body.problems ?? [];
  }

  /** Whether a write may have taken effect all the same. */
  get inDoubt() {
    return this.status === 0 || this.status >= 500;
  }
}

export const setToken = (token) => sessionStorage.setItem(TOKEN, token);
export const dropToken = () => sessionStorage.removeItem(TOKEN);
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

const COLLECTIONS = { request: "requests", switch: "switches", link: "links", server: "servers" };
export const pathOf = (kind, ...names) => ["v1", COLLECTIONS[kind], ...names.map(encodeURIComponent)].join("/");
export const readTables = (name) => call(`${pathOf("switch", name)}/flows`);
export const listRequests = (query) => call(`v1/requests?${new URLSearchParams(query)}`);

let skew = 0;
/** The Unix time by the controller's clock, which is the one that starts and ends requests. */
export const now = () => (Date.now() + skew) / 1000;

/** The reads that are under way, and when the controller last answered any call. */
const reading = new Set();
let heardAt = 0;

/** For how long the controller has left reads unanswered, and said nothing else. */
export function silenceMs() {
  const [oldest] = reading;
  return oldest ? performance.now() - Math.max(heardAt, oldest.since) : 0;
}

/** When the tenant's `max_calls_per_s` allows another call. */
let allowedAt = 0;
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/**
 * The reply's body. A rejection or a standby's health is an answer, not a `Failure`.
 * A write's answer also says if it was `refused`, or has `created` something.
 */
export async function call(path, method = "GET", body = undefined) {
  const deadline = performance.now() + PATIENCE_MS;
  for (;;) {
    const wait = allowedAt - performance.now();
    // Reads hold back for longer, so that what the user does goes first.
    if (wait > 0 && wait < PATIENCE_MS) await pause(wait + (method === "GET" ? 250 + 1000 * Math.random() : 0));
    try {
      return await callOnce(path, method, body);
    } catch (failure) {
      if (failure.status !== 429 || allowedAt > deadline) throw failure;
    }
  }
}

async function callOnce(path, method, body) {
  const headers = { "Content-Type": "application/json" };
  if (hasToken()) headers.Authorization = `Bearer ${sessionStorage.getItem(TOKEN)}`;
  const signal = AbortSignal.timeout(method === "GET" ? READ_MS : WRITE_MS);
  const read = { since: performance.now() };
  if (method === "GET") reading.add(read);
  let response, answer;
  try {
    response = await fetch(path, { method, headers, signal, body: JSON.stringify(body) });
    answer = response.status === 204 ? {} : await response.json();
  } catch {
    throw new Failure(0, { error: "The controller is unreachable" });
  } finally {
    reading.delete(read);
  }
  heardAt = performance.now();
  const ahead = Date.parse(response.headers.get("Date")) - Date.now();
  skew = Math.abs(ahead) > READ_MS ? ahead : 0;
  if (response.status === 429) allowedAt = performance.now() + 1000 * (Number(response.headers.get("Retry-After")) || 1);
  if (answer.error) throw new Failure(response.status, answer);
  if (method === "GET") return answer;
  return { ...answer, refused: response.status === 409, created: response.status === 201 };
}
