// The request form. Its fields bear the API's names, and the controller is their only judge.

import { byId, html, render } from "./dom.js";
import { call } from "./api.js";
import { routeText } from "./request.js";

const LISTS = ["destinations", "chain"];
const form = byId("request");
const fields = [...form.elements].filter((field) => field.name);

function read() {
  const request = {};
  for (const field of fields) {
    let value = field.type === "checkbox" ? field.checked : field.value.trim();
    if (!value) continue;
    if (LISTS.includes(field.name)) value = value.split(",").map((s) => s.trim()).filter(Boolean);
    // What is not a number goes as typed, to be refused by name.
    if ("number" in field.dataset && Number.isFinite(Number(value))) value = Number(value);
    const [outer, inner] = field.name.split(".");
    request[outer] = inner ? { ...request[outer], [inner]: value } : value;
  }
  return request;
}

function say(tone, text) {
  byId("verdict").className = tone;
  render(byId("verdict"), text);
}

function blame({ message, problems }) {
  const faults = problems.map((problem) => {
    const field = fields.find(({ name }) => name === problem.field.replace(/\[\d+\]$/, ""));
    field?.setAttribute("aria-invalid", "true");
    field?.setAttribute("aria-describedby", "verdict");
    field?.closest("details")?.setAttribute("open", "");
    const label = field?.labels[0].textContent.trim().split(/,|\n/)[0] ?? problem.field;
    return `${label}: ${problem.message}`;
  });
  say("bad", faults.join("\n") || message);
  form.querySelector("[aria-invalid]")?.focus();
}

export function offerHosts(hosts) {
  render(byId("hosts"), hosts.map(({ name, ip }) => html("option", { value: name }, ip)));
}

/** `preview` gets a dry run that fits, or null once it is outdated. `admitted` gets an id. */
export function watchForm(preview, admitted) {
  let edits = 0;
  let busy = false;
  form.oninput = () => {
    edits++;
    for (const field of fields) field.removeAttribute("aria-invalid");
    say("", "");
    preview(null);
  };
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (busy) return;
    form.oninput();
    const [dry, asked] = [event.submitter.value === "preview", edits];
    busy = true;
    say("", "Deciding…");
    try {
      const view = await call(`v1/requests?dry_run=${dry}`, "POST", read());
      if (dry && asked !== edits) return;
      if (view.reason) {
        say("bad", `${dry ? "Would be rejected" : "Rejected"} (${view.reason.code}): ${view.reason.message}`);
      } else if (dry) {
        say("good", `Would be admitted: ${routeText(view.links)}, ${view.delay_ms} ms. Nothing is booked.`);
        preview(view);
      } else {
        say("good", `Admitted as ${view.id}.`);
        admitted(view.id);
      }
    } catch (failure) {
      if (!failure.problems) throw failure;
      blame(failure);
    } finally {
      busy = false;
    }
  };
}
