/** What the server says of the model as it stands. */

import { pointerOf } from "../base/json.js";
import { derived, state } from "../base/store.js";
import { Task } from "../base/task.js";

/** @type {Task<Analysis>} */
export const analysis = new Task("analyse");

/** The verdict, which a long job gives before its numbers. */
export const verdict = () => analysis.progress?.verdict ?? analysis.result?.verdict;

/** Whether the verdict is of the present model, while all else is of an earlier one. */
export const isEarly = () => Boolean(analysis.progress?.verdict);

/** Errors first, and then the conditions for a product form that fail. */
export const faults = derived(
  () => [analysis.result, verdict()],
  () => {
    const reasons = verdict()?.kind === "product-form" ? [] : (verdict()?.reasons ?? []);
    const errors = (!isEarly() && analysis.result?.errors) || [];
    const all = [
      ...errors.map((problem) => ({ ...problem, isError: true })),
      ...reasons.map((problem) => ({ ...problem, isError: false })),
    ];
    return all.filter(
      (fault, k) => all.findIndex(({ message }) => message === fault.message) === k,
    );
  },
);

/**
 * The error in the value at `path`, if there is one.
 * @param {Path} path
 */
export function errorAt(path) {
  const pointer = `${pointerOf(path)}/`;
  return analysis.result?.errors.find(({ place }) => `${place?.pointer}/`.startsWith(pointer));
}

/**
 * The states of an automaton that a place names, alone or as part of a joint state.
 * @param {Place | undefined} place
 * @param {string} automaton
 */
export function statesIn({ automaton: named, states, joint } = {}, automaton) {
  if (named !== undefined && named !== automaton) return [];
  return states ?? (joint?.[automaton] === undefined ? [] : [String(joint[automaton])]);
}

/**
 * The states of an automaton in which something fails.
 * @param {string} automaton
 */
export const faultyStates = (automaton) => [
  ...new Set(faults().flatMap(({ place }) => statesIn(place, automaton))),
];

/** @param {string} name */
export const typeOf = (name) => state.library.stations.find(({ type }) => type === name);

/**
 * A station's ports. Those that its record names are there before the server has answered.
 * @param {Station} station
 * @returns {Ports}
 */
export function portsOf(station) {
  const known = analysis.result?.ports[station.name];
  const { inputs = [], outputs = [] } = typeOf(station.type) ?? {};
  const automata = known?.automata ?? [station.name];
  const classes = Object.keys(station.service?.classes ?? {});
  if (classes.length) return { inputs: classes, outputs: classes, automata };
  if (station.type !== "Station") return known ?? { inputs, outputs, automata };
  const emitted = Object.values(station.inputs ?? {})
    .flat()
    .flatMap((/** @type {any} */ rule) => rule.emits ?? []);
  return {
    inputs: Object.keys(station.inputs ?? {}),
    outputs: [...new Set([...Object.keys(station.outputs ?? {}), ...emitted])],
    automata,
  };
}
