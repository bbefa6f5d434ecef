// Draining a link, a switch or a server, after a look at what that would do; and reopening it.

import { call, pathOf } from "./api.js";
import { byId, hint, html, number, render } from "./dom.js";
import { refreshNow } from "./known.js";
import { routeText } from "./names.js";
import { titleOf } from "./selection.js";

const MOST = 50;
const [dialog, confirmation] = [byId("drain"), byId("drain-confirm")];
let turn = 0;

/** The requests and the instances that moved or are stuck, wherever this kind of reply has them. */
function outcome(view, moves, stays) {
  const all = [view, view.instances, view.reservations].filter(Boolean);
  const moved = all.flatMap((part) => part.moved).map((one) => [one.id, one.to ? `${one.server} → ${one.to}` : routeText(one.links)]);
  const stuck = all.flatMap((part) => part.stuck).map((one) => [one.id, one.reason.message]);
  const list = (title, rows, tone) => rows.length > 0 && [
    html("h3", { class: tone }, `${title} (${number(rows.length)})`),
    html("ul", { class: "rows" }, rows.slice(0, MOST).map(([id, text]) => html("li", {}, html("span", {}, html("b", {}, id), ` ${text}`)))),
    rows.length > MOST && hint(`And ${number(rows.length - MOST)} more.`),
  ];
  return [list(stays, stuck, "fault"), list(moves, moved, ""), !moved.length && !stuck.length && hint("Nothing is on it.")];
}

export function drain(subject) {
  const mine = ++turn;
  async function run(dry) {
    confirmation.hidden = true;
    byId("drain-close").focus();
    render(byId("drain-close"), dry ? "Cancel" : "Close");
    render(byId("drain-result"), hint(dry ? "Finding what would move…" : "Draining…"));
    const view = await call(`${pathOf(...subject)}/drain?dry_run=${dry}`, "POST").catch((failure) => failure);
    if (!dry) refreshNow();
    if (mine !== turn) return;
    if (view instanceof Error) return render(byId("drain-result"), html("p", { class: "note bad" }, view.message));
    confirmation.hidden = !dry;
    render(byId("drain-result"), dry
      ? [html("p", {}, "Nothing has changed yet. Once drained, it takes nothing new until it is reopened."), outcome(view, "Would move", "Would stay on it")]
      : [html("p", { class: "note good" }, "It is drained."), outcome(view, "Moved", "Still on it")]);
  }
  render(byId("drain-title"), `Drain ${titleOf(...subject).replace(/^./, (first) => first.toLowerCase())}`);
  confirmation.onclick = () => run(false);
  dialog.showModal();
  run(true);
}

export async function reopen(subject) {
  const failure = await call(`${pathOf(...subject)}/drain`, "DELETE").then(() => null, (error) => error);
  render(byId("notice"), failure ? `Could not reopen it: ${failure.message}` : "It is open again.");
  byId("selection").focus(); // the button is about to go
  refreshNow();
}

byId("drain-close").onclick = () => dialog.close();
