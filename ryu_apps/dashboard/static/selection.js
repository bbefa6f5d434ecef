// The selection lives in the URL's hash, such as #link/s1/s2, so selecting is following a link.

import { html, listed } from "./dom.js";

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

export const linksTo = (kind, names) => listed(names.map((name) => linkTo([kind, name])));

/** What an event or a finding is about, if anything. */
export function subjectOf({ subject, request }) {
  if (request) return ["request", request];
  return subject && [subject.kind, ...subject.names];
}
