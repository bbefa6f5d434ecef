// The form for a new request.

import { call } from "./api.js";
import { byId, clock, html, render } from "./dom.js";
import { blame, clearFaults, fieldsOf, read, say } from "./fields.js";
import { routeText } from "./names.js";

const form = byId("request");

export function offerHosts(hosts) {
  render(byId("hosts"), hosts.map(({ name, ip }) => html("option", { value: name }, ip)));
}

/** Who gives way to a request, as a sentence. */
export function preemptionText({ preempts }) {
  if (!preempts) return "";
  const { moved, degraded, others } = preempts;
  const effects = [moved.length && `moves ${moved.join(", ")}`, degraded.length && `degrades ${degraded.join(", ")}`,
    others && `displaces ${others} of other tenants`];
  return ` It ${effects.filter(Boolean).join(" and ")}.`;
}

/** `preview` gets a dry run that fits, or null once it is outdated. `admitted` gets an id. */
export function watchForm(preview, admitted) {
  let edits = 0;
  let busy = false;
  form.oninput = () => {
    edits++;
    clearFaults(form);
    preview(null);
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (busy) return;
    form.oninput();
    const [dry, asked] = [event.submitter.value === "preview", edits];
    busy = true;
    say(form, "", "Deciding…");
    try {
      const view = await call(`v1/requests?dry_run=${dry}`, "POST", read(fieldsOf(form)));
      if (dry && asked !== edits) return;
      const fate = view.starts_at ? `scheduled for ${clock(view.starts_at)}` : "admitted";
      if (view.reason) {
        say(form, "bad", `${dry ? "Would be rejected" : "Rejected"} (${view.reason.code}): ${view.reason.message}`);
      } else if (dry) {
        say(form, "good", `Would be ${fate}: ${routeText(view.links)}, ${view.delay_ms} ms.${preemptionText(view)} Nothing is booked.`);
        preview(view);
      } else {
        say(form, "good", `${view.id} is ${fate}.${preemptionText(view)}`);
        admitted(view.id);
      }
    } catch (failure) {
      blame(form, failure);
    } finally {
      busy = false;
    }
  };
}
