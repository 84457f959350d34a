/** The open automaton as a state diagram. Drag from state to state to add an arc. */

import { h } from "../base/dom.js";
import { dataUnder, drag } from "../base/drag.js";
import { same } from "../base/json.js";
import { ask, below, menu } from "../base/popups.js";
import { edit, put, state, tell } from "../base/store.js";
import { figure, numberOrText, percent, shorten, stateText } from "../base/text.js";
import { arrowheads } from "../canvas/glyphs.js";
import { along, bowed } from "../canvas/routes.js";
import { gesture, setGesture } from "../canvas/scene.js";
import { analysis, faultyStates } from "../model/analysis.js";
import { statesOf, statesPath } from "../model/layers.js";
import { renameStates } from "../model/renaming.js";
import {
  expansion,
  initialPath,
  isEditable,
  isInitial,
  openedName,
  setArc,
  shownLayers,
  tools,
} from "./opened.js";

/** @import { ShownLayer } from "./opened.js" */

/** Pixels: a state's radius, the distance between neighbours, and between arcs that share ends. */
const SIZE = { radius: 23, pitch: 150, bow: 23 };

/** Named states that a ring holds legibly; more go in a line. */
const RING = 12;

/** Arcs with the same ends that can be told apart. */
const PARALLEL = 5;

/**
 * Whether the layers are too many for one picture, so that only the chosen one is drawn.
 * @param {ShownLayer[]} layers
 */
export const areCrowded = (layers) =>
  [
    ...Map.groupBy(
      layers.flatMap(({ arcs }) => arcs),
      ({ from, to }) => `${from} ${to}`,
    ).values(),
  ].some(({ length }) => length > PARALLEL);

/**
 * Levels go from left to right, with their phases one above another; a few names go round a ring.
 * @param {Expansion} shown
 * @returns {Point[]}
 */
function places({ labels }) {
  const states = statesOf(state.model, openedName());
  if (Array.isArray(states) && labels.length > 2 && labels.length <= RING) {
    const radius = Math.max(80, 20 * labels.length);
    return labels.map((_, k) => {
      const angle = (2 * Math.PI * k) / labels.length;
      return [-2.2 * radius * Math.cos(angle), -radius * Math.sin(angle)];
    });
  }
  const pairs = labels.map((label, k) =>
    Array.isArray(label) && label.length === 2 ? label : [k, 0],
  );
  const [columns, rows] = [0, 1].map((axis) => [...new Set(pairs.map((pair) => pair[axis]))]);
  return pairs.map(([level, phase]) => [
    SIZE.pitch * columns.indexOf(level),
    0.8 * SIZE.pitch * rows.indexOf(phase),
  ]);
}

/**
 * The curve of the `turn`th arc from one state to another.
 * @param {Point} a
 * @param {Point} b
 * @param {number} turn
 * @returns {Point[]}
 */
function curveOf(a, b, turn) {
  if (a === b) {
    const [[x, y], rise] = [a, 75 + 30 * turn];
    return [
      [x - 12, y - 20],
      [x - 36, y - rise],
      [x + 36, y - rise],
      [x + 12, y - 20],
    ];
  }
  const isInLine = a[0] === b[0] || a[1] === b[1];
  const skipped = isInLine ? Math.hypot(b[0] - a[0], b[1] - a[1]) / SIZE.pitch - 1 : 0;
  const control = bowed(a, b, SIZE.bow * (0.8 + turn + 1.6 * Math.sqrt(Math.max(0, skipped))));
  /** @type {(centre: Point) => Point} */
  const rim = (centre) =>
    along(
      [centre, control],
      (SIZE.radius + 1) / Math.hypot(control[0] - centre[0], control[1] - centre[1]),
    );
  return [rim(a), control, rim(b)];
}

/**
 * @param {ShownLayer | undefined} layer
 * @param {number} from
 * @param {number} to
 * @param {Point} [at]
 */
function askRate(layer, from, to, at) {
  if (!layer || !isEditable(layer))
    return tell("These moves follow from the fields on the right; edit them there.");
  const { states = [] } = expansion.result ?? {};
  const old = layer.arcs.find((arc) => arc.from === from && arc.to === to)?.rate;
  const title = `${layer.symbol} from ${states[from]} to ${states[to]}${old ? " (empty removes it)" : ""}`;
  ask(title, old ?? "1", (text) => text === old || setArc(layer, from, to, text), at);
}

/**
 * @param {number} index
 * @param {Point} [at]
 */
function stateMenu(index, at) {
  const [name, { labels = [], states = [] } = {}] = [openedName(), expansion.result];
  if (!statesPath(state.model, name)) return;
  const targets = states.map((label, to) => ({
    label,
    run: () => askRate(shownLayers()[tools.layer], index, to, at),
  }));
  const rename = (/** @type {string} */ text) => {
    if (text === states[index] || !text) return;
    if (labels.some((label) => same(label, numberOrText(text))))
      return tell(`There is a state “${text}” already.`);
    edit((draft) => renameStates(draft, name, [[labels[index], numberOrText(text)]]));
  };
  const choices = [{ label: "Add an arc to…", run: () => menu("To state", targets, at) }];
  if (typeof state.model.initial !== "string")
    choices.push({ label: "Start here", run: () => put(initialPath(name), labels[index]) });
  if (Array.isArray(statesOf(state.model, name))) {
    choices.push({
      label: "Rename",
      run: () => ask("Name of the state", states[index], rename, at),
    });
    if (labels.length > 1)
      choices.push({
        label: "Delete",
        run: () => edit((draft) => renameStates(draft, name, [[labels[index]]])),
      });
  }
  menu(`State ${states[index]}`, choices, at);
}

/**
 * The props of a shape that Enter works as a button.
 * @param {string} label
 * @param {(at?: Point) => unknown} run
 */
const pressable = (label, run) => ({
  role: "button",
  tabindex: 0,
  "aria-label": label,
  onkeydown: (/** @type {KeyboardEvent} */ event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    run(below(event));
  },
});

/**
 * @param {Expansion} shown
 * @param {Point} place
 * @param {number} index
 */
function stateView({ states }, place, index) {
  const law = analysis.result?.marginals?.[openedName()];
  const chance = law?.probabilities[law.states.indexOf(states[index])];
  const fails = faultyStates(openedName()).includes(states[index]);
  /** @param {PointerEvent & { currentTarget: SVGGElement }} press */
  const onpointerdown = (press) => {
    const inverse = press.currentTarget.ownerSVGElement?.getScreenCTM()?.inverse();
    drag(press, {
      click: (event) => stateMenu(index, [event.clientX, event.clientY]),
      move: (event) => {
        const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(inverse);
        setGesture({ wire: [place, [x, y]] });
      },
      drop: (event) => {
        const to = dataUnder(event, "[data-state]")?.state;
        if (to)
          askRate(shownLayers()[tools.layer], index, Number(to), [event.clientX, event.clientY]);
      },
      end: () => setGesture({}),
    });
  };
  return h(
    "g.state",
    {
      ...pressable(`State ${states[index]}`, (at) => stateMenu(index, at)),
      onpointerdown,
      "data-state": index,
      transform: `translate(${place})`,
      class: { fails },
    },
    h("title", {}, states[index], chance !== undefined && `: probability ${figure(chance)}`),
    h("circle", { r: SIZE.radius }),
    isInitial(index) && h("circle.start", { r: SIZE.radius - 3 }),
    h(
      "text",
      { y: chance === undefined ? 0 : -5, class: { long: stateText(states[index]).length > 4 } },
      shorten(stateText(states[index]), 7),
    ),
    chance !== undefined &&
      h("text.chance.answer", { y: 9 }, chance && chance < 1e-4 ? "≈ 0" : percent(chance)),
  );
}

/**
 * @param {Expansion} shown
 * @param {ShownLayer[]} layers
 */
export function diagram(shown, layers) {
  const points = places(shown);
  /** @type {Map<string, number>} */
  const turns = new Map();
  const isCrowded = areCrowded(layers);
  const extent = [...points];
  const arcs = layers.flatMap((layer, k) =>
    (!isCrowded || k === tools.layer ? layer.arcs : []).map(({ from, to, rate }) => {
      const turn = turns.get(`${from} ${to}`) ?? 0;
      turns.set(`${from} ${to}`, turn + 1);
      const curve = curveOf(points[from], points[to], turn);
      const d = `M${curve[0]} ${from === to ? "C" : "Q"}${curve.slice(1).join(" ")}`;
      const [x, y] = along(curve, 0.5);
      extent.push([x, y]);
      const text =
        (layer.tag && `${shorten(layer.tag, 10)}: `) +
        shorten(String(figure(numberOrText(rate), 4)), 12);
      const width = 6 + 7 * text.length;
      const run = (/** @type {Point | undefined} */ at) => askRate(layer, from, to, at);
      const label = `${layer.symbol} from ${shown.states[from]} to ${shown.states[to]}: ${rate}`;
      const onclick = (/** @type {MouseEvent} */ event) => run([event.clientX, event.clientY]);
      return {
        line: h(
          `g.arc.${layer.tone}`,
          { onclick },
          h("path.reach", { d }),
          h("path.line", { d, "marker-end": `url(#to-${layer.tone})` }),
        ),
        words: h(
          `g.arc.words.${layer.tone}`,
          { ...pressable(label, run), onclick },
          h("title", {}, `${layer.title}: ${rate}`),
          h("rect", { x: x - width / 2, y: y - 8, width, height: 16, rx: 8 }),
          h("text", { x, y }, text),
        ),
      };
    }),
  );
  const [xs, ys] = [0, 1].map((axis) => extent.map((point) => point[axis]));
  const [left, top, right] = [Math.min(...xs) - 50, Math.min(...ys, -30) - 34, Math.max(...xs)];
  const [width, height] = [right + (shown.whole ? 50 : 100) - left, Math.max(...ys, 30) + 34 - top];
  return h(
    "div.diagram",
    {},
    h(
      "svg",
      {
        width,
        height,
        viewBox: `${left} ${top} ${width} ${height}`,
        role: "group",
        "aria-label": "State diagram",
        class: { shrinks: points.length <= RING },
      },
      arrowheads([...new Set(layers.map(({ tone }) => tone))]),
      arcs.map(({ line }) => line),
      arcs.map(({ words }) => words),
      points.map((place, index) => stateView(shown, place, index)),
      !shown.whole && h("text.more", { x: right + 60 }, "···"),
      gesture.wire && h("path.wire", { d: `M${gesture.wire[0]} L${gesture.wire[1]}` }),
    ),
  );
}
