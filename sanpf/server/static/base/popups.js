/** Menus, one-line prompts and dialogs. Each is modal, closes on Escape, and gives focus back. */

import { h, patch } from "./dom.js";

/** @import { Child } from "./dom.js" */
/** @typedef {{ label: string, hint?: string, run: () => unknown }} Choice */

/** Entries of a menu that can be taken in at a glance; a longer one gets a search box. */
const SHORT_MENU = 9;

/**
 * Show a dialog at a point of the window, or else in its middle.
 * @param {string} title
 * @param {(close: () => void, redraw: () => void) => Child} view
 * @param {Point} [at]
 */
export function popUp(title, view, at) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  const close = () => dialog.close();
  const redraw = () => patch(dialog, view(close, redraw));
  dialog.ariaLabel = title;
  dialog.onclose = () => dialog.remove();
  dialog.onpointerdown = (event) => {
    if (event.target !== dialog) return;
    dialog.querySelector("form")?.requestSubmit();
    close();
  };
  redraw();
  dialog.showModal();
  if (!at) return;
  const left = Math.max(8, Math.min(at[0], innerWidth - dialog.offsetWidth - 8));
  const top = Math.max(8, Math.min(at[1], innerHeight - dialog.offsetHeight - 8));
  dialog.style.cssText = `margin: 0; left: ${left}px; top: ${top}px`;
}

/**
 * The point under an element, or under the one that an event is for.
 * @param {Event | Element | null} target
 * @returns {Point | undefined}
 */
export function below(target) {
  const element = target instanceof Event ? target.currentTarget : target;
  if (!(element instanceof Element)) return undefined;
  const { left, bottom } = element.getBoundingClientRect();
  return [left, bottom + 4];
}

/**
 * @param {string} title
 * @param {Choice[]} choices
 * @param {Point} [at]
 */
export function menu(title, choices, at) {
  let sought = "";
  /** @param {KeyboardEvent & { currentTarget: HTMLElement }} event */
  const onkeydown = (event) => {
    const stops = [...event.currentTarget.querySelectorAll("input, button")];
    const here = stops.indexOf(/** @type {Element} */ (event.target));
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const next = /** @type {HTMLElement} */ (stops.at((here + (step ?? 1)) % stops.length));
    if (step) next.focus();
    else if (event.key === "Enter" && event.target instanceof HTMLInputElement) next.click();
    else return;
    event.preventDefault();
  };
  /** @param {Choice} choice */
  const rank = ({ label, hint }) =>
    [
      `${label} ${hint ?? ""}`.toLowerCase().includes(sought),
      label.toLowerCase() === sought,
    ].filter(Boolean).length;
  popUp(
    title,
    (close, redraw) =>
      h(
        "div.menu",
        { role: "menu", onkeydown },
        h("h2", {}, title),
        choices.length > SHORT_MENU &&
          h("input", {
            placeholder: "Search",
            "aria-label": "Search",
            oninput: (/** @type {any} */ event) => {
              sought = event.target.value.toLowerCase();
              redraw();
            },
          }),
        h(
          "div.choices",
          {},
          choices
            .filter(rank)
            .sort((a, b) => rank(b) - rank(a))
            .map(({ label, hint, run }) =>
              h(
                "button",
                { role: "menuitem", onclick: () => (close(), run()) },
                h("span", {}, label),
                hint && h("small", {}, hint),
              ),
            ),
        ),
      ),
    at,
  );
}

/**
 * Ask for one line of text. A click elsewhere accepts it, as Enter does.
 * @param {string} title
 * @param {string} value
 * @param {(text: string) => unknown} accept
 * @param {Point} [at]
 */
export function ask(title, value, accept, at) {
  popUp(
    title,
    (close) =>
      h(
        "form.prompt",
        {
          onsubmit: (/** @type {any} */ event) => {
            event.preventDefault();
            close();
            accept(event.target.elements[0].value.trim());
          },
        },
        h(
          "label",
          {},
          title,
          h("input", {
            value,
            spellcheck: "false",
            mounted: (/** @type {HTMLInputElement} */ input) => input.select(),
          }),
        ),
      ),
    at,
  );
}
