// Numbers and times as text. Times are in the browser's zone.

export const ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;

/** A figure that was asked for or booked. Nothing is rounded away. */
export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 6 });

/** A figure that was measured, whose last digits are noise. */
export const rough = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 1 ? 3 : 1 });

export const count = (n, one, many = `${one}s`) => `${number(n)} ${n === 1 ? one : many}`;

/** It is rounded down, so only what is whole reads 100%, and only nothing reads 0%. */
export function percent(share) {
  const whole = Math.floor(100 * share + 1e-9);
  return share > 0 && whole === 0 ? "<1%" : `${whole}%`;
}

/** What a request asks for: so much data, a floor and its peak, or a rate. */
export function asked({ mbps, peak_mbps, megabytes }, unit = "") {
  if (megabytes) return `${number(megabytes)} MB`;
  return peak_mbps ? `${number(mbps)} to ${number(peak_mbps)}${unit}` : `${number(mbps)}${unit}`;
}

/** A Unix time, with its date unless that is today's. */
export function clock(time) {
  const [when, today] = [new Date(time * 1000), new Date()];
  const year = when.getFullYear() === today.getFullYear() ? undefined : "numeric";
  const day = `${when.toLocaleDateString("en-GB", { day: "numeric", month: "short", year })} `;
  return (when.toDateString() === today.toDateString() ? "" : day) + when.toLocaleTimeString("en-GB");
}

/** Seconds, and for a long time also about how many minutes, hours or days that is. */
export function lasting(seconds) {
  const unit = [[86400, "days"], [3600, "hours"], [60, "minutes"]].find(([size]) => seconds >= 2 * size);
  return unit ? `${number(seconds)} s (${rough(seconds / unit[0])} ${unit[1]})` : `${number(seconds)} s`;
}
