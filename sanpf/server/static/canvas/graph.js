/** The model as boxes and arcs: what is drawn, wherever it goes. */

import { derived, state } from "../base/store.js";
import { counted, figure } from "../base/text.js";
import { analysis, portsOf } from "../model/analysis.js";
import { SYMBOLS, idOf, roleOf } from "../model/layers.js";
import { moveText } from "../model/moves.js";
import { connectionId } from "../model/wiring.js";
import { layOut } from "./layout.js";

/**
 * @typedef {object} GraphNode
 * @property {string} id
 * @property {string} name
 * @property {string} type A station's type, or "Automaton"
 * @property {string} caption
 * @property {string[]} inputs The ports that are drawn
 * @property {string[]} outputs
 * @property {string[]} automata
 * @property {boolean} labelled Whether each port has a row with its name
 * @property {number} width
 * @property {number} height
 */

/**
 * @typedef {object} Arc
 * @property {string} id The same for all the arcs of one synchronisation
 * @property {string} kind connection, domino, event, label or propagation
 * @property {string} from
 * @property {string} to
 * @property {string} text
 * @property {string} [output]
 * @property {string} [input]
 * @property {string} [tail] The role at its start
 * @property {string} [head]
 * @property {string} [rate] Its solved rate
 */

/** Pixels: a node's width, its heading, the row of a named port, and the foot with its load. */
export const BOX = { width: 164, head: 46, row: 18, foot: 26 };

/** Ports on one side that are always drawn; of a longer list, the unused ones are left out. */
const FEW_PORTS = 3;

/** @param {States} states */
function statesText(states) {
  if (states === "naturals" || states === "integers") return states === "naturals" ? "ℕ" : "ℤ";
  if (typeof states !== "object") return counted(Number(states), "state");
  if (Array.isArray(states)) return counted(states.length, "state");
  return "variables" in states
    ? counted(Object.values(Object(states.variables))[0]?.length ?? 0, "state")
    : "with phases";
}

/**
 * @param {Station} station
 * @returns {GraphNode}
 */
function stationNode(station) {
  const { name, type } = station;
  const ports = portsOf(station);
  const { connections } = state.model;
  /** @type {(all: string[], used: string[]) => string[]} */
  const drawn = (all, used) => [
    ...new Set([
      ...all.filter(
        (port, k) =>
          all.length <= FEW_PORTS || "service" in station || k < 2 || used.includes(port),
      ),
      ...used,
    ]),
  ];
  const inputs = drawn(
    ports.inputs,
    connections.filter((c) => c.to === name).map((c) => c.input ?? "arrival"),
  );
  const outputs = drawn(
    ports.outputs,
    connections.filter((c) => c.from === name).map((c) => c.output ?? "departure"),
  );
  const labelled =
    inputs.some((port) => port !== "arrival") || outputs.some((port) => port !== "departure");
  const rows = labelled ? Math.max(inputs.length, outputs.length) : 0;
  const rate = station.rate ?? station.service;
  const servers = (station.servers ?? 1) === 1 ? "" : `${station.servers} × `;
  const speed =
    rate === undefined || typeof rate === "object" ? "" : ` · ${servers}${figure(rate, 4)}`;
  const height = BOX.head + rows * BOX.row + (ports.inputs.length ? BOX.foot : 0);
  return {
    id: `node:${name}`,
    name,
    type,
    caption: type + speed,
    inputs,
    outputs,
    automata: ports.automata,
    labelled,
    width: BOX.width,
    height,
  };
}

/**
 * @param {Automaton} automaton
 * @returns {GraphNode}
 */
function automatonNode({ name, states, moves = [] }) {
  const texts = moves.map(moveText);
  const summary = texts.every(Boolean)
    ? texts.join("  ")
    : counted(
        moves.reduce((sum, move) => sum + (move.arcs?.length ?? 1), 0),
        "move",
      );
  const caption = [statesText(states), summary].filter(Boolean).join(" · ");
  return {
    id: `node:${name}`,
    name,
    type: "Automaton",
    caption,
    inputs: [],
    outputs: [],
    automata: [name],
    labelled: false,
    width: BOX.width,
    height: BOX.head + BOX.foot,
  };
}

/**
 * @param {Model} model
 * @returns {Arc[]} Between automata, which may belong to stations
 */
function synchronisationArcs({ synchronisations }) {
  const { rates, dominoes } = analysis.result ?? {};
  /** @type {(symbol: string, value?: number) => string | undefined} */
  const solved = (symbol, value) =>
    value === undefined ? value : `${symbol} = ${figure(value, 4)}`;
  /** @type {Map<string, string>} */
  const receivers = new Map();
  for (const entry of synchronisations)
    if (entry.type === "passive") receivers.set(entry.label, entry.automaton);
  const arcs = synchronisations.flatMap(
    /** @returns {Arc | Arc[]} */ (entry) => {
      if ("steps" in entry) {
        const { type: kind, name: text, steps } = entry;
        const law = dominoes?.[text];
        return steps.slice(1).map(({ automaton: to }, k) => ({
          ...{ id: idOf(entry), kind, text, from: steps[k].automaton, to },
          ...(kind === "domino" && {
            tail: k ? undefined : "master",
            head: roleOf(entry, k + 1),
            rate: k ? solved("Ω", law?.omegas[k - 1]) : solved("Γ", law?.gamma),
          }),
        }));
      }
      const text = entry.type === "active" ? entry.label : entry.emits;
      const to = text && receivers.get(text);
      if (!text || !to) return [];
      const sends =
        entry.type === "active"
          ? { kind: "label", text, tail: "active" }
          : { kind: "propagation", text: `${entry.label} → ${text}` };
      return {
        id: `label:${text}`,
        ...sends,
        from: entry.automaton,
        to,
        head: "passive",
        rate: solved("x", rates?.[text]),
      };
    },
  );
  return [...new Map(arcs.map((arc) => [JSON.stringify(arc), arc])).values()];
}

export const graph = derived(
  () => [state.model, state.library, analysis.result],
  () => {
    const { model } = state;
    const nodes = [...model.stations.map(stationNode), ...model.automata.map(automatonNode)];
    const owners = new Map(
      nodes.flatMap(({ name, automata }) => [name, ...automata].map((own) => [own, name])),
    );
    /** @type {Arc[]} */
    const joined = model.connections.map((connection) => {
      const { from, to, output = "departure", input = "arrival", probability = 1 } = connection;
      return {
        id: connectionId(connection),
        kind: "connection",
        from,
        to,
        output,
        input,
        text: figure(probability, 4),
      };
    });
    const arcs = [...joined, ...synchronisationArcs(model)].flatMap((arc) => {
      const [from, to] = [owners.get(arc.from), owners.get(arc.to)];
      return from && to ? { ...arc, from, to } : [];
    });
    return { nodes, arcs, owners };
  },
);

/** A position for each node, by name. */
export function arranged() {
  const { nodes, arcs } = graph();
  const sized = nodes.map(({ name, width, height }) => ({ id: name, width, height }));
  return Object.fromEntries(
    layOut(
      sized,
      arcs.map(({ from, to }) => [from, to]),
    ),
  );
}

/** @param {Arc} arc */
export const describeArc = ({ kind, from, to, text, tail, head }) =>
  `${kind} ${text} from ${from}${tail ? ` (${SYMBOLS[tail]})` : ""} to ${to}${head ? ` (${SYMBOLS[head]})` : ""}`;
