// The controller's messages, reworded for the page: in local time, and with its controls for commands.

import { clock } from "./format.js";
import { linkTo } from "./selection.js";

const FIELDS = {
  burst_ms: "Burst", duration_s: "Duration", max_delay_ms: "Max delay", peak_mbps: "Peak",
  reverse_mbps: "Reverse", start_at: "Start", strict_delay: "Strict delay", apart_from: "Apart from",
};
const FLAGS = { "--mbps": "Rate", "--reverse-mbps": "Reverse" };
/** A word of a command, which the controller quotes as a shell needs. */
const WORD = String.raw`((?:'[^']*'|"'")+|[^\s'\x60]+)`;
const unquote = (word) => word.replace(/'([^']*)'|"(')"/g, "$1$2");

/** Each pattern, and what stands for it. `link` makes a link to a request or a part. */
const REWORDINGS = [
  [`\`sluice request set ${WORD}(?: (--[a-z-]+) \\S+)?\``, (link, name, flag) =>
    [flag ? `${FLAGS[flag] ?? flag} under Edit` : "Edit", " in the panel of ", link("request", unquote(name))]],
  [`\`sluice request rm ${WORD}\``, (link, name) => ["Release in the panel of ", link("request", unquote(name))]],
  ["`sluice request list`", () => "the list of requests"],
  ["`sluice flows ([^`]+)`", (link, name) => ["the panel of ", link("switch", name)]],
  ["`sluice doctor`", () => "Needs attention"],
  ["run `sluice agent`", () => "start Sluice's agent"],
  ["`overrides: ([^`]+)`", (_, name) => `${name} as Overrides, under More options`],
  [String.raw`(?<=^|\s)(\d{4}-\d\d-\d\dT[\d:.]+Z)(?=$|[\s,;:])(?! is )`, (_, time) => clock(Date.parse(time) / 1000)],
  // An amendment's event gives its times as the API takes them.
  [String.raw`(?<=\s)(start_at|deadline) (\d{9,}(?:\.\d+)?)`, (_, field, time) => `${FIELDS[field] ?? field} ${clock(Number(time))}`],
  [`(?<=\\s)(${Object.keys(FIELDS).join("|")})(?=$|[\\s,;])`, (_, field) => FIELDS[field]],
  ["(?<=at least |give )mbps", () => "Rate"],
].map(([pattern, replace]) => [new RegExp(pattern), replace]);

function reword(text, link) {
  const found = REWORDINGS.map(([pattern, replace]) => ({ match: pattern.exec(text), replace })).filter(({ match }) => match);
  if (!found.length) return [text];
  const [{ match, replace }] = found.sort((a, b) => a.match.index - b.match.index);
  const rest = text.slice(match.index + match[0].length);
  return [text.slice(0, match.index), replace(link, ...match.slice(1)), ...reword(rest, link)].flat();
}

/** A message as text and links. */
export const worded = (message) => reword(message, (...subject) => linkTo(subject));

/** A message as text alone, for where no link can stand. */
export const plain = (message) => reword(message, (_, name) => name).join("");
