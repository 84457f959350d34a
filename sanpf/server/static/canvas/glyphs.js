/** The symbol of each kind of node, as a stroke in a square of 24. */

import { h } from "../base/dom.js";

/** @type {(x: number, y: number, r: number) => string} */
const ring = (x, y, r) => `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;

const SERVER = ring(19, 12, 4);
const LINE = `M1 7h13v10H1${SERVER}`;
const ARROW = "M14 12h9m-3-3 3 3-3 3";

/** @type {Record<string, string>} */
const GLYPHS = {
  Source: ring(8, 12, 5.5) + ARROW,
  MMPP: `M1 16h3V8h4v8h3${ARROW}`,
  MAP: `M2 17V9m3 8V6m5 11v-6${ARROW}`,
  Queue: `${LINE}M10.5 7v10M7 7v10`,
  Buffer: `${LINE}M1 7v10M5.3 7v10M9.7 7v10`,
  GQueue: `${LINE}M4 12h6`,
  Retrial: `${SERVER}M12 9a5.5 5.5 0 1 0 0 6M12.5 5v4.5H8`,
  PS: `M1 7h13M1 12h13M1 17h13${SERVER}`,
  IS: `${ring(12, 4.5, 2.7) + ring(12, 12, 2.7) + ring(12, 19.5, 2.7)}M2 12h7m6 0h7`,
  LCFS: `M1 5v14h12V5M1 15h12M1 11h12${SERVER}`,
  FCFS: LINE + ring(4, 12, 1.3) + ring(9.5, 12, 1.3),
  Priority: `M1 4h12v6H1M1 14h12v6H1${SERVER}`,
  Station: `M5 5h14v14H5zM0 12h5m14 0h5${ring(12, 12, 3)}`,
  Automaton: `${ring(5, 12, 3.5) + ring(19, 12, 3.5)}M7 8q5-5 10 0M17 16q-5 5-10 0`,
  Counter: `${ring(4, 12, 3) + ring(13, 12, 3)}M7 12h3m8.5 0h.5m3 0h.5`,
};

/** @param {string} type */
export const glyph = (type, transform = "") =>
  h("path.glyph", { d: GLYPHS[type] ?? GLYPHS.Station, transform: transform || null });

/**
 * Arrowheads for the arcs of these classes, which give them their colours.
 * @param {string[]} kinds
 */
export const arrowheads = (kinds) =>
  h(
    "defs",
    {},
    kinds.map((kind) =>
      h(
        `marker.${kind}`,
        {
          id: `to-${kind}`,
          viewBox: "0 0 10 10",
          refX: 9,
          refY: 5,
          orient: "auto",
          markerWidth: 11,
          markerHeight: 11,
          markerUnits: "userSpaceOnUse",
        },
        h("path", { d: "M0 1 10 5 0 9z" }),
      ),
    ),
  );
