/** A new name for something, carried to every place that refers to it. */

import { renameKey, same } from "../base/json.js";
import { isPartOf, rewriteModel, withNames } from "./expressions.js";
import { layersOf, movesOf, stepsOf } from "./layers.js";

/**
 * @param {Model} model
 * @param {string} old
 * @param {string} fresh
 */
export function renameNode(model, old, fresh) {
  const nodes = [...model.stations, ...model.automata];
  const owns = ownedBy(model, old);
  const renamed = (/** @type {string} */ name) =>
    owns(name) ? fresh + name.slice(old.length) : name;
  const kind = model.stations.some(({ name }) => name === old) ? "station" : "state";
  rewriteModel(model, (text) => withNames(text, kind, renamed));
  for (const step of model.synchronisations.flatMap(stepsOf))
    step.automaton = renamed(step.automaton);
  for (const entry of model.synchronisations) {
    if ("steps" in entry) continue;
    if (entry.label.includes(".")) entry.label = renamed(entry.label);
    if (entry.emits?.includes(".")) entry.emits = renamed(entry.emits);
  }
  for (const connection of model.connections) {
    Object.assign(connection, { from: renamed(connection.from), to: renamed(connection.to) });
  }
  for (const table of [model.initial, model.positions]) {
    if (typeof table === "object")
      for (const key of Object.keys(table).filter(owns)) renameKey(table, key, renamed(key));
  }
  for (const node of nodes) if (node.name === old) node.name = fresh;
}

/**
 * The test for a node's own name and its parts, such as `cpu.edit`, unless that is a node too.
 * @param {Model} model
 * @param {string} owner
 */
export function ownedBy(model, owner) {
  const others = [...model.stations, ...model.automata].filter(({ name }) =>
    name.startsWith(`${owner}.`),
  );
  return (/** @type {string} */ name) =>
    isPartOf(name, owner) && !others.some((other) => isPartOf(name, other.name));
}

/**
 * @param {Model} model
 * @param {string} old
 * @param {string} fresh
 */
export function renameParameter(model, old, fresh) {
  rewriteModel(model, (text) =>
    withNames(text, "parameter", (name) => (name === old ? fresh : name)),
  );
  renameKey(model.parameters, old, fresh);
}

/**
 * Rename a Domino, an event or a label.
 * @param {Model} model
 * @param {string} old
 * @param {string} fresh
 */
export function renameSynchronisation(model, old, fresh) {
  rewriteModel(model, (text) =>
    withNames(text, "throughput", (name) => (name === old ? fresh : name)),
  );
  for (const entry of /** @type {any[]} */ (model.synchronisations)) {
    for (const key of ["name", "label", "emits"]) if (entry[key] === old) entry[key] = fresh;
  }
}

/**
 * Rename a station's input, output or both in its connections; with no new name, drop those.
 * @param {Model} model
 * @param {string} station
 * @param {{ input?: string, output?: string }} old
 * @param {{ input?: string, output?: string }} fresh
 */
export function renamePort(model, station, old, fresh) {
  model.connections = model.connections.filter((connection) => {
    const leaves = connection.from === station && (connection.output ?? "departure") === old.output;
    const enters = connection.to === station && (connection.input ?? "arrival") === old.input;
    if (leaves) connection.output = fresh.output;
    if (enters) connection.input = fresh.input;
    return !(leaves && !fresh.output) && !(enters && !fresh.input);
  });
}

/**
 * Rename some of an automaton's states at once. One with no new label goes, with its moves.
 * @param {Model} model
 * @param {string} name
 * @param {[old: StateLabel, fresh?: StateLabel][]} changes
 */
export function renameStates(model, name, changes) {
  const node = /** @type {any} */ (
    [...model.automata, ...model.stations].find((n) => n.name === name)
  );
  const renamed = (/** @type {any} */ label) =>
    (changes.find(([old]) => same(label, old)) ?? [label, label])[1];
  const isWhole = (/** @type {unknown[]} */ ends) => !ends.includes(undefined);
  for (const layer of layersOf(model, name)) {
    const moves = movesOf(model, layer);
    const kept = moves.filter((move) => {
      move.arcs &&= /** @type {Move["arcs"]} */ (
        move.arcs.map(([from, to, rate]) => [renamed(from), renamed(to), rate]).filter(isWhole)
      );
      if (move.from === undefined) return true;
      Object.assign(move, { from: renamed(move.from), to: renamed(move.to) });
      return isWhole([move.from, move.to]);
    });
    moves.splice(0, Infinity, ...kept);
  }
  if (Array.isArray(node.states))
    node.states = node.states.map(renamed).filter((/** @type {any} */ s) => s !== undefined);
  if ("initial" in node) node.initial = renamed(node.initial);
  if (typeof model.initial === "object") model.initial[name] = renamed(model.initial[name]);

  rewriteModel(model, (text) =>
    text.replace(
      /([\p{L}\p{N}_.]+)(\s*[=!]=\s*)(['"])(.*?)\3/gu,
      (test, subject, sign, _, label) =>
        subject === name ? subject + sign + JSON.stringify(renamed(label) ?? label) : test,
    ),
  );
}
