// Who is signed in. Signing out loads the page afresh, so nothing of theirs stays in it.

import { call, dropToken, hasToken, setToken } from "./api.js";
import { byId, render } from "./dom.js";
import { known, mayChange, refreshNow } from "./known.js";

const REVOKED = "sluice-revoked";
const ROLES = { writer: "Operator", reader: "Read-only" };
const login = byId("login");
let wasRevoked = sessionStorage.getItem(REVOKED) !== null;
sessionStorage.removeItem(REVOKED);

export async function readCaller() {
  known.caller = await call("v1/caller");
  const { role, tenant } = known.caller;
  login.hidden = true;
  document.body.dataset.role = role;
  byId("session").hidden = !hasToken();
  byId("new").hidden = !mayChange();
  render(byId("who"), ROLES[role] ?? `Tenant ${tenant}`);
}

/** The controller has refused the token, or wants one. Gives the words for that. */
export function askForToken() {
  if (known.caller) {
    if (hasToken()) sessionStorage.setItem(REVOKED, "");
    dropToken();
    location.reload();
  }
  if (login.hidden) {
    login.hidden = false;
    login.elements.token.focus();
  }
  if (hasToken()) return "The token is wrong";
  return wasRevoked ? "The token is no longer valid" : "This controller needs a token";
}

login.onsubmit = (event) => {
  event.preventDefault();
  setToken(login.elements.token.value.trim());
  wasRevoked = false;
  login.reset();
  refreshNow();
};
byId("sign-out").onclick = () => {
  dropToken();
  history.replaceState(null, "", location.pathname);
  location.reload();
};
