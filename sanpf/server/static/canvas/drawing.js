/** The network on the canvas, with its loads and faults. */

import { h } from "../base/dom.js";
import { derived, state } from "../base/store.js";
import { figure, percent, shorten, stateText } from "../base/text.js";
import { analysis, faults, isEarly, statesIn } from "../model/analysis.js";
import { SYMBOLS } from "../model/layers.js";
import { glyph } from "./glyphs.js";
import { BOX, describeArc, graph } from "./graph.js";
import { portPoint } from "./routes.js";
import { scene } from "./scene.js";

/** @import { View } from "../base/dom.js" */
/** @import { Arc } from "./graph.js" */
/** @import { Box, Route } from "./routes.js" */

/** @param {Box} box */
function portViews(box) {
  if (box.type === "Automaton") {
    return h(
      "g.port.handle",
      { "data-output": "", transform: `translate(${box.width - 2} ${box.height - 2})` },
      h("title", {}, "Drag to another automaton to synchronise them"),
      h("circle.reach", { r: 13 }),
      h("circle", { r: 8 }),
      h("path", { d: "M-4 0h8M0-4v8" }),
    );
  }
  return /** @type {const} */ (["inputs", "outputs"]).map((side) =>
    box[side].map((port) => {
      const [x, y] = portPoint({ ...box, x: box.width / 2, y: box.height / 2 }, side, port);
      const isInput = side === "inputs";
      return h(
        `g.port.${side}`,
        { [isInput ? "data-input" : "data-output"]: port, transform: `translate(${x} ${y})` },
        h("title", {}, isInput ? port : `${port}: drag to a station to connect it`),
        h("circle.reach", { r: 10 }),
        h("circle", { r: 5.5 }),
        box.labelled && h("text", { x: isInput ? 10 : -10 }, shorten(port, 11)),
      );
    }),
  );
}

/** @param {Box} box */
function loadView({ name, width, height }) {
  const { load, mean } = analysis.result?.nodes?.[name] ?? {};
  const isDelay = state.model.stations.some((own) => own.name === name && own.type === "IS");
  const law = analysis.result?.marginals?.[name];
  const likeliest = law?.probabilities.indexOf(Math.max(...law.probabilities)) ?? 0;
  const hasLoad = typeof load === "number" && !isDelay;
  return (
    height > BOX.head &&
    h(
      "g.load.answer",
      { transform: `translate(12 ${height - BOX.foot})` },
      hasLoad && [
        h("rect.track", { width: width - 24, height: 4, rx: 2 }),
        h("rect.level", { width: (width - 24) * Math.min(1, load), height: 4, rx: 2 }),
        h("text", { y: 13 }, `load ${percent(load)}`),
      ],
      law &&
        law.states.length > 1 &&
        mean == null &&
        h(
          "text",
          { y: 10 },
          `${percent(law.probabilities[likeliest])} in state ${shorten(stateText(law.states[likeliest]), 10)}`,
        ),
      typeof mean === "number" &&
        h("text.mean", { x: width - 24, y: 13 }, `mean ${figure(mean, 3)}`),
    )
  );
}

/**
 * What is written over a node that is at fault.
 * @param {Problem & { isError: boolean }} fault
 * @param {Box} box
 */
function faultText({ kind, isError, place }, { automata }) {
  if (kind === "Unstable") return "overloaded";
  const states = automata.flatMap((own) => statesIn(place, own));
  const where = states.length
    ? ` in state${states.length > 1 ? "s" : ""} ${states.join(" and ")}`
    : "";
  return shorten(isError ? `error${where}` : where ? `fails${where}` : "a condition fails", 28);
}

/** @param {Box} box */
function nodeView(box) {
  const { id, name, type, caption, x, y, width, height } = box;
  const fault = faults().find(
    ({ place }) => place?.node === name || box.automata.some((own) => statesIn(place, own).length),
  );
  const isBottleneck = analysis.result?.bottleneck === name && scene().boxes.size > 1;
  const flag = fault ? faultText(fault, box) : isBottleneck ? "bottleneck" : "";
  const flagWidth = 16 + 6.4 * flag.length;
  return h(
    "g.node",
    {
      key: id,
      "data-id": id,
      "data-node": name,
      role: "img",
      "aria-label": [name, caption, flag].filter(Boolean).join(", "),
      transform: `translate(${x - width / 2} ${y - height / 2})`,
      class: {
        automaton: type === "Automaton",
        selected: state.selection.includes(id),
        bottleneck: isBottleneck,
        fails: fault && !fault.isError,
        error: fault?.isError,
      },
    },
    h("title", {}, fault?.message ?? `${name}: ${caption}`),
    h("rect.body", { width, height, rx: type === "Automaton" ? 16 : 7 }),
    glyph(type, "translate(11 11)"),
    h("text.name", { x: 43, y: 16 }, shorten(name, 13)),
    h("text.sign", { x: width / 2, y: height / 2 }, shorten(name, 7)),
    h("text.caption", { x: 43, y: 33 }, shorten(caption, 20)),
    loadView(box),
    flag &&
      h(
        "g.flag",
        { class: { answer: !(fault && isEarly()) }, transform: `translate(${width / 2} -12)` },
        h("rect", { x: -flagWidth / 2, y: -9, width: flagWidth, height: 18, rx: 9 }),
        h("text", {}, flag),
      ),
    portViews(box),
  );
}

/**
 * @param {string | undefined} role
 * @param {Point | undefined} at
 */
const roleView = (role, at) =>
  role &&
  h(
    "g.role",
    { transform: `translate(${at})` },
    h("title", {}, role),
    h("circle", { r: 9 }),
    h("text", {}, SYMBOLS[role]),
  );

/**
 * @param {Arc} arc
 * @param {Route} route
 */
function arcView(arc, { path, middle, tail, head }) {
  const { id, kind, rate } = arc;
  const text = shorten(arc.text, 24);
  const width = 12 + 6.5 * text.length;
  const name = id.slice(id.indexOf(":") + 1);
  const fails = faults().some(({ place }) => place?.synchronisation === name);
  const selected = state.selection.includes(id);
  return h(
    `g.arc.${kind}`,
    { "data-id": id, role: "img", "aria-label": describeArc(arc), class: { selected, fails } },
    h("path.reach", { d: path }),
    h("path.line", { d: path, "marker-end": kind !== "event" && `url(#to-${kind})` }),
    kind === "connection"
      ? (text !== "1" || selected) &&
          h(
            "g.chance",
            { transform: `translate(${middle})` },
            h("rect", { x: -width / 2, y: -9, width, height: 18, rx: 9 }),
            h("text", {}, text),
          )
      : h(
          "g.words",
          { transform: `translate(${middle})` },
          h("text", { y: -15 }, text),
          rate && h("text.rate.answer", { y: 16 }, rate),
        ),
    roleView(arc.tail, tail),
    roleView(arc.head, head),
  );
}

/** @type {() => Map<string, View>} The views by place, so that a drag redraws only what it moves. */
const views = derived(
  () => [graph(), state.selection, faults(), isEarly()],
  () => new Map(),
);

export const drawing = derived(
  () => [scene(), views()],
  () => {
    const { boxes, arcs, routes } = scene();
    const before = new Map(views());
    views().clear();
    /** @type {(key: string, draw: () => View) => View | undefined} */
    const reuse = (key, draw) =>
      views()
        .set(key, before.get(key) ?? draw())
        .get(key);
    return h(
      "g",
      {},
      h(
        "g",
        {},
        arcs.map((arc, k) => reuse(`${k} ${routes[k].path}`, () => arcView(arc, routes[k]))),
      ),
      h(
        "g",
        {},
        [...boxes.values()].map((box) => reuse(`${box.id} ${box.x} ${box.y}`, () => nodeView(box))),
      ),
    );
  },
);
