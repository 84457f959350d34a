/** Lists of moves: a first one for a new layer, their summary, and the edit of a single arc. */

import { same } from "../base/json.js";
import { figure } from "../base/text.js";
import { bracketed } from "./expressions.js";
import { areInfinite, areLevels } from "./layers.js";

/**
 * One level up or down, or the like between the first two listed states.
 * @param {States} states
 * @param {1 | -1} shift
 * @returns {Move}
 */
export function firstMove(states, shift) {
  if (!Array.isArray(states)) return { rate: 1, shift };
  const [low, high = low] = states;
  return shift > 0 ? { rate: 1, from: low, to: high } : { rate: 1, from: high, to: low };
}

/** @param {StateLabel | undefined} label */
export const labelText = (label) =>
  Array.isArray(label) ? `(${label.join(", ")})` : String(label);

/** @param {Move} move */
export function moveText(move) {
  const arrow = { 1: "↑", 0: "↺", "-1": "↓" }[String(move.shift)];
  const rate = typeof move.rate === "string" ? move.rate : figure(move.rate ?? 1, 4);
  return arrow && !move.when && !move.phases ? `${arrow} ${rate}` : undefined;
}

/**
 * The moves with the arc `from` → `to` at a new rate, or gone if there is none.
 *
 * With `repeat`, that is the step of this size at every level. Otherwise a rule that made the arc
 * is guarded, so that it keeps its other arcs and still follows a change in the number of states.
 * @param {Move[]} moves
 * @param {States} states
 * @param {{ from: StateLabel, to: StateLabel, rate?: Expression }} arc
 * @param {boolean} repeat
 * @returns {Move[]}
 */
export function withArc(moves, states, { from, to, rate }, repeat) {
  const shift = Number(to) - Number(from);
  /** @type {(source?: StateLabel, target?: StateLabel) => boolean} */
  const isIt = (source, target) =>
    repeat ? Number(target) - Number(source) === shift : same([source, target], [from, to]);
  const kept = moves.flatMap((move) => {
    if (move.arcs) return { ...move, arcs: move.arcs.filter((ends) => !isIt(ends[0], ends[1])) };
    if (move.from !== undefined) return isIt(move.from, move.to) ? [] : move;
    if (!areLevels(states) || targetOf(move, Number(from), states) !== to) return move;
    if (repeat && move.shift === shift && !move.saturate) return [];
    const guard = `LEVEL != ${from}`;
    if (String(move.when).split(" and ").includes(guard)) return move;
    return { ...move, when: move.when ? `${bracketed(move.when)} and ${guard}` : guard };
  });
  return rate ? [...kept, repeat ? { rate, shift } : { rate, from, to }] : kept;
}

/**
 * @param {Move} rule
 * @param {number} level
 * @param {States} states
 */
function targetOf(rule, level, states) {
  if (rule.shift === undefined) return rule.jump;
  if (!rule.saturate || states === "integers") return level + rule.shift;
  return Math.max(
    0,
    Math.min(level + rule.shift, areInfinite(states) ? Infinity : Number(states) - 1),
  );
}

/** @param {Move} move */
export const isRule = (move) => move.from === undefined && !move.arcs;
