/** The fields of whatever is selected, or else of the network. */

import { openAutomaton } from "../automaton/opened.js";
import { h } from "../base/dom.js";
import { below } from "../base/popups.js";
import { state } from "../base/store.js";
import { counted, figure } from "../base/text.js";
import { button } from "../base/widgets.js";
import { chooseTarget, duplicate, focusStage, nameIn } from "../canvas/actions.js";
import { graph } from "../canvas/graph.js";
import { typeOf } from "../model/analysis.js";
import { idOf, layersOf } from "../model/layers.js";
import { connectionId, remainder, siblingsOf } from "../model/wiring.js";
import { input, row, section } from "./fields.js";
import { networkFields } from "./network.js";
import { buttons, heading, linkList, nameRow } from "./parts.js";
import { movesEditor, statesEditor } from "./rules.js";
import { stationFields, typeRow } from "./station.js";
import { synchronisationFields } from "./synchronisation.js";

/** @import { Child } from "../base/dom.js" */

/** @param {Connection} connection */
function connectionText({ from, output = "departure", to, input = "arrival" }) {
  const [source, target] = [
    output === "departure" ? from : `${from}.${output}`,
    input === "arrival" ? to : `${to}.${input}`,
  ];
  return `${source} → ${target}`;
}

/** @param {string} id */
function nodeFields(id) {
  const { model } = state;
  const name = nameIn(id);
  const index = model.stations.findIndex((own) => own.name === name);
  const type = model.stations[index]?.type;
  const automata = graph().nodes.find((node) => node.id === id)?.automata ?? [];
  const layers = automata.flatMap((own) => layersOf(model, own));
  const joined = model.connections.filter(({ from, to }) => from === name || to === name);
  return [
    heading(type ?? "Automaton", type && typeOf(type)?.summary),
    nameRow(id),
    type
      ? [typeRow(index), stationFields(index)]
      : [statesEditor(name), section("Local moves, F", movesEditor("F", layers[0].path, name))],
    linkList(
      "Connections",
      joined.map((c) => [
        connectionId(c),
        `${connectionText(c)} (${figure(c.probability ?? 1, 4)})`,
      ]),
    ),
    linkList(
      "Synchronisations",
      layers.flatMap(({ link, symbol, title }) => (link ? [[link, `${symbol}: ${title}`]] : [])),
    ),
    buttons(
      !state.opened &&
        button("Open", () => openAutomaton(name), { title: "Its state diagram and matrices (O)" }),
      !state.opened && button("Connect…", (event) => chooseTarget(name, below(event))),
    ),
  ];
}

/** @param {number} index */
function connectionFields(index) {
  const connection = state.model.connections[index];
  const siblings = siblingsOf(state.model, connection);
  return [
    heading("Connection", connectionText(connection)),
    row(
      "probability",
      input("probability", ["connections", index, "probability"], { placeholder: 1 }),
      "A number, or an expression such as 1 - p.",
    ),
    section(
      `Out of ${connection.from}`,
      siblings
        .filter((other) => other !== connection)
        .map((other) => {
          const path = ["connections", state.model.connections.indexOf(other), "probability"];
          return h(
            "div",
            {},
            row(`to ${other.to}`, input(connectionText(other), path, { placeholder: 1 })),
          );
        }),
      h("p.hint", {}, `The rest leaves the network: ${figure(remainder(siblings))}`),
    ),
    buttons(),
  ];
}

/** The ids that can be selected. */
export const liveIds = () =>
  new Set([
    ...[...graph().nodes, ...graph().arcs].map(({ id }) => id),
    ...state.model.synchronisations.map(idOf),
  ]);

export function inspector() {
  const { selection, model } = state;
  const [id] = selection;
  /** @returns {Child} */
  const content = () => {
    if (!id) return networkFields();
    if (selection.length > 1)
      return [heading(counted(selection.length, "part")), buttons(button("Duplicate", duplicate))];
    if (id.startsWith("node:")) return nodeFields(id);
    if (!id.startsWith("connection:")) return synchronisationFields(id);
    return connectionFields(
      model.connections.findIndex((connection) => connectionId(connection) === id),
    );
  };
  const onkeydown = (/** @type {KeyboardEvent} */ { key }) =>
    void (key === "Escape" && focusStage());
  return h("div", { onkeydown }, content());
}
