/** An automaton's moves come in layers: its own, and one for each synchronisation or port. */

import { valueAt } from "../base/json.js";

/**
 * @typedef {object} Layer
 * @property {string} role local, master, slave, relay, event, active or passive
 * @property {string} symbol The papers' letter for its matrix
 * @property {string} name Of its synchronisation or port
 * @property {string} title
 * @property {Path} path Where its moves are in the model
 * @property {string} [link] The id of its synchronisation
 */

/** @type {Record<string, string>} */
export const SYMBOLS = {
  local: "F",
  master: "D",
  slave: "E",
  relay: "T",
  event: "S",
  active: "A",
  passive: "P",
};

/**
 * @param {Chain | LabelEntry} entry
 * @returns {Step[]}
 */
export const stepsOf = (entry) => ("steps" in entry ? entry.steps : [entry]);

/** @param {Chain | LabelEntry} entry */
export const nameOf = (entry) => ("steps" in entry ? entry.name : entry.label);

/** @param {Chain | LabelEntry} entry */
export const idOf = (entry) => ("steps" in entry ? `chain:${entry.name}` : `label:${entry.label}`);

/**
 * The second of only two steps is a relay if it adds customers, and else a slave.
 * @param {Chain} chain
 * @param {number} index
 */
export function roleOf({ type, steps }, index) {
  if (type === "event") return "event";
  if (index === 0) return "master";
  const adds = steps[index].moves?.some((move) => Number(move.shift) > 0);
  return index === steps.length - 1 && (index > 1 || adds) ? "relay" : "slave";
}

/**
 * @param {string} role
 * @param {string} [name]
 * @param {string | null} [emits]
 */
export function layerTitle(role, name, emits) {
  if (role === "local") return "local moves";
  const verb = { active: "sends", passive: "reacts to", event: "in" }[role] ?? `${role} of`;
  return `${verb} ${name}${emits ? ` → ${emits}` : ""}`;
}

/**
 * The layers of a plain automaton, or of a station that lists its own moves.
 * @param {Model} model
 * @param {string} name
 */
export function layersOf(model, name) {
  /** @type {Layer[]} */
  const layers = [];
  /** @type {(role: string, path: Path, label?: string, emits?: string, link?: string) => unknown} */
  const add = (role, path, label, emits, link) =>
    layers.push({
      role,
      name: label ?? "",
      symbol: SYMBOLS[role],
      title: layerTitle(role, label, emits),
      path,
      link,
    });
  model.automata.forEach((own, k) => own.name === name && add("local", ["automata", k, "moves"]));
  model.stations.forEach((own, k) => {
    if (own.name !== name || own.type !== "Station") return;
    add("local", ["stations", k, "local"]);
    for (const port in own.outputs) add("active", ["stations", k, "outputs", port], port);
    for (const port in own.inputs) {
      own.inputs[port].forEach((/** @type {LabelEntry} */ { emits }, /** @type {number} */ j) =>
        add("passive", ["stations", k, "inputs", port, j, "moves"], port, emits),
      );
    }
  });
  model.synchronisations.forEach((entry, k) =>
    stepsOf(entry).forEach((step, j) => {
      if (step.automaton !== name) return;
      const path = ["synchronisations", k];
      if ("steps" in entry)
        add(roleOf(entry, j), [...path, "steps", j, "moves"], entry.name, undefined, idOf(entry));
      else add(entry.type, [...path, "moves"], entry.label, entry.emits, idOf(entry));
    }),
  );
  return layers;
}

/**
 * @param {Model} model
 * @param {{ path: Path }} layer
 * @returns {Move[]}
 */
export const movesOf = (model, { path }) => valueAt(model, path) ?? [];

/**
 * Where an automaton's states are in the model. A station of the library does not list its own.
 * @param {Model} model
 * @param {string} name
 * @returns {Path | undefined}
 */
export function statesPath(model, name) {
  const plain = model.automata.findIndex((own) => own.name === name);
  const ported = model.stations.findIndex((own) => own.name === name && own.type === "Station");
  if (plain >= 0) return ["automata", plain, "states"];
  return ported >= 0 ? ["stations", ported, "states"] : undefined;
}

/**
 * @param {Model} model
 * @param {string} name
 * @returns {States}
 */
export function statesOf(model, name) {
  const path = statesPath(model, name);
  return path ? valueAt(model, path) : "naturals";
}

/**
 * Whether the states are the whole numbers of some range.
 * @param {States} states
 */
export const areLevels = (states) => typeof states !== "object";

/** @param {States} states */
export const areInfinite = (states) => states === "naturals" || states === "integers";
