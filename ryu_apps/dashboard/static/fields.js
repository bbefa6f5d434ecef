// Reading a form, and marking its faults. Fields bear the API's names, and the controller is their only judge.

import { html, render } from "./dom.js";

const split = (text, mark) => text.split(mark).map((word) => word.trim()).filter(Boolean);

/** By `data-as`. What cannot be read goes as typed, to be refused by name. */
const READERS = {
  number: (text) => (Number.isFinite(Number(text)) ? Number(text) : text),
  list: (text) => split(text, ","),
  pairs: (text) => split(text, ",").map((pair) => split(pair, "/")),
  time: (text) => Date.parse(text) / 1000 || text,
};

export const fieldsOf = (form) => [...form.querySelectorAll("[name]")];

export function read(fields) {
  const body = {};
  for (const field of fields) {
    let value = field.type === "checkbox" ? field.checked : field.value.trim();
    // A date that is half filled in has no value, and must not pass for "now".
    if (field.validity.badInput) value = "an unfinished date";
    if (!value) continue;
    value = READERS[field.dataset.as]?.(value) ?? value;
    const [outer, inner] = field.name.split(".");
    body[outer] = inner ? { ...body[outer], [inner]: value } : value;
  }
  return body;
}

export function say(form, tone, text) {
  const verdict = form.querySelector("[role=status]");
  verdict.className = text ? `note ${tone}` : "";
  render(verdict, text);
}

export function clearFaults(form) {
  for (const field of fieldsOf(form)) ["aria-invalid", "aria-errormessage"].forEach((name) => field.removeAttribute(name));
  for (const fault of form.querySelectorAll(".fault")) fault.remove();
  say(form, "", "");
}

/** Put each problem under its field, and any that has no field under the form. */
export function blame(form, failure) {
  if (!failure.problems) throw failure;
  const others = failure.problems.length ? [] : [failure.message];
  failure.problems.forEach(({ field: path, message }, i) => {
    const field = fieldsOf(form).find(({ name }) => name === path.replace(/\[\d+\]/g, ""));
    if (!field) return others.push(path ? `${path}: ${message}` : message);
    const id = `${form.getAttribute("id")}-fault-${i}`;
    field.setAttribute("aria-invalid", "true");
    field.setAttribute("aria-errormessage", id);
    field.closest("details")?.setAttribute("open", "");
    field.closest("label").append(html("small", { id, class: "fault", role: "alert" }, message));
  });
  say(form, "bad", others.join("\n"));
  form.querySelector("[aria-invalid]")?.focus();
}
