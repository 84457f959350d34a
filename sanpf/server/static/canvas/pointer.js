/** The pointer on the canvas: select, move, connect, pan and zoom. */

import { openAutomaton } from "../automaton/opened.js";
import { dataUnder, drag } from "../base/drag.js";
import { state } from "../base/store.js";
import { editText, focusStage, join, moveSelection, select, snapped } from "./actions.js";
import { camera, gesture, moveCamera, pointOf, scene, setGesture, zoomBy } from "./scene.js";

const end = () => setGesture({});

/** @param {PointerEvent} press */
export function onpointerdown(press) {
  if (press.button > 1) return;
  // A field that is being typed in must be committed before the selection changes under it.
  focusStage();
  const { id, node } = (press.button === 0 && dataUnder(press, "[data-id]")) || {};
  const output = dataUnder(press, "[data-output]")?.output;
  if (!id) (press.shiftKey ? dragMarquee : pan)(press);
  else if (node && output !== undefined) dragWire(press, node, output);
  else if (press.shiftKey) select(...toggled(id));
  else if (node) dragNodes(press, id);
  else select(id);
}

/** @param {string} id */
const toggled = (id) =>
  state.selection.includes(id)
    ? state.selection.filter((other) => other !== id)
    : [...state.selection, id];

/** @param {PointerEvent} press */
function pan(press) {
  const { x, y, zoom } = camera;
  drag(press, {
    click: () => select(),
    move: ({ clientX, clientY }) =>
      moveCamera({
        x: x - (clientX - press.clientX) / zoom,
        y: y - (clientY - press.clientY) / zoom,
      }),
  });
}

/** @param {PointerEvent} press */
function dragMarquee(press) {
  const [x0, y0] = pointOf(press);
  drag(press, {
    move: (event) => setGesture({ marquee: [[x0, y0], pointOf(event)] }),
    drop: (event) => {
      const [x1, y1] = pointOf(event);
      const inside = [...scene().boxes.values()].filter(
        ({ x, y }) => (x - x0) * (x - x1) <= 0 && (y - y0) * (y - y1) <= 0,
      );
      select(...inside.map(({ id }) => id));
    },
    end,
  });
}

/**
 * @param {PointerEvent} press
 * @param {string} id
 */
function dragNodes(press, id) {
  if (!state.selection.includes(id)) select(id);
  const [x0, y0] = pointOf(press);
  drag(press, {
    click: () => select(id),
    move: (event) => {
      const [x, y] = pointOf(event);
      setGesture({ offset: [snapped(x - x0), snapped(y - y0)] });
    },
    drop: () => {
      const { offset = [0, 0] } = gesture;
      end();
      moveSelection(offset);
    },
    end,
  });
}

/**
 * @param {PointerEvent} press
 * @param {string} from
 * @param {string} output
 */
function dragWire(press, from, output) {
  const start = pointOf(press);
  drag(press, {
    click: () => select(`node:${from}`),
    move: (event) => setGesture({ wire: [start, pointOf(event)] }),
    drop: (event) => {
      const to = dataUnder(event, "[data-node]")?.node;
      const input = dataUnder(event, "[data-input]")?.input;
      if (to) join({ from, output, to, input }, [event.clientX, event.clientY]);
    },
    end,
  });
}

/** @param {MouseEvent} event */
export function ondblclick(event) {
  const { id, node } = dataUnder(event, "[data-id]") ?? {};
  if (node && !dataUnder(event, ".name")) openAutomaton(node);
  else if (id) editText(id);
}

/** @param {WheelEvent} event */
export function onwheel(event) {
  event.preventDefault();
  // A pinch comes as a wheel with Ctrl, in smaller steps; some wheels count lines.
  const pixels = event.deltaY * (event.deltaMode ? 30 : event.ctrlKey ? 4 : 1);
  zoomBy(2 ** (-Math.max(-200, Math.min(200, pixels)) / 500), pointOf(event));
}
