/** What the user can do to the network, by pointer, key or button alike. */

import { parse, stringify } from "../base/json.js";
import { ask, below, menu } from "../base/popups.js";
import { edit, state, tell, update } from "../base/store.js";
import { freshName, numberOrText } from "../base/text.js";
import { portsOf } from "../model/analysis.js";
import { namesOf } from "../model/parameters.js";
import { renameNode, renameSynchronisation } from "../model/renaming.js";
import {
  connect,
  connectionId,
  remove,
  synchronisationNames,
  waysToSynchronise,
} from "../model/wiring.js";
import { enter } from "../sidebar/fields.js";
import { BOX, arranged, graph } from "./graph.js";
import { covers } from "./routes.js";
import { centre, fit, reveal, scene, selectedBoxes } from "./scene.js";

/** Pixels of the grid that nodes snap to. */
export const GRID = 10;

/** The zoom at which a node's text can be read. */
const READABLE = 0.8;

/** @param {number} value */
export const snapped = (value) => Math.round(value / GRID) * GRID;

/** @param {string[]} selection */
export const select = (...selection) => update({ selection });

/** @param {string} id */
export const nameIn = (id) => id.slice(id.indexOf(":") + 1);

export const focusStage = () =>
  /** @type {HTMLElement | null} */ (document.querySelector("#stage [tabindex='0']"))?.focus();

/** The point of the window under what is selected. */
const underSelection = () => below(document.querySelector("#canvas .selected"));

/** @param {string} name */
export function show(name) {
  update({ opened: null, selection: [`node:${name}`] });
  reveal(name, READABLE);
}

/**
 * Add a station or an automaton, by default at a free place near the middle of the view.
 * @param {object} template
 * @param {string} stem
 * @param {Point} [at]
 */
export function addNode(template, stem, at) {
  const name = freshName(stem, namesOf(state.model));
  edit((draft) => {
    const list = /** @type {object[]} */ ("type" in template ? draft.stations : draft.automata);
    list.push({ name, ...template });
    draft.positions[name] = /** @type {Point} */ ((at ?? freePlace()).map(snapped));
  });
  update({ opened: null, selection: [`node:${name}`] });
  reveal(name);
}

function freePlace() {
  const boxes = [...scene().boxes.values()];
  const [last] = selectedBoxes();
  /** @type {Point} */
  const place = last ? [last.x + 1.6 * BOX.width, last.y] : centre();
  while (boxes.some((box) => covers(box, place, 0.6 * BOX.width))) place[1] += 4 * GRID;
  return place;
}

export function duplicate() {
  /** @type {string[]} */
  const copies = [];
  edit((draft) => {
    for (const { name, x, y, height } of selectedBoxes()) {
      const list = [draft.stations, draft.automata].find((nodes) =>
        nodes.some((node) => node.name === name),
      );
      const copy = parse(stringify(list?.find((node) => node.name === name)));
      copy.name = freshName(name.replace(/\d+$/, ""), namesOf(draft));
      list?.push(copy);
      draft.positions[copy.name] = [x, snapped(y + height + 4 * GRID)];
      copies.push(`node:${copy.name}`);
    }
  });
  select(...copies);
}

/**
 * @param {Point} offset
 * @param {string} [partOf]
 */
export function moveSelection([dx, dy], partOf) {
  const boxes = selectedBoxes();
  edit(
    (draft) => boxes.forEach(({ name, x, y }) => (draft.positions[name] = [x + dx, y + dy])),
    partOf,
  );
}

export function removeSelection() {
  edit((draft) => remove(draft, state.selection));
  select();
}

export function arrange() {
  const positions = arranged();
  edit((draft) => (draft.positions = positions));
  fit();
}

/**
 * Give a node or a synchronisation a new name, unless that is taken.
 * @param {string} id
 * @param {string} fresh
 */
export function rename(id, fresh) {
  const [old, isNode] = [nameIn(id), id.startsWith("node:")];
  if (!fresh || fresh === old) return;
  const taken = isNode ? namesOf(state.model) : synchronisationNames(state.model);
  if (taken.includes(fresh)) return tell(`The name “${fresh}” is taken.`);
  edit((draft) => (isNode ? renameNode : renameSynchronisation)(draft, old, fresh));
  const renamed = id.slice(0, -old.length) + fresh;
  update({
    selection: state.selection.map((other) => (other === id ? renamed : other)),
    opened: isNode && state.opened === old ? fresh : state.opened,
  });
}

/**
 * Edit what is written on a node or an arc: a name, or a probability.
 * @param {string} id
 */
export function editText(id) {
  const index = state.model.connections.findIndex((connection) => connectionId(connection) === id);
  if (index < 0) return ask("Name", nameIn(id), (text) => rename(id, text), underSelection());
  const chance = String(state.model.connections[index].probability ?? 1);
  const accept = (/** @type {string} */ text) =>
    text && enter(["connections", index, "probability"], numberOrText(text));
  ask(
    "Probability",
    chance,
    accept,
    below(document.querySelector("#canvas .selected .chance")) ?? underSelection(),
  );
}

/**
 * Go on with the only choice, or with the one that the user picks.
 * @param {string} title
 * @param {string[]} choices
 * @param {(choice: string) => unknown} then
 * @param {Point} [at]
 */
function choose(title, choices, then, at) {
  if (choices.length === 1) then(choices[0]);
  else
    menu(
      title,
      choices.map((label) => ({ label, run: () => then(label) })),
      at,
    );
}

/**
 * Connect two stations, or synchronise two automata, and ask for whatever is left open.
 * @param {Connection} ends
 * @param {Point} [at]
 */
export function join({ from, output, to, input }, at) {
  const [source, target] = [from, to].map((name) =>
    state.model.stations.find((own) => own.name === name),
  );
  if (!source || !target) return synchronise(from, to, at);
  const [{ outputs }, { inputs }] = [portsOf(source), portsOf(target)];
  if (!outputs.length) return tell(`${from} has no output.`);
  if (!inputs.length) return tell(`${to} has no input.`);
  choose(
    `Output of ${from}`,
    output ? [output] : outputs,
    (output) => {
      const sameClass = inputs.includes(output) ? output : undefined;
      const meant = input ?? sameClass;
      choose(
        `Input of ${to}`,
        meant ? [meant] : inputs,
        (input) => {
          const connection = { from, output, to, input };
          edit((draft) => connect(draft, connection));
          select(connectionId(connection));
        },
        at,
      );
    },
    at,
  );
}

/**
 * @param {string} from
 * @param {string} to
 * @param {Point} [at]
 */
function synchronise(from, to, at) {
  if (from === to) return;
  const automataOf = (/** @type {string} */ name) => scene().boxes.get(name)?.automata ?? [];
  choose(
    `Automaton of ${from}`,
    automataOf(from),
    (first) =>
      choose(
        `Automaton of ${to}`,
        automataOf(to),
        (second) => {
          const ways = waysToSynchronise(state.model, first, second);
          menu(
            `From ${first} to ${second}`,
            ways.map((way) => ({ ...way, run: () => edit((draft) => select(way.apply(draft))) })),
            at,
          );
        },
        at,
      ),
    at,
  );
}

/**
 * @param {string} from
 * @param {Point} [at]
 */
export function chooseTarget(from, at = underSelection()) {
  const isStation = scene().boxes.get(from)?.type !== "Automaton";
  const targets = graph().nodes.filter(({ name, type, inputs }) =>
    type === "Automaton" ? name !== from : inputs.length || !isStation,
  );
  if (!targets.length) return tell("There is nothing to connect it to yet.");
  menu(
    `Connect ${from} to`,
    targets.map(({ name, caption }) => ({
      label: name,
      hint: caption,
      run: () => join({ from, to: name }, at),
    })),
    at,
  );
}

export function find() {
  const choices = graph().nodes.map(({ name, caption }) => ({
    label: name,
    hint: caption,
    run: () => (show(name), focusStage()),
  }));
  if (choices.length) menu("Find a node", choices);
}
