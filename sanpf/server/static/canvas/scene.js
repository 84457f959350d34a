/** The graph in its place, the camera on it, and what the pointer is in the middle of. */

import { derived, refresh, state } from "../base/store.js";
import { arranged, graph } from "./graph.js";
import { routes } from "./routes.js";

/** @import { Box } from "./routes.js" */

/** The least and the greatest zoom, and the greatest that fitting chooses. */
const ZOOM = { least: 0.08, most: 3, fitted: 1.2 };

/** Pixels left free round a fitted drawing. */
const MARGIN = 44;

/** The point of the drawing at the canvas's top left corner, and the scale. */
export const camera = { x: 0, y: 0, zoom: 1 };

/** @type {{ offset?: Point, wire?: [Point, Point], marquee?: [Point, Point] }} */
export const gesture = {};

/** @param {typeof gesture} parts */
export function setGesture(parts) {
  Object.assign(gesture, { offset: undefined, wire: undefined, marquee: undefined }, parts);
  refresh();
}

export const scene = derived(
  () => [graph(), gesture.offset],
  () => {
    const { nodes, arcs } = graph();
    const { positions } = state.model;
    const spare = nodes.every(({ name }) => positions[name]) ? {} : arranged();
    /** @type {Map<string, Box>} */
    const boxes = new Map();
    for (const node of nodes) {
      const [x, y] = positions[node.name] ?? spare[node.name];
      const [dx, dy] = (state.selection.includes(node.id) && gesture.offset) || [0, 0];
      boxes.set(node.name, { ...node, x: x + dx, y: y + dy });
    }
    return { boxes, arcs, routes: routes(boxes, arcs) };
  },
);

export const selectedBoxes = () =>
  [...scene().boxes.values()].filter(({ id }) => state.selection.includes(id));

export const frame = () =>
  /** @type {Element} */ (document.getElementById("stage")).getBoundingClientRect();

/**
 * The point of the drawing under the pointer.
 * @param {{ clientX: number, clientY: number }} event
 * @returns {Point}
 */
export function pointOf({ clientX, clientY }) {
  const { left, top } = frame();
  return [camera.x + (clientX - left) / camera.zoom, camera.y + (clientY - top) / camera.zoom];
}

/** @returns {Point} */
export function centre() {
  const { left, top, width, height } = frame();
  return pointOf({ clientX: left + width / 2, clientY: top + height / 2 });
}

/** @param {Partial<typeof camera>} changes */
export function moveCamera(changes) {
  Object.assign(camera, changes);
  refresh();
}

/**
 * @param {number} factor
 * @param {Point} still The point that stays where it is
 */
export function zoomBy(factor, [x, y] = centre()) {
  const zoom = Math.min(ZOOM.most, Math.max(ZOOM.least, camera.zoom * factor));
  const shrink = camera.zoom / zoom;
  moveCamera({ zoom, x: x - (x - camera.x) * shrink, y: y - (y - camera.y) * shrink });
}

/**
 * @param {Point} point
 * @param {number} zoom
 */
function lookAt([x, y], zoom) {
  const { width, height } = frame();
  moveCamera({ zoom, x: x - width / 2 / zoom, y: y - height / 2 / zoom });
}

export function fit() {
  const { boxes, routes } = scene();
  const corners = [...boxes.values()].flatMap(({ x, y, width, height }) =>
    [-0.5, 0.5].map((side) => [x + side * width, y + side * height]),
  );
  if (!corners.length) return moveCamera({ x: 0, y: 0, zoom: 1 });
  const points = [...corners, ...routes.flatMap(({ reach }) => reach)];
  const [[left, right], [top, bottom]] = [0, 1].map((axis) => {
    const values = points.map((point) => point[axis]);
    return [Math.min(...values), Math.max(...values)];
  });
  const { width, height } = frame();
  const room = Math.min(
    (width - 2 * MARGIN) / (right - left),
    (height - 2 * MARGIN) / (bottom - top),
  );
  lookAt(
    [(left + right) / 2, (top + bottom) / 2],
    Math.max(ZOOM.least, Math.min(ZOOM.fitted, room)),
  );
}

/**
 * Bring a node into view if it is not, at a zoom of at least `least`.
 * @param {string} name
 */
export function reveal(name, least = 0) {
  const box = scene().boxes.get(name);
  if (!box) return;
  const [[x, y], { width, height }] = [centre(), frame()];
  const isOut =
    2 * Math.abs(box.x - x) + box.width > width / camera.zoom ||
    2 * Math.abs(box.y - y) + box.height > height / camera.zoom;
  if (isOut || camera.zoom < least) lookAt([box.x, box.y], Math.max(camera.zoom, least));
}
