// Building and updating elements. Strings only ever become text nodes, never markup.

export const byId = (id) => document.getElementById(id);

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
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

/** A button that runs one of the actions in main.js on `name`. */
export const action = (kind, name, text = name, attributes = {}) =>
  html("button", { class: "link", title: text, "data-action": kind, "data-name": name, ...attributes }, text);

export const hint = (text) => html("p", { class: "hint" }, text);

export const number = (value) =>
  value.toLocaleString("en", { maximumFractionDigits: value < 1 ? 3 : 1 });

export const count = (n, one, many = `${one}s`) => `${number(n)} ${n === 1 ? one : many}`;

export const gauge = (value, max, label) => html("meter", { value, max, "aria-label": label });
