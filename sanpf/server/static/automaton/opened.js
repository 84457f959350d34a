/** The automaton that is open: its states and arcs as the server expands them, and their edits. */

import { same, setAt, stringify, valueAt } from "../base/json.js";
import { derived, edit, state, update } from "../base/store.js";
import { Task } from "../base/task.js";
import { figure, freshName, numberOrText } from "../base/text.js";
import { graph } from "../canvas/graph.js";
import { faultyStates } from "../model/analysis.js";
import {
  SYMBOLS,
  areInfinite,
  areLevels,
  layerTitle,
  layersOf,
  movesOf,
  statesOf,
  statesPath,
} from "../model/layers.js";
import { isRule, withArc } from "../model/moves.js";
import { COLOURS } from "../panels/charts.js";
import { declareIn } from "../sidebar/fields.js";

/** @import { Layer } from "../model/layers.js" */
/** @typedef {Partial<Layer> & { tone: string, tag: string, symbol: string, title: string, arcs: Expansion["layers"][0]["arcs"] }} ShownLayer */

/** @type {Task<Expansion>} */
export const expansion = new Task("automaton");

/** The layer that new arcs go to, whether they repeat at every level, and the levels on show. */
export const tools = { layer: 0, repeat: false, levels: 4 };

/** @param {string} automaton */
const ownerOf = (automaton) =>
  graph().nodes.find(({ name }) => name === graph().owners.get(automaton));

/** @param {string} name An automaton, or a station, whose first automaton is opened */
export function openAutomaton(name) {
  const node = ownerOf(name);
  if (!node) return;
  const opened = node.automata.includes(name) ? name : node.automata[0];
  const hasSteps = layersOf(state.model, opened).some((layer) =>
    movesOf(state.model, layer).some((move) => "shift" in move),
  );
  const faulty = faultyStates(opened).map(Number).filter(Number.isFinite);
  const levels = Math.max(4, ...faulty.map((level) => Math.abs(level) + 1));
  Object.assign(tools, {
    layer: 0,
    levels,
    repeat: hasSteps || areInfinite(statesOf(state.model, opened)),
  });
  expansion.forget();
  update({ opened, selection: [node.id] });
}

export const openedName = () => state.opened ?? "";

/**
 * The request for its expansion. It goes as a plain automaton with a label for each layer, which
 * the server shows even while the rest of the model is unfinished.
 */
const question = derived(
  () => [state.model, state.opened, tools.levels],
  () => {
    const [{ model }, name] = [state, openedName()];
    const { format, version, parameters, definitions } = model;
    const isOwn = (/** @type {Station} */ { type }) => type === "Station";
    const bare = {
      ...{ format, version, parameters, definitions },
      stations: model.stations.filter((station) => !isOwn(station)),
      automata: [...model.automata, ...model.stations.filter(isOwn)].map((own) => ({
        name: own.name,
        states: own.states,
      })),
      synchronisations: layersOf(model, name).map((layer, k) => ({
        type: "active",
        label: `layer ${k}`,
        automaton: name,
        moves: movesOf(model, layer),
      })),
    };
    const body = {
      name,
      levels: tools.levels,
      model: statesPath(model, name) ? bare : { ...model, positions: {} },
    };
    return { key: stringify(body), body };
  },
);

/** Keep the view up with the model, in which the automaton may have gone or been replaced. */
export function followOpened() {
  const node = ownerOf(openedName());
  if (!node) return void (state.opened = null);
  if (!node.automata.includes(openedName())) openAutomaton(node.name);
  expansion.follow(question().key, () => question().body);
}

/**
 * A layer is known by the colour and letter of its role, or by its own where several share that.
 * @returns {ShownLayer[]}
 */
export const shownLayers = () =>
  expandedLayers().map((layer, k, all) =>
    all.some((other) => other !== layer && other.role === layer.role)
      ? { ...layer, tone: `colour${(k + COLOURS - 1) % COLOURS}`, tag: layer.name }
      : { ...layer, tone: layer.role, tag: layer.role === "local" ? "" : layer.symbol },
  );

function expandedLayers() {
  const given = expansion.result?.layers ?? [];
  if (!statesPath(state.model, openedName())) {
    // A station of the library shows its rates as numbers, since its formulas are not the user's.
    return given.map(({ role, name, emits, arcs }) => ({
      role,
      name: name ?? "",
      arcs: arcs
        .filter(({ value }) => value !== 0)
        .map((arc) => ({ ...arc, rate: String(figure(arc.value ?? arc.rate)) })),
      symbol: SYMBOLS[role],
      title: layerTitle(role, name ?? "", emits),
    }));
  }
  return layersOf(state.model, openedName()).map((layer, k) => ({
    ...layer,
    arcs: given.find(({ name }) => name === `layer ${k}`)?.arcs ?? [],
  }));
}

/**
 * Whether single arcs of this layer can be set, which those of a reset or of a rule over
 * infinitely many phases cannot.
 * @param {ShownLayer | undefined} layer
 */
export function isEditable(layer) {
  if (!layer?.path) return false;
  const rules = movesOf(state.model, { path: layer.path }).filter(isRule);
  if (rules.some(({ reset }) => reset)) return false;
  return (
    !rules.length ||
    areLevels(statesOf(state.model, openedName())) ||
    Boolean(expansion.result?.whole)
  );
}

/**
 * Set the rate from one shown state to another; with no text, remove the arc.
 * @param {ShownLayer} layer
 * @param {number} from
 * @param {number} to
 * @param {string} text
 */
export function setArc({ path = [], arcs }, from, to, text) {
  const labels = expansion.result?.labels ?? [];
  const states = statesOf(state.model, openedName());
  const rate = numberOrText(text);
  const [given, levels] = [movesOf(state.model, { path }), areLevels(states)];
  const listed = arcs.map((arc) => ({
    rate: numberOrText(arc.rate),
    from: labels[arc.from],
    to: labels[arc.to],
  }));
  const moves = !levels && given.some(isRule) ? listed : given;
  edit((draft) => {
    setAt(
      draft,
      path,
      withArc(moves, states, { from: labels[from], to: labels[to], rate }, levels && tools.repeat),
    );
    declareIn(draft, rate, 1);
  });
}

export function addState() {
  const path = statesPath(state.model, openedName()) ?? [];
  const states = valueAt(state.model, path);
  const more = Array.isArray(states) ? [...states, freshName("s", states)] : Number(states) + 1;
  edit((draft) => setAt(draft, path, more));
}

/**
 * Where the state at the start is in the model.
 * @param {string} name
 * @returns {Path}
 */
export function initialPath(name) {
  const path = statesPath(state.model, name);
  return path?.[0] === "stations" ? [...path.slice(0, 2), "initial"] : ["initial", name];
}

/** @param {number} index */
export function isInitial(index) {
  if (typeof state.model.initial === "string" || !statesPath(state.model, openedName()))
    return false;
  const given = valueAt(state.model, initialPath(openedName()));
  const labels = expansion.result?.labels ?? [];
  return same(
    labels[index],
    given ?? (statesOf(state.model, openedName()) === "integers" ? 0 : labels[0]),
  );
}
