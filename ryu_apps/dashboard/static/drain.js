// Draining a link, a switch or a server, after a look at what that would do; and reopening it.

import { call, now, pathOf } from "./api.js";
import { byId, hint, html, note, render } from "./dom.js";
import { clock, number } from "./format.js";
import { refreshNow } from "./known.js";
import { Limit } from "./more.js";
import { routeText } from "./names.js";
import { clearNotice, failureText, tell } from "./notice.js";
import { titleOf } from "./selection.js";
import { plain } from "./wording.js";

const [dialog, confirmation, result] = [byId("drain"), byId("drain-confirm"), byId("drain-result")];
let turn = 0;

/** The requests and the instances that are `moved` or `stuck`, wherever this kind of reply has them. */
const those = (view, fate) => [view, view.instances, view.reservations].flatMap((part) => part?.[fate] ?? []);

function fateText({ reason, server, to, links, faults = [] }) {
  if (reason) return plain(reason.message);
  if (to) return `${server} → ${to}`;
  return [routeText(links), ...faults.map(({ message }) => `fault: ${plain(message)}`)].join("; ");
}

function summary(view) {
  const stuck = those(view, "stuck").length;
  if (!stuck) return ["good", "It is drained."];
  return ["warning", `It takes nothing new, but is not empty: ${number(stuck)} could not move, and would be cut if it went out of service.`];
}

function showOutcome(view) {
  const limit = new Limit(50, draw);
  const list = (title, items, tone) => items.length > 0 && [
    html("h3", { class: tone }, `${title} (${number(items.length)})`),
    html("ul", { class: "rows" }, limit.of(items).map((one) => html("li", {}, html("span", {}, html("b", {}, one.id), ` ${fateText(one)}`)))),
    limit.button(title, items.length),
  ];

  function draw() {
    const [moved, stuck, dry] = [those(view, "moved"), those(view, "stuck"), view.dry_run];
    render(result,
      dry ? html("p", {}, "Nothing has changed yet. Once drained, it takes nothing new until it is reopened.") : note(...summary(view)),
      list(dry ? "Would stay on it" : "Still on it", stuck, "fault"),
      list(dry ? "Would move" : "Moved", moved, ""),
      !moved.length && !stuck.length && hint("Nothing is on it."));
  }
  draw();
}

export function drain(subject) {
  const mine = ++turn;
  async function run(dry) {
    confirmation.hidden = true;
    byId("drain-close").focus();
    render(byId("drain-close"), dry ? "Cancel" : "Close");
    render(result, hint(dry ? "Finding what would move…" : "Draining…"));
    const view = await call(`${pathOf(...subject)}/drain?dry_run=${dry}`, "POST").catch((failure) => failure);
    const [failed, isOpen] = [view instanceof Error, mine === turn && dialog.open];
    if (!dry) refreshNow();
    if (isOpen && failed) {
      render(result, note("bad", dry ? view.message : failureText(view, "drain it")));
    } else if (isOpen) {
      confirmation.hidden = !dry;
      showOutcome(view);
    } else if (!dry) {
      tell(subject, ...(failed ? ["bad", failureText(view, "drain it")] : summary(view)));
    }
  }
  clearNotice();
  render(byId("drain-title"), `Drain ${titleOf(...subject).replace(/^./, (first) => first.toLowerCase())}`);
  confirmation.onclick = () => run(false);
  dialog.showModal();
  run(true);
}

export async function reopen(subject) {
  clearNotice();
  byId("selection").focus({ preventScroll: true }); // the button is about to go
  try {
    await call(`${pathOf(...subject)}/drain`, "DELETE");
    tell(subject, "good", `Reopened at ${clock(now())}.`);
  } catch (failure) {
    tell(subject, "bad", failureText(failure, "reopen it"));
  }
  refreshNow();
}

byId("drain-close").onclick = () => dialog.close();
