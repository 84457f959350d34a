/** An open automaton: its tools, its state diagram, and a matrix for each layer of moves. */

import { h } from "../base/dom.js";
import { refresh, state, update } from "../base/store.js";
import { shorten, stateText } from "../base/text.js";
import { button, checkBox, dropDown, textInput } from "../base/widgets.js";

import { selectedBoxes } from "../canvas/scene.js";
import { dissolveStations } from "../header/files.js";
import { faultyStates } from "../model/analysis.js";
import { areLevels, statesOf, statesPath } from "../model/layers.js";
import { areCrowded, diagram } from "./diagram.js";
import {
  addState,
  expansion,
  isEditable,
  openAutomaton,
  openedName,
  setArc,
  shownLayers,
  tools,
} from "./opened.js";

/** @import { ShownLayer } from "./opened.js" */

/** Cells that are drawn at once without a wait; of more, only the chosen layer's are. */
const MOST_CELLS = 1500;

/** @param {Partial<typeof tools>} changes */
function setTools(changes) {
  Object.assign(tools, changes);
  refresh();
}

/**
 * Up and down go between the rows of a matrix, as Tab goes along one.
 * @param {KeyboardEvent & { target: HTMLElement }} event
 */
function changeRow(event) {
  const step = { ArrowUp: -1, ArrowDown: 1 }[event.key];
  const [cell, row] = [event.target.closest("td"), event.target.closest("tr")];
  if (!step || !cell || !row) return;
  event.preventDefault();
  row
    .closest("table")
    ?.rows[row.rowIndex + step]?.cells[cell.cellIndex].querySelector("input")
    ?.select();
}

/**
 * @param {Expansion} shown
 * @param {ShownLayer} layer
 */
function matrix({ states }, layer) {
  const rates = new Map(layer.arcs.map(({ from, to, rate }) => [from * states.length + to, rate]));
  const faulty = faultyStates(openedName());
  const readonly = !isEditable(layer);
  const size = Math.min(
    9,
    layer.arcs.reduce((most, { rate }) => Math.max(most, rate.length), 3),
  );
  return h(
    `table.matrix.${layer.tone}`,
    { key: layer.title, onkeydown: changeRow, style: `--cell: ${size + 1.5}ch` },
    h("caption", {}, h("b.symbol", {}, layer.symbol), layer.title),
    h(
      "tr",
      {},
      h("td"),
      states.map((label) => h("th", { scope: "col", title: label }, shorten(stateText(label), 8))),
    ),
    states.map((source, from) =>
      h(
        "tr",
        { class: { fails: faulty.includes(source) } },
        h("th", { scope: "row", title: source }, shorten(stateText(source), 12)),
        states.map((target, to) => {
          const rate = rates.get(from * states.length + to);
          const label = `${layer.symbol}, ${layer.title}, from ${source} to ${target}`;
          return h(
            "td",
            {},
            textInput(label, rate, (text) => setArc(layer, from, to, text), {
              readonly,
              title: rate,
              class: { filled: rate },
            }),
          );
        }),
      ),
    ),
  );
}

/**
 * @param {ShownLayer[]} layers
 * @param {boolean} isSmall Whether all of their matrices are shown
 */
function toolbar(layers, isSmall) {
  const name = openedName();
  const states = statesOf(state.model, name);
  const isOwn = Boolean(statesPath(state.model, name));
  const siblings = selectedBoxes()[0]?.automata ?? [];
  const isEndless =
    expansion.result?.whole === false && !Array.isArray(states) && typeof states !== "number";
  return h(
    "div.bar",
    {},
    button("← Network", closeAutomaton, { title: "Back to the network (Escape)" }),
    siblings.length > 1 ? dropDown("Automaton", name, siblings, openAutomaton) : h("h2", {}, name),
    layers.length > 1 &&
      (isOwn || !isSmall || areCrowded(layers)) &&
      h(
        "label",
        {},
        isOwn ? "Draw in " : "Layer ",
        dropDown(
          "Layer",
          String(tools.layer),
          layers.map(({ symbol, title }, k) => [String(k), `${symbol}: ${title}`]),
          (k) => setTools({ layer: Number(k) }),
        ),
      ),
    isOwn &&
      areLevels(states) &&
      checkBox("Edit every level at once", tools.repeat, (repeat) => setTools({ repeat })),
    isOwn &&
      (Array.isArray(states) || typeof states === "number") &&
      button("Add a state", addState),
    !isOwn &&
      button("Edit as automata", dissolveStations, {
        title: "Turn the stations into plain automata and labels",
      }),
    isEndless && button("More levels", () => setTools({ levels: tools.levels + 2 })),
  );
}

const closeAutomaton = () => update({ opened: null });

export function automatonView() {
  const { result, problem } = expansion;
  const layers = shownLayers();
  if (tools.layer >= layers.length) tools.layer = 0;
  const isSmall = (result?.states.length ?? 0) ** 2 * layers.length <= MOST_CELLS;
  const hint = statesPath(state.model, openedName())
    ? "Drag from state to state to add an arc. Click an arc or a state to change it, or type in a matrix."
    : "This station makes its moves from its fields. To change them singly, edit the network as automata.";
  return h(
    "div.opened",
    {
      key: openedName(),
      tabindex: 0,
      role: "group",
      "aria-label": `Automaton ${openedName()}`,
      mounted: (/** @type {HTMLElement} */ element) => element.focus(),
      onkeydown: (/** @type {KeyboardEvent} */ { key }) =>
        void (key === "Escape" && closeAutomaton()),
    },
    toolbar(layers, isSmall),
    problem && h("p.problem.error", {}, `It can be drawn once this is mended: ${problem.message}`),
    result &&
      h(
        "div.sheets",
        {},
        diagram(result, layers),
        h(
          "div.matrices",
          {},
          layers
            .filter((_, k) => isSmall || k === tools.layer)
            .map((layer) => matrix(result, layer)),
        ),
        h(
          "p.hint",
          {},
          areCrowded(layers) && "The diagram shows the chosen layer alone. ",
          !isSmall && "Choose a layer to see its matrix. ",
          !result.whole && `These are ${result.states.length} of its states. `,
          hint,
        ),
      ),
  );
}
