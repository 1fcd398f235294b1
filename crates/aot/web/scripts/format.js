// Numbers, times and errors in plain words.

const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: "short" });
const SHORT_DAY = new Intl.DateTimeFormat(undefined, { day: "numeric", month: "short" });
const LONG_DAY = new Intl.DateTimeFormat(undefined, { dateStyle: "full" });
const UNITS = Object.entries({ week: 7 * 86_400, day: 86_400, hour: 3600, minute: 60 });
const LAST_DATE_MS = 8.64e15;

/**
 * A sender can claim any time, even one that no `Date` holds.
 * @param {number} ms
 */
const date = (ms) => new Date(Math.min(ms, LAST_DATE_MS));

/**
 * @param {number} one
 * @param {number} other
 */
export const isSameDay = (one, other) => date(one).toDateString() === date(other).toDateString();

/** @param {number} ms */
export const clock = (ms) => CLOCK.format(date(ms));

/** @param {number} ms */
export const day = (ms) => (isSameDay(ms, Date.now()) ? "Today" : LONG_DAY.format(date(ms)));

/** @param {number} ms */
export const clockOrDay = (ms) => (isSameDay(ms, Date.now()) ? clock(ms) : SHORT_DAY.format(date(ms)));

/** @param {number} ms */
export const moment = (ms) => `${SHORT_DAY.format(date(ms))}, ${clock(ms)}`;

/**
 * @param {number} count
 * @param {string} noun
 */
export const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 120) return counted(Math.ceil(seconds), "second");
  return seconds < 7200
    ? counted(Math.ceil(seconds / 60), "minute")
    : counted(Math.round(seconds / 3600), "hour");
}

/** @param {number} seconds Spelt exactly, in the largest unit that fits. */
export function duration(seconds) {
  const [unit, length] = UNITS.find(([, each]) => seconds % each === 0) ?? ["second", 1];
  return counted(seconds / length, unit);
}

/** @param {string} text Without its case, its accents and what takes no space. */
export const searchable = (text) =>
  text
    .toUpperCase()
    .normalize("NFKD")
    .replace(/[\p{M}\p{Default_Ignorable_Code_Point}]/gu, "");

/** @param {number} bytes */
export function size(bytes) {
  if (bytes < 1e3) return counted(bytes, "byte");
  if (bytes < 1e6) return `${(bytes / 1e3).toFixed(1)} kB`;
  return bytes < 1e9 ? `${(bytes / 1e6).toFixed(1)} MB` : `${(bytes / 1e9).toFixed(2)} GB`;
}

/**
 * The client words its errors for a terminal: in lower case, with no full stop.
 * @param {unknown} problem
 */
export function sentence(problem) {
  const text = problem instanceof Error ? problem.message : String(problem);
  return text.charAt(0).toUpperCase() + text.slice(1) + (text.endsWith(".") ? "" : ".");
}
