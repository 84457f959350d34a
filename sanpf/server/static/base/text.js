/** Numbers and names as the page shows them. */

/**
 * A number to so many significant digits, or a dash where there is none.
 * @param {number | string | null | undefined} value
 */
export function figure(value, digits = 6) {
  if (typeof value !== "number") return value ?? "–";
  const size = Math.abs(value);
  const rounded = Number(value.toPrecision(digits));
  return size && (size < 1e-4 || size >= 1e9) ? rounded.toExponential() : String(rounded);
}

/**
 * A share as a percentage. Only 1 shows as 100%.
 * @param {number} share
 */
export const percent = (share) =>
  share > 0.999 && share < 1 - 1e-12 ? ">99.9%" : `${figure(100 * share, share > 0.99 ? 3 : 2)}%`;

/**
 * @param {string} text
 * @param {number} most
 */
export const shorten = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);

/**
 * @param {number} count
 * @param {string} noun
 */
export const counted = (count, noun) =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** @param {string} text */
export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/**
 * What was typed for a rate: a number if it is one, and else the text of an expression.
 * @param {string} text
 */
export const numberOrText = (text) =>
  /^\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*$/i.test(text) && Number.isFinite(Number(text))
    ? Number(text)
    : text.trim();

/**
 * The first of `stem1`, `stem2`, ... that is free; with `bare`, `stem` itself is tried first.
 * @param {string} stem
 * @param {Iterable<unknown>} taken
 */
export function freshName(stem, taken, bare = false) {
  const used = new Set(taken);
  if (bare && !used.has(stem)) return stem;
  let count = bare ? 2 : 1;
  while (used.has(stem + count)) count += 1;
  return stem + count;
}

/**
 * A state's name where there is little room: of `(x=1, y=2)`, only the values.
 * @param {string} name
 */
export const stateText = (name) =>
  /^\(.*=.*\)$/.test(name) ? (name.match(/(?<==)[^=,]*(?=, |\)$)/g) ?? [name]).join(", ") : name;
