/** The small controls that all views share. */

import { h } from "./dom.js";
import { refresh } from "./store.js";
import { figure } from "./text.js";

/** @import { Child } from "./dom.js" */

/**
 * @param {Child} content
 * @param {(event: MouseEvent) => unknown} run
 * @param {object} [props]
 */
export const button = (content, run, props) =>
  h(
    "button",
    { type: "button", onclick: (/** @type {MouseEvent} */ event) => void run(event), ...props },
    content,
  );

/**
 * @param {string} what
 * @param {() => unknown} run
 */
export const removeButton = (what, run) =>
  button("×", run, {
    "aria-label": `Remove ${what}`,
    title: `Remove ${what}`,
    class: { remove: true },
  });

/**
 * @param {string} text
 * @param {(event: MouseEvent) => unknown} run
 */
export const linkButton = (text, run) => button(text, run, { class: { link: true } });

/**
 * A line of text, which counts on Enter or when the focus leaves.
 * @param {string} label
 * @param {Expression | undefined} value
 * @param {(text: string) => unknown} accept
 * @param {object} [props]
 */
export const textInput = (label, value, accept, props) =>
  h("input", {
    "aria-label": label,
    value: value ?? "",
    spellcheck: "false",
    autocomplete: "off",
    oninput: (/** @type {any} */ { target }) => void (target.dataset.typed = ""),
    onblur: (/** @type {any} */ { target }) => void (delete target.dataset.typed, refresh()),
    onchange: (/** @type {any} */ { target }) => {
      delete target.dataset.typed;
      accept(target.value.trim());
      refresh();
    },
    ...props,
  });

/**
 * @param {string} label
 * @param {string} value
 * @param {(string | [value: string, text: string])[]} choices
 * @param {(value: string) => unknown} accept
 */
export const dropDown = (label, value, choices, accept) =>
  h(
    "select",
    {
      "aria-label": label,
      value,
      onchange: (/** @type {any} */ { target }) => void (accept(target.value), refresh()),
    },
    choices.map((choice) => {
      const [value, text] = typeof choice === "string" ? [choice, choice] : choice;
      return h("option", { value }, text);
    }),
  );

/**
 * @param {string} label
 * @param {boolean} checked
 * @param {(checked: boolean) => unknown} accept
 */
export const checkBox = (label, checked, accept) =>
  h(
    "label.check",
    {},
    h("input", {
      type: "checkbox",
      checked,
      onchange: (/** @type {any} */ { target }) => void (accept(target.checked), refresh()),
    }),
    label,
  );

/**
 * A table whose rows start with their name, or nothing if there is no row.
 * @param {string} caption
 * @param {string[]} heads
 * @param {any[][]} rows Numbers are rounded for show
 */
export const table = (caption, heads, rows) =>
  rows.length > 0 &&
  h(
    "table.figures",
    { key: caption },
    h("caption", {}, caption),
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        heads.map((head) => h("th", { scope: "col" }, head)),
      ),
    ),
    h(
      "tbody",
      {},
      rows.map(([name, ...cells]) =>
        h(
          "tr",
          {},
          h("th", { scope: "row" }, figure(name)),
          cells.map((cell) => h("td", {}, figure(cell))),
        ),
      ),
    ),
  );
