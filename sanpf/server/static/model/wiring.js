/** Edits that join nodes, and that take nodes and arcs away. */

import { freshName } from "../base/text.js";
import { bracketed, namesIn } from "./expressions.js";
import { idOf, nameOf, statesOf, stepsOf } from "./layers.js";
import { firstMove } from "./moves.js";
import { ownedBy } from "./renaming.js";

/** @param {Connection} connection */
export const connectionId = ({ from, output, to, input }) =>
  `connection:${JSON.stringify([from, output ?? "departure", to, input ?? "arrival"])}`;

/**
 * The connections out of the same output as this one.
 * @param {Model} model
 * @param {Connection} connection
 */
export const siblingsOf = (model, { from, output = "departure" }) =>
  model.connections.filter((c) => c.from === from && (c.output ?? "departure") === output);

/**
 * What the chances of these connections leave of 1.
 * @param {Connection[]} connections
 * @returns {Expression}
 */
export function remainder(connections) {
  const chances = connections.map(({ probability }) => probability ?? 1);
  if (chances.length > 1 && chances.at(-1) === remainder(connections.slice(0, -1))) return 0;
  if (chances.some((chance) => typeof chance === "string"))
    return [1, ...chances.map(bracketed)].join(" - ");
  const total = chances.map(Number).reduce((sum, chance) => sum + chance, 0);
  return Math.round((1 - total) * 1e12) / 1e12 || 0;
}

/**
 * Add a connection with the chance that is left. If the output was shared evenly, it still is.
 * @param {Model} model
 * @param {Connection} connection
 */
export function connect(model, connection) {
  if (model.connections.some((other) => connectionId(other) === connectionId(connection))) return;
  const siblings = siblingsOf(model, connection);
  const share = (/** @type {number} */ ways) => (1000 % ways ? `1/${ways}` : 1 / ways);
  const isEven = siblings.every(({ probability }) => (probability ?? 1) === share(siblings.length));
  const left = remainder(siblings);
  const probability = isEven ? share(siblings.length + 1) : Number(left) < 0 ? 0 : left;
  if (isEven) for (const sibling of siblings) sibling.probability = probability;
  model.connections.push({ ...connection, probability });
}

/** @param {Model} model */
export const synchronisationNames = (model) =>
  model.synchronisations.flatMap((entry) => [
    nameOf(entry),
    ...("emits" in entry && entry.emits ? [entry.emits] : []),
  ]);

/**
 * The ways to make automaton `to` follow `from`. Each returns the id of its synchronisation.
 * @param {Model} model
 * @param {string} from
 * @param {string} to
 */
export function waysToSynchronise(model, from, to) {
  /** @type {{ label: string, hint: string, apply: (draft: Model) => string }[]} */
  const ways = [];
  /** @type {(automaton: string, shift: 1 | -1) => Step} */
  const step = (automaton, shift) => ({
    automaton,
    moves: [firstMove(statesOf(model, automaton), shift)],
  });
  const fresh = (/** @type {string} */ stem) => freshName(stem, synchronisationNames(model), true);
  /** @type {(label: string, hint: string, ...entries: (Chain | LabelEntry)[]) => unknown} */
  const offerNew = (label, hint, ...entries) =>
    ways.push({
      label,
      hint,
      apply: (draft) => (draft.synchronisations.push(...entries), idOf(entries[0])),
    });
  const label = fresh("label");
  /** @type {LabelEntry} */
  const receiver = { type: "passive", label, ...step(to, 1), otherwise: "stay" };

  model.synchronisations.forEach((entry, k) => {
    const members = stepsOf(entry).map(({ automaton }) => automaton);
    /** @type {(label: string, hint: string, change: (entry: any, draft: Model) => unknown) => unknown} */
    const offer = (label, hint, change) =>
      ways.push({
        label,
        hint,
        apply: (draft) => (change(draft.synchronisations[k], draft), idOf(entry)),
      });
    if ("steps" in entry) {
      const isOpen = entry.type === "domino" ? members.at(-1) === from : members.includes(from);
      const hint =
        entry.type === "domino" ? `${to} falls next, as its relay` : `${to} moves with the others`;
      if (isOpen && !members.includes(to))
        offer(`Extend ${entry.name}`, hint, (own) => own.steps.push(step(to, 1)));
    } else if (entry.type === "passive" && entry.automaton === from && !entry.emits) {
      offer(
        `Propagate ${entry.label}`,
        `${from} reacts, and at once sends a label to ${to}`,
        (own, draft) => {
          own.emits = label;
          draft.synchronisations.push(receiver);
        },
      );
    } else if (entry.type === "passive" && entry.automaton === to) {
      offer(`Send ${entry.label} too`, `${from} becomes one more sender`, (_, draft) =>
        draft.synchronisations.push({ type: "active", label: entry.label, ...step(from, -1) }),
      );
    }
  });
  offerNew("Domino", `${from} is the master, and ${to} follows if it can`, {
    type: "domino",
    name: fresh("domino"),
    steps: [step(from, -1), step(to, -1)],
  });
  offerNew(
    "Label",
    `${from} is active, and ${to} is passive`,
    { type: "active", label, ...step(from, -1) },
    receiver,
  );
  offerNew("Event", "Both move at once, or neither does", {
    type: "event",
    name: fresh("event"),
    rate: 1,
    steps: [step(from, -1), step(to, 1)],
  });
  return ways.filter((way, k) => ways.findIndex((other) => other.label === way.label) === k);
}

/**
 * Remove nodes, connections and synchronisations by id, with whatever needs them.
 * @param {Model} model
 * @param {string[]} ids
 */
export function remove(model, ids) {
  const names = ids.filter((id) => id.startsWith("node:")).map((id) => id.slice("node:".length));
  const tests = names.map((name) => ownedBy(model, name));
  const isGone = (/** @type {string} */ name) => tests.some((owns) => owns(name));
  const before = synchronisationNames(model);
  model.stations = model.stations.filter(({ name }) => !names.includes(name));
  model.automata = model.automata.filter(({ name }) => !names.includes(name));
  model.connections = model.connections.filter(
    (c) => !ids.includes(connectionId(c)) && !isGone(c.from) && !isGone(c.to),
  );
  model.synchronisations = model.synchronisations.filter((entry) => {
    if (ids.includes(idOf(entry))) return false;
    if (!("steps" in entry)) {
      if (ids.includes(`label:${entry.emits}`)) delete entry.emits;
      return !isGone(entry.automaton);
    }
    // A Domino stops where a step is missing.
    const gap = entry.steps.findIndex(({ automaton }) => isGone(automaton));
    if (gap >= 0 && entry.type === "domino") entry.steps.length = gap;
    entry.steps = entry.steps.filter(({ automaton }) => !isGone(automaton));
    return entry.steps.length > 0;
  });
  const after = synchronisationNames(model);
  const isLost = (/** @type {string} */ name) =>
    isGone(name) || (before.includes(name) && !after.includes(name));
  for (const name in model.results)
    if (namesIn(model.results[name]).some(isLost)) delete model.results[name];
  for (const table of [model.positions, model.initial]) {
    if (typeof table === "object")
      for (const name of Object.keys(table).filter(isGone)) delete table[name];
  }
}
