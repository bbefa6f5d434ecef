// Calls to the controller.

const TOKEN = "sluice-token";
const READ_MS = 8000;
/** For how long a call that gets 429 is made again. */
const PATIENCE_MS = 30000;

/** A call that failed. `status` is 0 if nothing answered. */
export class Failure extends Error {
  constructor(status, body) {
    super(body.error);
    this.status = status;
    this.problems = body.problems ?? [];
  }
}

export const setToken = (token) => sessionStorage.setItem(TOKEN, token);
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

const COLLECTIONS = { request: "requests", switch: "switches", link: "links", server: "servers" };
export const pathOf = (kind, ...names) => ["v1", COLLECTIONS[kind], ...names.map(encodeURIComponent)].join("/");
export const readTables = (name) => call(`${pathOf("switch", name)}/flows`);
export const listRequests = (query) => call(`v1/requests?${new URLSearchParams(query)}`);

let skew = 0;
/** The Unix time by the controller's clock, which is the one that starts and ends requests. */
export const now = () => (Date.now() + skew) / 1000;

/** When the tenant's `max_calls_per_s` allows another call. */
let allowedAt = 0;
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** The reply's body. A rejection or a standby's health is an answer, not a `Failure`. */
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
  // A write may wait for a solver, and giving up would not undo it.
  const signal = method === "GET" ? AbortSignal.timeout(READ_MS) : null;
  let response, answer;
  try {
    response = await fetch(path, { method, headers, signal, body: JSON.stringify(body) });
    answer = response.status === 204 ? {} : await response.json();
  } catch {
    throw new Failure(0, { error: "The controller is unreachable" });
  }
  const ahead = Date.parse(response.headers.get("Date")) - Date.now();
  skew = Math.abs(ahead) > READ_MS ? ahead : 0;
  if (response.status === 429) allowedAt = performance.now() + 1000 * (Number(response.headers.get("Retry-After")) || 1);
  if (answer.error) throw new Failure(response.status, answer);
  return response.status === 409 ? { ...answer, refused: true } : answer;
}
