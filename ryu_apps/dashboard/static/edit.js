// Changing a request, and releasing it.

import { call, pathOf } from "./api.js";
import { byId, render } from "./dom.js";
import { blame, clearFaults, fieldsOf, read, say } from "./fields.js";
import { preemptionText } from "./form.js";
import { refreshNow } from "./known.js";

const [dialog, form] = [byId("edit"), byId("amendment")];

const tell = (text) => render(byId("notice"), text);

/** Only what the user has changed is sent, so another's change to the rest stands. */
function changes() {
  const changed = fieldsOf(form).filter((field) => field.value !== field.defaultValue);
  // A field that is emptied goes too: as no way back, or else to be refused.
  const emptied = changed.map(({ name }) => [name, name === "reverse_mbps" ? 0 : ""]);
  return { ...Object.fromEntries(emptied), ...read(changed), ...(byId("endless").checked && { duration_s: null }) };
}

export async function edit(id) {
  const path = pathOf("request", id);
  const view = await call(path).catch((failure) => tell(`Could not read ${id}: ${failure.message}`));
  if (!view) return;
  const { mbps, reverse_mbps, priority = 0, destinations } = view.request;
  const values = { mbps, reverse_mbps, priority, destinations: destinations.join(", ") };
  for (const field of fieldsOf(form)) field.defaultValue = values[field.name] ?? "";
  form.reset();
  clearFaults(form);
  const show = (field, shown) => (field.closest("label").hidden = !shown);
  show(form.elements.mbps, mbps);
  show(form.elements.destinations, view.group);
  show(form.elements.reverse_mbps, !view.group);
  show(byId("endless"), view.expires_at && mbps);
  render(byId("edit-title"), `Edit ${id}`);
  render(byId("counted-from"), view.starts_at ? "its start" : "now");
  form.onsubmit = async (event) => {
    event.preventDefault();
    clearFaults(form);
    const [dry, body] = [event.submitter.value === "preview", changes()];
    if (!Object.keys(body).length) return say(form, "warning", "Nothing has been changed.");
    say(form, "", "Deciding…");
    try {
      // A degraded request has a reason even when its change is made, so the status decides.
      const answer = await call(`${path}?dry_run=${dry}`, "PATCH", body);
      if (answer.refused) return say(form, "bad", `Refused (${answer.reason.code}): ${answer.reason.message}`);
      if (dry) return say(form, "good", `It would fit.${preemptionText(answer)} Nothing has changed yet.`);
      dialog.close();
      tell(`Changed.${preemptionText(answer)}`);
      refreshNow();
    } catch (failure) {
      blame(form, failure);
    }
  };
  dialog.showModal();
}

export async function release(id) {
  if (!confirm(`Release ${id}? Its traffic will stop.`)) return;
  tell(await call(pathOf("request", id), "DELETE").then(
    ({ pending_switches: pending }) =>
      `Released ${id}.${pending ? ` Its rules leave ${pending.join(", ")} on reconnecting.` : ""}`,
    (failure) => `Could not release ${id}: ${failure.message}`,
  ));
  byId("selection").focus(); // the button is about to go
  refreshNow();
}

form.oninput = () => clearFaults(form);
byId("edit-close").onclick = () => dialog.close();
