// The selection lives in the URL's hash, such as #link/s1/s2, so selecting is following a link.

import { html } from "./dom.js";

const ARITY = new Map([["request", 1], ["switch", 1], ["host", 1], ["server", 1], ["link", 2]]);

export const hashOf = (kind, ...names) => `#${[kind, ...names.toSorted().map(encodeURIComponent)].join("/")}`;
export const titleOf = (kind, ...names) => `${kind[0].toUpperCase()}${kind.slice(1)} ${names.toSorted().join(" – ")}`;

/** The kind and the names of what is selected; null for nothing, or for a hash that makes no sense. */
export function selected() {
  try {
    const [kind, ...names] = location.hash.slice(1).split("/").map(decodeURIComponent);
    return ARITY.get(kind) === names.length && names.every(Boolean) ? [kind, ...names] : null;
  } catch {
    return null;
  }
}

export const selectedHash = () => (selected() ? hashOf(...selected()) : null);

/** Select by a hash, or with none clear the selection. A bare "#" would scroll the page. */
export function select(hash) {
  if (hash === selectedHash()) return;
  history.pushState(null, "", hash ?? location.pathname + location.search);
  dispatchEvent(new Event("hashchange"));
}

export function linkTo(subject, ...content) {
  const href = hashOf(...subject);
  return html("a", { href, "data-key": href, "aria-current": href === selectedHash() || undefined },
    content.length ? content : subject.slice(1).join(" – "));
}

export const listed = (items) => items.map((item, i) => [i > 0 && ", ", item]);
export const linksTo = (kind, names) => listed(names.map((name) => linkTo([kind, name])));

/** Every switch, link, host and server, each with its `subject` and its `status`. */
export const partsOf = ({ switches, links, hosts, servers }) => [
  ...switches.map((s) => ({ ...s, subject: ["switch", s.name] })),
  ...links.map((link) => ({ ...link, subject: ["link", link.a, link.b] })),
  ...servers.map((server) => ({ ...server, subject: ["server", server.name] })),
  ...hosts.map((host) => ({ ...host, status: host.up ? "up" : "down", subject: ["host", host.name] })),
].map((part) => ({ ...part, hash: hashOf(...part.subject) }));
