/** A list of moves as rows of a shape and a rate, and the states that they run over. */

import { h } from "../base/dom.js";
import { valueAt } from "../base/json.js";
import { edit, put, state, tell } from "../base/store.js";
import { counted } from "../base/text.js";
import { dropDown, linkButton, removeButton, textInput } from "../base/widgets.js";
import { initialPath, openAutomaton } from "../automaton/opened.js";
import { splitList } from "../model/expressions.js";
import { areInfinite, movesOf, statesOf, statesPath } from "../model/layers.js";
import { firstMove, labelText } from "../model/moves.js";
import { renameStates } from "../model/renaming.js";
import { NOTATIONS, input, row } from "./fields.js";

/** Rows that fit beside the canvas; a longer list is edited in the matrices. */
const MOST_ROWS = 12;

/** @type {Record<string, Move>} The more special shapes come first. */
const SHAPES = {
  "↑ up": { shift: 1 },
  "↓ down": { shift: -1 },
  "↺ stay": { shift: 0 },
  "step of": { shift: 2 },
  "batch of": { shift: -2, saturate: true },
  flush: { jump: 0 },
  "jump to": { jump: 1 },
  "H-reset": { reset: "h" },
  "F-reset": { reset: "f" },
  "one arc": { from: 0, to: 0 },
};

/** @param {Move} move */
function shapeOf({ shift, saturate, jump, reset }) {
  if (reset) return `${reset.toUpperCase()}-reset`;
  if (jump !== undefined) return jump ? "jump to" : "flush";
  if (shift === undefined) return "one arc";
  return saturate ? "batch of" : ({ 1: "↑ up", "-1": "↓ down", 0: "↺ stay" }[shift] ?? "step of");
}

/**
 * @param {string} title
 * @param {Path} path
 * @param {string} automaton
 */
function moveRow(title, path, automaton) {
  /** @type {Move} */
  const move = valueAt(state.model, path);
  const shape = shapeOf(move);
  /** @param {string} chosen */
  const reshape = (chosen) => {
    const { from = 0, to = 1 } = firstMove(statesOf(state.model, automaton), 1);
    put(path, {
      rate: move.rate,
      when: move.when,
      ...(chosen === "one arc" ? { from, to } : SHAPES[chosen]),
    });
  };
  /** @type {(key: string) => ReturnType<typeof input>} */
  const detail = (key) =>
    input(`${title}: ${key}`, [...path, key], { notation: NOTATIONS.state, required: true });
  const details = {
    "one arc": [detail("from"), "→", detail("to")],
    "step of": detail("shift"),
    "batch of": detail("shift"),
    "jump to": detail("jump"),
  }[shape];
  return h(
    "div.move",
    {},
    move.arcs || move.phases
      ? h(
          "span",
          {},
          move.arcs ? counted(move.arcs.length, "arc") : `step of ${move.shift}, in phases`,
        )
      : dropDown(`${title}: shape`, shape, Object.keys(SHAPES), reshape),
    input(`${title}: rate`, [...path, "rate"], { placeholder: 1 }),
    removeButton(title, () => put(path, undefined)),
    !move.arcs && details && h("div.details", {}, details),
    h(
      "div.details",
      {},
      "if",
      input(`${title}: guard`, [...path, "when"], { placeholder: "always" }),
    ),
  );
}

/**
 * @param {string} title
 * @param {Path} path
 * @param {string} automaton
 */
export function movesEditor(title, path, automaton) {
  const moves = movesOf(state.model, { path });
  const add = () => {
    const hasUp =
      moves.some((move) => move.shift === 1) ||
      (moves.length % 2 && !moves.some((move) => move.shift));
    put(path, [...moves, firstMove(statesOf(state.model, automaton), hasUp ? -1 : 1)]);
  };
  return h(
    "div.moves",
    { role: "group", "aria-label": title },
    moves
      .slice(0, MOST_ROWS)
      .map((_, k) => moveRow(`${title}, move ${k + 1}`, [...path, k], automaton)),
    moves.length > MOST_ROWS
      ? linkButton(`and ${moves.length - MOST_ROWS} more, in the matrices`, () =>
          openAutomaton(automaton),
        )
      : linkButton("+ Add a move", add),
  );
}

/**
 * A changed list of names: one that took the place of another is that state, renamed.
 * @param {string} name
 * @param {StateLabel[]} before
 * @param {string} text
 */
function setNames(name, before, text) {
  const [old, texts] = [before.map(labelText), splitList(text).map(String)];
  if (!texts.length || new Set(texts).size < texts.length)
    return tell("Give each state its own name, with commas between them.");
  const after = texts.map((label) => before[old.indexOf(label)] ?? NOTATIONS.state.read(label));
  edit((draft) => {
    const successor = (/** @type {number} */ k) =>
      before.length === after.length && !old.includes(texts[k]) ? after[k] : undefined;
    renameStates(
      draft,
      name,
      before.map((label, k) => [label, texts.includes(old[k]) ? label : successor(k)]),
    );
    valueAt(draft, statesPath(draft, name)?.slice(0, -1) ?? []).states = after;
  });
}

/** @param {string} name */
export function statesEditor(name) {
  const [path = [], states] = [statesPath(state.model, name), statesOf(state.model, name)];
  const kind = areInfinite(states)
    ? String(states)
    : Array.isArray(states)
      ? "named"
      : typeof states === "object"
        ? "other"
        : "counted";
  /** @type {[string, string][]} */
  const kinds = [
    ["naturals", "0, 1, 2, …"],
    ["counted", "finitely many"],
    ["named", "named"],
    ["integers", "…, −1, 0, 1, …"],
  ];
  if (kind === "other") kinds.push(["other", "as in its file"]);
  const size = Array.isArray(states) ? states.length : Number(states) || 4;
  /** @param {string} chosen */
  const change = (chosen) =>
    edit((draft) => {
      const names = Array.from({ length: size }, (_, k) => `s${k + 1}`);
      const node = valueAt(draft, path.slice(0, -1));
      // Arcs follow their states by position.
      renameStates(
        draft,
        name,
        names.map((label, k) => [
          Array.isArray(states) ? states[k] : k,
          chosen === "named" ? label : k,
        ]),
      );
      node.states = { named: names, counted: size }[chosen] ?? chosen;
    });
  const start = valueAt(state.model, initialPath(name));
  return [
    row("states", dropDown("states", kind, kinds, change)),
    kind === "counted" &&
      row("how many", input("how many", path, { required: true, notation: NOTATIONS.state })),
    Array.isArray(states) &&
      row(
        "names",
        textInput("names", states.map(labelText).join(", "), (text) =>
          setNames(name, states, text),
        ),
      ),
    typeof state.model.initial !== "string" &&
      !start?.chances &&
      row(
        "starts in",
        input("starts in", initialPath(name), {
          notation: NOTATIONS.state,
          placeholder: Array.isArray(states)
            ? labelText(states[0])
            : kind === "other"
              ? "its first state"
              : 0,
        }),
      ),
  ];
}
