/** The canvas, with the drawing under the camera and the tools that float over it. */

import { h } from "../base/dom.js";
import { dispatch } from "../base/keys.js";
import { state } from "../base/store.js";
import { button } from "../base/widgets.js";
import { arrange, find } from "./actions.js";
import { drawing } from "./drawing.js";
import { arrowheads } from "./glyphs.js";
import { describeArc } from "./graph.js";
import { CANVAS_KEYS, ZOOM_STEP } from "./keys.js";
import { ondblclick, onpointerdown, onwheel } from "./pointer.js";
import { camera, fit, gesture, scene, selectedBoxes, zoomBy } from "./scene.js";

/** The zoom below which small print cannot be read, and a node shows its name alone. */
const FAR = 0.42;

/** What a screen reader says of the selection. */
function spoken() {
  const arcs = scene().arcs.filter(({ id }) => state.selection.includes(id));
  return [
    ...selectedBoxes().map(({ name, caption }) => `${name}, ${caption}`),
    ...arcs.map(describeArc),
  ].join("; ");
}

export function canvas() {
  const { x, y, zoom } = camera;
  const { wire, marquee } = gesture;
  return [
    h(
      "svg",
      {
        id: "canvas",
        tabindex: 0,
        role: "application",
        "aria-label": "The network. Press ? for the keys.",
        class: { wiring: wire, far: zoom < FAR },
        onpointerdown,
        ondblclick,
        onwheel,
        onkeydown: (/** @type {KeyboardEvent} */ event) => dispatch(CANVAS_KEYS, event),
      },
      arrowheads(["connection", "domino", "label", "propagation"]),
      h(
        "g",
        { transform: `scale(${zoom}) translate(${-x} ${-y})` },
        drawing(),
        wire && h("path.wire", { d: `M${wire[0]} L${wire[1]}` }),
        marquee &&
          h("path.marquee", {
            d: `M${marquee[0]} H${marquee[1][0]} V${marquee[1][1]} H${marquee[0][0]}z`,
          }),
      ),
    ),
    h("p.unseen", { "aria-live": "polite" }, spoken()),
    scene().boxes.size === 0
      ? h(
          "div.welcome",
          {},
          h("h2", {}, "Draw a network"),
          h(
            "p",
            {},
            "Drag stations here from the left, and join them by dragging from an output ● to another station. Or start from one of the Examples.",
          ),
        )
      : h(
          "div.tools",
          { role: "group", "aria-label": "View" },
          button("Lay out", arrange, { title: "Arrange the nodes from left to right (L)" }),
          button("Find", find, { title: "Find a node (/)" }),
          button("Fit", fit, { title: "Fit the network in the view (0)" }),
          button("−", () => zoomBy(1 / ZOOM_STEP), { "aria-label": "Zoom out" }),
          h("span.zoom", {}, `${Math.round(100 * zoom)}%`),
          button("+", () => zoomBy(ZOOM_STEP), { "aria-label": "Zoom in" }),
        ),
  ];
}
