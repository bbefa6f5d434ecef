// Reading and filling a form's fields. They bear the API's names, and the controller is their judge.

const split = (text, mark) => text.split(mark).map((word) => word.trim()).filter(Boolean);

function readLabels(text) {
  const pairs = split(text, /,(?=\s*[^\s=,]+=)/).map((pair) => pair.split("="));
  return Object.fromEntries(pairs.map(([name, ...value]) => [name.trim(), value.join("=").trim()]));
}

function writeTime(time) {
  const when = new Date(time * 1000);
  const local = new Date(when - when.getTimezoneOffset() * 60000).toISOString().slice(0, 19);
  return local.replace(/:00$/, "");
}

/** By `data-as`: how to read it, and how to write it. What cannot be read goes as typed, to be refused by name. */
const FORMS = {
  number: [(text) => (Number.isFinite(Number(text)) ? Number(text) : text), String],
  list: [(text) => split(text, ","), (items) => items.join(", ")],
  pairs: [(text) => split(text, ",").map((pair) => split(pair, "/")), (pairs) => pairs.map((pair) => pair.join("/")).join(", ")],
  labels: [readLabels, (labels) => Object.entries(labels).map((pair) => pair.join("=")).join(", ")],
  time: [(text) => Date.parse(text) / 1000 || text, writeTime],
};
const formOf = (field) => FORMS[field.dataset.as] ?? [String, String];

/** What was last written to each field. Its text may say less, as of a time's milliseconds. */
const written = new WeakMap();

export const fieldsOf = (form) => [...form.querySelectorAll("[name]:not([type=radio])")];
export const shownFields = (form) => fieldsOf(form).filter((field) => !field.closest("label").hidden);

/** Undefined if it is empty. */
export function valueOf(field) {
  if (field.type === "checkbox") return field.checked || undefined;
  // A date that is half filled in has no value, and must not pass for "now".
  if (field.validity.badInput) return "an unfinished date";
  const [text, last] = [field.value.trim(), written.get(field)];
  if (!text) return undefined;
  return last?.text === text ? last.value : formOf(field)[0](text);
}

export function write(field, value) {
  if (field.type === "checkbox") {
    field.checked = Boolean(value);
    return;
  }
  field.value = value === undefined ? "" : formOf(field)[1](value);
  written.set(field, { text: field.value.trim(), value });
}

/** What a request has for the field of some name. Its `protect` takes two boxes. */
export function termOf(request, name) {
  if (name === "protect_switches") return request.protect === "switches" || undefined;
  if (name === "protect") return Boolean(request.protect) || undefined;
  const [outer, inner] = name.split(".");
  return inner ? request[outer]?.[inner] : request[outer];
}

/** The body for some values, by the names of their fields. */
export function bodyOf(values) {
  const body = {};
  for (const [name, value] of values) {
    if (value === undefined) continue;
    const [outer, inner] = name.split(".");
    if (name === "protect_switches") body.protect = "switches";
    else body[outer] = inner ? { ...body[outer], [inner]: value } : value;
  }
  return body;
}
