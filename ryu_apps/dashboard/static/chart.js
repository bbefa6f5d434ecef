// One direction of a link over time: booked against measured.

import { html, svg } from "./dom.js";
import { number, rough } from "./format.js";

const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [420, 112, 44, 8, 94];

/** The least of 1, 2, 4, 6, 8 or 10 times a power of ten that is at least `value`. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 4, 6, 8, 10].find((step) => step * power >= value * 0.999);
}

export function loadChart(title, samples, { now, interval_s }, bookedLabel) {
  const minutes = [2, 4, 10].find((m) => now - (samples[0]?.time ?? now) <= 60 * m) ?? 10;
  const shown = samples.filter(({ time }) => time >= now - 60 * minutes);
  const top = roundUp(1.05 * Math.max(0.9, ...shown.flatMap((s) => [s.booked_mbps, s.measured_mbps ?? 0])));
  const x = (time) => Math.max(LEFT, WIDTH - ((WIDTH - LEFT) * (now - time)) / 60 / minutes).toFixed(1);
  const y = (mbps) => (BOTTOM - ((BOTTOM - TOP) * mbps) / top).toFixed(1);

  // A sample speaks for the interval before it. One with no figure leaves a gap, and not a zero.
  const from = (i) => x(shown[i - 1]?.time ?? shown[i].time - interval_s);
  const steps = (key) => shown.map((s, i) => (s[key] === null ? "" :
    `${(shown[i - 1]?.[key] ?? null) === null ? "M" : "L"}${from(i)} ${y(s[key])}H${x(s.time)}`)).join("");
  const area = shown.map((s, i) => `M${from(i)} ${BOTTOM}V${y(s.measured_mbps ?? 0)}H${x(s.time)}V${BOTTOM}z`).join("");
  const last = shown.at(-1);
  const figure = (value, spell) => (typeof value === "number" ? spell(value) : "–");
  return html("figure", { "data-key": title },
    html("figcaption", {}, html("b", {}, title),
      html("span", { class: "measured" }, `measured ${figure(last?.measured_mbps, rough)}`),
      html("span", { class: "booked" }, `${bookedLabel} ${figure(last?.booked_mbps, number)}`)),
    svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${title}, in the last ${minutes} minutes` },
      [0, top / 2, top].map((mbps) => [
        svg("line", { x1: LEFT, x2: WIDTH, y1: y(mbps), y2: y(mbps) }),
        svg("text", { x: LEFT - 6, y: +y(mbps) + 4, "text-anchor": "end" }, number(mbps)),
      ]),
      [[minutes, "start"], [minutes / 2, "middle"], [0, "end"]].map(([ago, anchor]) =>
        svg("text", { x: x(now - 60 * ago), y: HEIGHT - 3, "text-anchor": anchor }, ago ? `${ago} min ago` : "now")),
      svg("path", { class: "area", d: area }),
      svg("path", { class: "measured", d: steps("measured_mbps") }),
      svg("path", { class: "booked", d: steps("booked_mbps") })));
}
