// Names and routes as text.

const MOST = 11;

/** A short label for each name. No two are alike, wherever the names differ. */
export function abbreviate(names) {
  const labels = new Map();
  const letters = [...new Set(names)].map((name) => [...name]);
  const part = (name, ...range) => name.slice(...range).join("");
  const outline = (name) => (name.length > MOST ? `${part(name, 0, 4)}…${part(name, -5)}` : part(name));

  // Where outlines clash, each place at which the names part ways is spelled out too.
  function tellApart(group, middle) {
    if (group.length === 1) {
      const [name] = group;
      const label = middle ? `${part(name, 0, 3)}…${middle}${part(name, -3)}` : outline(name);
      return labels.set(part(name), label.length < name.length ? label : part(name));
    }
    let at = 0;
    while (group.every((name) => name[at] === group[0][at])) at++;
    for (const [piece, alike] of Map.groupBy(group, (name) => part(name, Math.max(0, at - 1), at + 4))) {
      tellApart(alike, `${middle}${piece}…`);
    }
  }

  for (const group of Map.groupBy(letters, outline).values()) tellApart(group, "");
  for (const alike of Map.groupBy([...labels.keys()], (name) => labels.get(name)).values()) {
    if (alike.length > 1) for (const name of alike) labels.set(name, name);
  }
  return labels;
}

export const some = (items, most) =>
  items.slice(0, most).join(", ") + (items.length > most ? ` +${items.length - most}` : "");

/** Links as runs of switches, one for each branch of a tree. */
export function routeText(links) {
  const runs = [];
  for (const [a, b] of links) {
    if (runs.at(-1)?.at(-1) === a) runs.at(-1).push(b);
    else runs.push([a, b]);
  }
  return runs.map((run) => run.join(" → ")).join("; ") || "within one switch";
}
