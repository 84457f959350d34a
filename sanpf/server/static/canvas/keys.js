/** The keyboard on the canvas. The tables are also the help. */

import { openAutomaton } from "../automaton/opened.js";
import { state } from "../base/store.js";
import * as actions from "./actions.js";
import { graph } from "./graph.js";
import { centre, fit, reveal, scene, selectedBoxes, zoomBy } from "./scene.js";

/** @import { Binding } from "../base/keys.js" */

/** The factor of one step of zoom. */
export const ZOOM_STEP = 1.25;

/** @type {Record<string, Point>} */
const DIRECTIONS = {
  ArrowLeft: [-1, 0],
  ArrowRight: [1, 0],
  ArrowUp: [0, -1],
  ArrowDown: [0, 1],
};

/**
 * Select the nearest node in a direction; one that lies to the side counts as further away.
 * @param {Point} direction
 */
function step([dx, dy]) {
  const [here] = selectedBoxes();
  const [x, y] = here ? [here.x, here.y] : centre();
  const ranked = [...scene().boxes.values()].flatMap((box) => {
    const [ahead, aside] = [
      (box.x - x) * dx + (box.y - y) * dy,
      (box.x - x) * dy - (box.y - y) * dx,
    ];
    return here && ahead <= 0 ? [] : { box, distance: Math.hypot(ahead, 2 * aside) };
  });
  const next = ranked.sort((a, b) => a.distance - b.distance)[0]?.box;
  if (!next) return;
  actions.select(next.id);
  reveal(next.name);
}

/** Select the first arc out of the selected node, or the one after the selected arc. */
function nextArc() {
  const [id] = state.selection;
  const { arcs } = graph();
  const from = selectedBoxes()[0]?.name ?? arcs.find((arc) => arc.id === id)?.from;
  const ids = [...new Set(arcs.filter((arc) => arc.from === from).map((arc) => arc.id))];
  if (from) actions.select(ids[ids.indexOf(id) + 1] ?? `node:${from}`);
}

/** @param {(name: string) => unknown} act */
const onNode = (act) => () =>
  selectedBoxes()
    .slice(0, 1)
    .forEach(({ name }) => act(name));

const focusInspector = () =>
  /** @type {HTMLElement | null} */ (document.querySelector("#inspector input"))?.focus();

const arrows = Object.keys(DIRECTIONS);

/** @type {Binding[]} */
export const CANVAS_KEYS = [
  {
    keys: arrows,
    shown: "Arrows",
    does: "Go to the next node",
    run: ({ key }) => step(DIRECTIONS[key]),
  },
  {
    keys: arrows.map((key) => `Shift+${key}`),
    shown: "Shift+Arrows",
    does: "Move the selection",
    run: ({ key }) =>
      actions.moveSelection(
        /** @type {Point} */ (DIRECTIONS[key].map((d) => 2 * d * actions.GRID)),
        "nudge",
      ),
  },
  { keys: ["A"], does: "Go through the node's arcs", run: nextArc },
  { keys: ["Enter"], does: "Edit its fields; Escape comes back", run: focusInspector },
  {
    keys: ["F2"],
    does: "Rename it, or set a probability",
    run: () => state.selection.slice(0, 1).forEach(actions.editText),
  },
  { keys: ["C"], does: "Connect the node", run: onNode(actions.chooseTarget) },
  { keys: ["O"], does: "Open its states and matrices", run: onNode(openAutomaton) },
  {
    keys: ["Delete", "Backspace"],
    shown: "Delete",
    does: "Delete the selection",
    run: actions.removeSelection,
  },
  { keys: ["Ctrl+D"], does: "Duplicate the selected nodes", run: actions.duplicate },
  {
    keys: ["Ctrl+A"],
    does: "Select all nodes",
    run: () => actions.select(...graph().nodes.map(({ id }) => id)),
  },
  { keys: ["Escape"], does: "Select nothing", run: () => actions.select() },
  { keys: ["+", "="], shown: "+", does: "Zoom in", run: () => zoomBy(ZOOM_STEP) },
  { keys: ["-"], does: "Zoom out", run: () => zoomBy(1 / ZOOM_STEP) },
  { keys: ["0"], does: "Fit the network in the view", run: fit },
  { keys: ["L"], does: "Lay the network out", run: actions.arrange },
];
