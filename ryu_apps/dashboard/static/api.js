// Calls to the controller.

const TOKEN = "sluice-token";
const READ_MS = 8000;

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
export const requestPath = (id) => `v1/requests/${encodeURIComponent(id)}`;
export const readTables = (name) => call(`v1/switches/${encodeURIComponent(name)}/flows`);

/** The reply's body. A rejection or a standby's health is an answer, not a `Failure`. */
export async function call(path, method = "GET", body = undefined) {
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
  if (answer.error) throw new Failure(response.status, answer);
  return answer;
}
