/** Fields that edit one value of the model, and show the server's error in it. */

import { h } from "../base/dom.js";
import { setAt, valueAt } from "../base/json.js";
import { edit, state, tell } from "../base/store.js";
import { numberOrText } from "../base/text.js";
import { textInput } from "../base/widgets.js";
import { errorAt } from "../model/analysis.js";
import { splitList } from "../model/expressions.js";
import { labelText } from "../model/moves.js";
import { declare } from "../model/parameters.js";

/** @import { Child } from "../base/dom.js" */
/** @typedef {{ read: (text: string) => unknown, show: (value: any) => string, literal?: boolean }} Notation */

/** @type {Notation} */
const LIST = { read: splitList, show: (list) => [list].flat().join(", ") };

/**
 * How each kind of value is typed. In a `literal` one, a name is no parameter.
 * @type {Record<string, Notation>}
 */
export const NOTATIONS = {
  expression: { read: numberOrText, show: String },
  text: { read: String, show: String, literal: true },
  list: LIST,
  pair: LIST,
  matrix: {
    read: (text) => text.split(";").map(splitList),
    show: (rows) => [rows].flat().map(LIST.show).join("; "),
  },
  sizes: {
    read: (text) =>
      Object.fromEntries(splitList(text).map((pair) => String(pair).split(":").map(numberOrText))),
    show: (sizes) =>
      Object.entries(sizes)
        .map((pair) => pair.join(": "))
        .join(", "),
  },
  state: {
    read: (text) => (/^\(.*\)$/.test(text) ? splitList(text.slice(1, -1)) : numberOrText(text)),
    show: labelText,
    literal: true,
  },
};

/**
 * Make a parameter of each new name in `part`, and say so.
 * @param {Model} draft
 * @param {unknown} part
 * @param {number} value
 */
export function declareIn(draft, part, value) {
  const fresh = declare(draft, part, value);
  if (fresh.length)
    tell(
      `New parameter${fresh.length > 1 ? "s" : ""} at ${value}: ${fresh.join(", ")}. The slider is on the left.`,
    );
}

/**
 * Set a value that may bring in parameters.
 * @param {Path} path
 * @param {unknown} value
 */
export const enter = (path, value) =>
  edit((draft) => {
    setAt(draft, path, value);
    declareIn(draft, value, path.includes("probability") || path.includes("proceed") ? 0.5 : 1);
  });

/**
 * @param {string} label
 * @param {Path} path
 * @param {{ notation?: Notation, placeholder?: unknown, required?: boolean }} [options]
 */
export function input(
  label,
  path,
  { notation = NOTATIONS.expression, placeholder, required } = {},
) {
  const value = valueAt(state.model, path);
  /** @param {string} text */
  const accept = (text) => {
    if (!text && required) return tell(`${label} cannot be left empty.`);
    const fresh = text ? notation.read(text) : undefined;
    if (notation.literal) edit((draft) => setAt(draft, path, fresh));
    else enter(path, fresh);
  };
  const error = errorAt(path);
  return textInput(label, value == null ? "" : notation.show(value), accept, {
    placeholder: placeholder == null ? null : String(placeholder),
    "aria-invalid": error && "true",
    title: error?.message,
  });
}

/**
 * A control beside its name.
 * @param {string} label
 * @param {Child} control
 * @param {string} [help]
 */
export const row = (label, control, help) =>
  h(
    "label.row",
    { key: label, title: help },
    h("span", {}, label),
    control,
    help && h("small", {}, help),
  );

/**
 * @param {Child} title
 * @param {Child[]} content
 */
export const section = (title, ...content) => h("section", {}, h("h3", {}, title), content);
