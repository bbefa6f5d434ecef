// Building and updating elements. Strings only ever become text nodes, never markup.

export const byId = (id) => document.getElementById(id);

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element[name] = value;
    else if (value !== undefined) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Give `parent` these children. Nodes are reused, so focus, scroll and selected text survive. */
export function render(parent, ...children) {
  patch(parent, fill(document.createDocumentFragment(), {}, children));
}

const keyOf = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

function patch(parent, wanted) {
  const spare = Map.groupBy(parent.childNodes, keyOf);
  const nodes = [...wanted.childNodes].map((node) => {
    const old = spare.get(keyOf(node))?.shift();
    if (old && !old.isEqualNode(node)) update(old, node);
    return old ?? node;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function update(old, node) {
  if (node.nodeType === Node.TEXT_NODE) {
    old.textContent = node.textContent;
    return;
  }
  for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of node.attributes) old.setAttribute(name, value);
  patch(old, node);
}

/** A table. Rows that hold buttons need a `keys` entry, so focus never slides to another row. */
export function table(headings, rows, keys = []) {
  const head = html("tr", {}, headings.map((text) => html("th", { scope: "col" }, text)));
  const body = rows.map((cells, i) =>
    html("tr", { "data-key": keys[i] ?? "" }, cells.map((cell) => html("td", {}, cell))));
  return html("table", {}, html("thead", {}, head), html("tbody", {}, body));
}

/** A button. It may outlive the drawing that made it, so its `key` must say all that it does. */
export const button = (key, text, onclick, attributes = {}) =>
  html("button", { type: "button", "data-key": key, onclick, ...attributes }, text);

/** Terms and their values, less those that have none. */
export const facts = (all) => html("dl", {}, Object.entries(all).map(([term, value]) =>
  present([value]).length > 0 && [html("dt", { "data-key": term }, term), html("dd", { "data-key": term }, value)]));

export const tag = (tone, text) => html("span", { class: `tag ${tone}` }, text);

export const hint = (...content) => html("p", { class: "hint" }, content);

export const note = (tone, ...content) => html("p", { class: `note ${tone}` }, content);

export const gauge = (value, max, label) => html("meter", { value, max, "aria-label": label });

/** A gauge of what is booked, which changes colour as room runs out. */
export const bookedGauge = (value, max, label) =>
  html("meter", { value, max, low: 0.5 * max, high: 0.85 * max, optimum: 0, "aria-label": label });

/** Items with commas between them. */
export const listed = (items) => items.map((item, i) => [i > 0 && ", ", item]);
