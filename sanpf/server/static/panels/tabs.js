/** The tabs under the canvas, and the bar that sizes them. */

import { h } from "../base/dom.js";
import { drag } from "../base/drag.js";
import { state, update } from "../base/store.js";
import { button } from "../base/widgets.js";
import { compare } from "./compare.js";
import { equations } from "./equations.js";
import { marginals } from "./marginals.js";
import { results } from "./results.js";
import { sweep } from "./sweep.js";
import { isEmpty, verdictLine } from "./verdict.js";

/** @import { Child } from "../base/dom.js" */

/** @type {Record<string, () => Child>} */
const TABS = {
  Results: results,
  Marginals: marginals,
  Equations: equations,
  Compare: compare,
  Sweep: sweep,
};

/** Pixels by which an arrow key moves the bar. */
const STEP = 40;

const panel = () => /** @type {HTMLElement} */ (document.getElementById("panels"));

/** @param {number} height */
const resize = (height) => void (panel().style.height = `${Math.max(0, height)}px`);

/** @param {KeyboardEvent & { currentTarget: HTMLElement }} event */
function changeTab({ key, currentTarget }) {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
  const index =
    (Object.keys(TABS).indexOf(state.tab) + (step ?? 0)) % currentTarget.children.length;
  const tab = [...currentTarget.querySelectorAll("button")].at(index);
  if (!step || !tab) return;
  tab.focus();
  tab.click();
}

export const panels = () => [
  h("div.splitter", {
    role: "separator",
    tabindex: 0,
    "aria-label": "Height of the panels",
    onkeydown: (/** @type {KeyboardEvent} */ { key }) =>
      resize(panel().offsetHeight + ({ ArrowUp: STEP, ArrowDown: -STEP }[key] ?? 0)),
    onpointerdown: (/** @type {PointerEvent} */ press) => {
      const bottom = panel().offsetHeight + press.clientY;
      press.preventDefault();
      drag(press, { move: ({ clientY }) => resize(bottom - clientY) });
    },
  }),
  h("div", { id: "verdict", role: "status" }, verdictLine()),
  h(
    "div.tabs",
    { role: "tablist", onkeydown: changeTab },
    Object.keys(TABS).map((tab) =>
      button(tab, () => update({ tab }), {
        role: "tab",
        "aria-selected": String(tab === state.tab),
        tabindex: tab === state.tab ? 0 : -1,
      }),
    ),
  ),
  h(
    "div.panel",
    { key: state.tab, role: "tabpanel", tabindex: 0, "aria-label": state.tab },
    !isEmpty() && TABS[state.tab](),
  ),
];
