/** Where each arc runs. It keeps clear of the nodes that it does not join. */

import { BOX } from "./graph.js";

/** @import { Arc, GraphNode } from "./graph.js" */
/** @typedef {GraphNode & { x: number, y: number }} Box A node, with its centre */
/** @typedef {{ path: string, middle: Point, tail?: Point, head?: Point, reach: Point[] }} Route */

/** Pixels: from a node to an arc that passes it, and between arcs that run side by side. */
const CLEARANCE = 20;

/** Pixels by which each further arc between two automata bows, with room for two lines of text. */
const BOW = 46;

/** Bows that an arc tries before it gives up and runs behind a node. */
const BOWS = 9;

/**
 * @param {Box} box
 * @param {"inputs" | "outputs"} side
 * @param {string} [port]
 * @returns {Point}
 */
export function portPoint(box, side, port = "") {
  const row = BOX.head + (box[side].indexOf(port) + 0.5) * BOX.row - box.height / 2;
  return [
    box.x + (side === "inputs" ? -box.width : box.width) / 2,
    box.y + (box.labelled ? row : 0),
  ];
}

/**
 * @param {Box} box
 * @param {Point} point
 * @param {number} margin
 */
export const covers = (box, [x, y], margin) =>
  Math.abs(x - box.x) < box.width / 2 + margin && Math.abs(y - box.y) < box.height / 2 + margin;

/**
 * The point of a Bézier curve at `t`.
 * @param {Point[]} controls
 * @param {number} t
 * @returns {Point}
 */
export function along(controls, t) {
  if (controls.length === 1) return controls[0];
  /** @type {Point[]} */
  const inner = controls
    .slice(1)
    .map(([x, y], k) => [controls[k][0] * (1 - t) + x * t, controls[k][1] * (1 - t) + y * t]);
  return along(inner, t);
}

/**
 * The control point of a curve from `a` to `b` whose middle is `bow` to the left of straight.
 * @param {Point} a
 * @param {Point} b
 * @param {number} bow
 * @returns {Point}
 */
export function bowed([ax, ay], [bx, by], bow) {
  const scale = (2 * bow) / (Math.hypot(bx - ax, by - ay) || 1);
  return [(ax + bx) / 2 + (by - ay) * scale, (ay + by) / 2 - (bx - ax) * scale];
}

/**
 * @param {Point[]} curve
 * @param {Box[]} boxes
 */
function isBlocked(curve, boxes) {
  const points = Array.from({ length: 15 }, (_, k) => along(curve, (k + 1) / 16));
  const [xs, ys] = [0, 1].map((axis) => curve.map((point) => point[axis]));
  const [left, right, top, bottom] = [
    Math.min(...xs),
    Math.max(...xs),
    Math.min(...ys),
    Math.max(...ys),
  ];
  const near = boxes.filter(
    ({ x, y, width, height }) =>
      left < x + width && x - width < right && top < y + height && y - height < bottom,
  );
  return points.some((point) => near.some((box) => covers(box, point, 6)));
}

/**
 * @param {Map<string, Box>} boxes
 * @param {Arc[]} arcs
 * @returns {Route[]}
 */
export function routes(boxes, arcs) {
  const all = [...boxes.values()];
  const heart = all.reduce(
    ([x, y], box) => [x + box.x / all.length, y + box.y / all.length],
    [0, 0],
  );
  /** @type {{ left: number, right: number, y: number }[]} */
  const lanes = [];
  /** @type {Set<string>} */
  const bows = new Set();
  /** @type {Point[]} */
  const captions = [];

  /** @type {(a: Point, b: Point, others: Box[], rows: number[]) => Route} */
  function between(a, b, others, [leaving, entering]) {
    const pull = Math.max(30, (b[0] - a[0]) / 2);
    /** @type {Point[]} */
    const curve = [a, [a[0] + pull, a[1]], [b[0] - pull, b[1]], b];
    if (b[0] - a[0] >= CLEARANCE && !isBlocked(curve, others)) {
      return { path: `M${a} C${curve.slice(1).join(" ")}`, middle: along(curve, 0.42), reach: [] };
    }
    // Out to the right, along the nearest free lane, and in from the left.
    const [out, back] = [a[0] + 14 + 9 * leaving, b[0] - 18 - 9 * entering];
    const [left, right] = [Math.min(out, back), Math.max(out, back)];
    const passed = all.filter(
      (box) => box.x + box.width / 2 > left && box.x - box.width / 2 < right,
    );
    const isTaken = (/** @type {number} */ y) =>
      passed.some((box) => covers(box, [box.x, y], CLEARANCE)) ||
      lanes.some(
        (lane) => lane.left < right && left < lane.right && Math.abs(lane.y - y) < CLEARANCE,
      );
    let y = (a[1] + b[1]) / 2;
    for (let turn = 1; isTaken(y); turn += 1) y += (turn % 2 ? 1 : -1) * turn * 6;
    lanes.push({ left, right, y });
    /** @type {Point[]} */
    const corners = [a, [out, a[1]], [out, y], [back, y], [back, b[1]], b];
    return { path: rounded(corners), middle: [(left + right) / 2, y], reach: corners };
  }

  /** @type {(from: Box, to: Box, others: Box[]) => Route} */
  function across(from, to, others) {
    // Arcs bow away from the middle of the drawing first, and else upwards.
    const [left, right] = [1, -1].map((bow) => bowed([from.x, from.y], [to.x, to.y], bow));
    const remoteness = (/** @type {Point} */ [x, y]) => Math.hypot(x - heart[0], y - heart[1] - 1);
    const side = remoteness(left) > remoteness(right) ? 1 : -1;
    const pair = JSON.stringify([from.name, to.name].sort());
    for (let turn = 0; ; turn += 1) {
      const bow = (turn % 2 ? 1 : -1) * Math.ceil(turn / 2);
      if (bows.has(pair + bow)) continue;
      const curve =
        from === to ? loop(from, turn) : arch(from, to, side * (bow + Math.sign(bow) / 2) * BOW);
      const middle = along(curve, 0.5);
      const isCrowded =
        captions.some(
          ([x, y]) => Math.abs(x - middle[0]) < 110 && Math.abs(y - middle[1]) < BOW - 4,
        ) || others.some((box) => covers(box, middle, BOW - 4));
      if (turn < BOWS && (isCrowded || isBlocked(curve, others))) continue;
      bows.add(pair + bow);
      captions.push(middle);
      const [first, last] = [curve[0], curve[curve.length - 1]];
      const share =
        Math.min(0.4, 12 / Math.hypot(last[0] - first[0], last[1] - first[1])) /
        (from === to ? 4 : 1);
      const path = `M${first} ${from === to ? "C" : "Q"}${curve.slice(1).join(" ")}`;
      return {
        path,
        middle,
        tail: along(curve, share),
        head: along(curve, 1 - 2 * share),
        reach: [middle],
      };
    }
  }

  return arcs.map((arc) => {
    const [from, to] = /** @type {Box[]} */ ([boxes.get(arc.from), boxes.get(arc.to)]);
    const others = all.filter((box) => box !== from && box !== to);
    if (arc.kind !== "connection") return across(from, to, others);
    const [x, y] = portPoint(to, "inputs", arc.input);
    return between(portPoint(from, "outputs", arc.output), [x - 6, y], others, [
      from.outputs.indexOf(arc.output ?? ""),
      to.inputs.indexOf(arc.input ?? ""),
    ]);
  });
}

/**
 * @param {Box} from
 * @param {Box} to
 * @param {number} bow
 * @returns {Point[]}
 */
function arch(from, to, bow) {
  /** @type {Point[]} */
  const [a, b] = [
    [from.x, from.y],
    [to.x, to.y],
  ];
  // A long arc leaves more steeply, so that its ends lie apart from those of the short ones.
  const control = bowed(
    a,
    b,
    bow * Math.max(1, Math.hypot(to.x - from.x, to.y - from.y) / 300) ** 2,
  );
  /** @type {(box: Box) => Point} */
  const border = ({ x, y, width, height }) => {
    const [dx, dy] = [control[0] - x, control[1] - y];
    const scale = 2 * Math.max(Math.abs(dx) / (width + 6), Math.abs(dy) / (height + 6)) || 1;
    return [x + dx / scale, y + dy / scale];
  };
  const [start, end] = [border(from), border(to)];
  const middle = along([a, bowed(a, b, bow), b], 0.5);
  return [
    start,
    bow ? along([along([start, end], 0.5), middle], 2) : along([start, end], 0.5),
    end,
  ];
}

/**
 * @param {Box} box
 * @param {number} turn
 * @returns {Point[]}
 */
function loop({ x, y, height }, turn) {
  const [top, rise] = [y - height / 2 - 2, 80 + 40 * turn];
  return [
    [x + 30, top],
    [x + 70, top - rise],
    [x - 70, top - rise],
    [x - 30, top],
  ];
}

/** @param {Point[]} corners */
function rounded(corners) {
  /** @type {(corner: Point, other: Point) => Point} */
  const near = (corner, other) =>
    along(
      [corner, other],
      Math.min(0.5, 10 / Math.hypot(other[0] - corner[0], other[1] - corner[1])),
    );
  const turns = corners
    .slice(1, -1)
    .map((corner, k) => `L${near(corner, corners[k])} Q${corner} ${near(corner, corners[k + 2])}`);
  return `M${corners[0]} ${turns.join(" ")} L${corners.at(-1)}`;
}
