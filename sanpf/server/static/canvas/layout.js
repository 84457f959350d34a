/**
 * Automatic layout in layers, so that customers flow from left to right. Arcs that close a cycle
 * are set aside, each node goes right of its senders, and a layer is ordered by its neighbours.
 */

/** @typedef {{ id: string, width: number, height: number }} Sized */

/** Pixels between layers, with room for an arc's label, and between the nodes of a layer. */
const GAP = { x: 130, y: 50 };

/** Width over height of the area to fill: the canvas's, and more for the gaps between bands. */
const ASPECT = 2.6;

/** Pixels. A drawing up to this wide is readable on one line, so it is not wrapped. */
const ONE_LINE = 1500;

/**
 * The centre of each node.
 * @param {Sized[]} nodes
 * @param {[string, string][]} arcs
 * @returns {Map<string, Point>}
 */
export function layOut(nodes, arcs) {
  const forward = withoutCycles(nodes, arcs);
  const area = nodes.reduce((sum, n) => sum + (n.width + GAP.x) * (n.height + GAP.y), 0);
  const tallest = Math.max(3, Math.ceil(Math.sqrt(nodes.length)));
  const columns = layers(nodes, forward).flatMap((layer) => {
    const size = Math.ceil(layer.length / Math.ceil(layer.length / tallest));
    return [...Map.groupBy(layer, (_, index) => Math.floor(index / size)).values()];
  });
  return wrap(columns, Math.max(ONE_LINE, Math.sqrt(area * ASPECT)));
}

/**
 * The arcs of a depth-first search that lead onwards, each after all that lead to its source.
 * @param {Sized[]} nodes
 * @param {[string, string][]} arcs
 */
function withoutCycles(nodes, arcs) {
  const leaving = Map.groupBy(arcs, ([from]) => from);
  const entered = new Set(arcs.map(([, to]) => to));
  /** @type {Map<string, "open" | "done">} */
  const seen = new Map();
  /** @type {[string, string][]} */
  const kept = [];
  /** @param {string} id */
  const visit = (id) => {
    if (seen.has(id)) return;
    seen.set(id, "open");
    const onward = (leaving.get(id) ?? []).filter(([, to]) => seen.get(to) !== "open");
    for (const [, to] of onward) visit(to);
    kept.push(...onward);
    seen.set(id, "done");
  };
  for (const { id } of [...nodes.filter(({ id }) => !entered.has(id)), ...nodes]) visit(id);
  return kept.reverse();
}

/**
 * @param {Sized[]} nodes
 * @param {[string, string][]} forward
 */
function layers(nodes, forward) {
  const depth = new Map(nodes.map(({ id }) => [id, 0]));
  const depthOf = (/** @type {string} */ id) => depth.get(id) ?? 0;
  for (const [from, to] of forward) depth.set(to, Math.max(depthOf(to), depthOf(from) + 1));
  const senders = Map.groupBy(forward, ([, to]) => to);
  for (const [from, arcs] of Map.groupBy(forward, ([from]) => from)) {
    if (!senders.has(from)) depth.set(from, Math.min(...arcs.map(([, to]) => depthOf(to))) - 1);
  }
  const found = [...Map.groupBy(nodes, ({ id }) => depthOf(id))].sort(([a], [b]) => a - b);
  /** @type {Map<string, number>} */
  const height = new Map();
  /** @param {Sized} node */
  const pull = ({ id }) =>
    (senders.get(id) ?? []).reduce(
      (mean, [from], _, all) => mean + (height.get(from) ?? 0) / all.length,
      0,
    );
  return found.map(([, layer]) => {
    layer.sort((a, b) => pull(a) - pull(b));
    layer.forEach(({ id }, index) => height.set(id, index - (layer.length - 1) / 2));
    return layer;
  });
}

/**
 * Set the columns side by side, in bands of at most `width`.
 * @param {Sized[][]} columns
 * @param {number} width
 */
function wrap(columns, width) {
  const tall = (/** @type {Sized[]} */ column) =>
    column.reduce((sum, node) => sum + node.height + GAP.y, 0);
  const pitch = Math.max(...columns.flat().map((node) => node.width)) + GAP.x;
  const each = Math.max(1, Math.round(width / pitch));
  /** @type {Map<string, Point>} */
  const centres = new Map();
  let top = 0;
  for (const band of Map.groupBy(columns, (_, index) => Math.floor(index / each)).values()) {
    const height = Math.max(...band.map(tall));
    band.forEach((column, index) => {
      let y = top + (height - tall(column)) / 2;
      for (const node of column) {
        centres.set(node.id, [index * pitch, Math.round(y + node.height / 2)]);
        y += node.height + GAP.y;
      }
    });
    top += height + GAP.y;
  }
  return centres;
}
