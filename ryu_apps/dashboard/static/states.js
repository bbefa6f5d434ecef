// How a request, a part or an instance stands, as tags and words.

import { html, tag } from "./dom.js";
import { percent } from "./format.js";
import { isTenant } from "./known.js";
import { isDrained, remainsOn } from "./topology.js";

const REQUEST_TONES = { active: "good", scheduled: "planned", degraded: "bad", rejected: "bad", released: "" };
const PART_TONES = { up: "good", down: "bad", unknown: "warning" };

/** It is green only if the request gets all that it was promised. */
export function stateTag({ state, at_risk, faults, finished }) {
  if (state === "degraded") return tag("bad", state);
  if (faults) return tag("bad", "fault");
  if (at_risk) return tag("warning", "at risk");
  return tag(REQUEST_TONES[state], finished ? "sent" : state);
}

/** How much a transfer has sent. Null for any other request. */
export function progress({ id, request, sent_megabytes }) {
  if (sent_megabytes === undefined) return null;
  const share = sent_megabytes / request.megabytes;
  return html("span", { class: "progress" },
    html("progress", { value: share, max: 1, "aria-label": `${id}: sent` }), ` ${percent(share)}`);
}

export function statusTags(part) {
  const status = tag(PART_TONES[part.status], part.status);
  if (!isDrained(part)) return status;
  const drained = tag("drained", part.closed ? "drained" : `drained with ${part.closedWith}`);
  if (remainsOn(part)) return [status, " ", drained, " ", tag("warning", "not empty")];
  return part.status === "up" ? drained : [status, " ", drained];
}

/** What a drain has left on a part. A tenant knows only of its own. */
export function drainText(part) {
  const remains = remainsOn(part);
  if (remains) return `It is drained, but traffic is still on it (${remains}), and would be cut if it went out of service`;
  return `It takes nothing new, and no traffic${isTenant() ? " of yours" : ""} is on it`;
}

export function instanceText({ id, role, pid }) {
  if (pid === null) return `${id} (not running)`;
  return role === "standby" ? `${id} (spare)` : id;
}
