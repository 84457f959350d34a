/** The stations and blank automata, to drag onto the canvas or to click. */

import { h } from "../base/dom.js";
import { dataUnder, drag } from "../base/drag.js";
import { refresh, state } from "../base/store.js";
import { addNode, focusStage } from "../canvas/actions.js";
import { glyph } from "../canvas/glyphs.js";
import { pointOf } from "../canvas/scene.js";

/** @typedef {{ type: string, summary: string, template: object }} Entry */

/** @type {Entry[]} */
const BLANKS = [
  {
    type: "Counter",
    summary: "A blank automaton on 0, 1, 2, …",
    template: { states: "naturals", moves: [] },
  },
  {
    type: "Automaton",
    summary: "A blank automaton with named states.",
    template: { states: ["s1", "s2"], moves: [] },
  },
];

/** @type {{ type: string, at: Point } | undefined} */
let carried;

/** @param {string} type */
const icon = (type) =>
  h("svg", { width: 24, height: 24, viewBox: "0 0 24 24", "aria-hidden": "true" }, glyph(type));

/** @param {Entry} entry */
function entryView({ type, summary, template }) {
  /** @param {Point} [at] */
  const add = (at) => {
    focusStage();
    // "is" is a word of the expressions' language.
    addNode(template, type === "IS" ? "delay" : type.toLowerCase(), at);
  };
  /** @param {typeof carried} what */
  const carry = (what) => {
    carried = what;
    refresh();
  };
  return h(
    "button",
    {
      title: summary,
      onclick: (/** @type {MouseEvent} */ { detail }) => void (detail === 0 && add()),
      onpointerdown: (/** @type {PointerEvent} */ press) =>
        void (
          press.button === 0 &&
          drag(press, {
            click: () => add(),
            move: ({ clientX, clientY }) => carry({ type, at: [clientX, clientY] }),
            drop: (event) => dataUnder(event, "#canvas") && add(pointOf(event)),
            end: () => carry(undefined),
          })
        ),
    },
    icon(type),
    type,
  );
}

export function palette() {
  const { stations } = state.library;
  const isBlank = (/** @type {Entry} */ { type }) => type === "Station";
  return [
    h("h3", {}, "Stations"),
    h("div.entries", {}, stations.filter((entry) => !isBlank(entry)).map(entryView)),
    h("h3", {}, "Blank automata"),
    h("div.entries", {}, [...BLANKS, ...stations.filter(isBlank)].map(entryView)),
    carried &&
      h(
        "div.carried",
        { style: `left: ${carried.at[0]}px; top: ${carried.at[1]}px` },
        icon(carried.type),
        carried.type,
      ),
  ];
}
