/** A bar chart and a line chart, on shared axes. */

import { h } from "../base/dom.js";
import { figure, shorten } from "../base/text.js";

/** Pixels round the plot, for the numbers on its axes. */
const PAD = { left: 44, right: 14, top: 10, bottom: 24 };

/** The series that the style sheet has colours for. */
export const COLOURS = 8;

/**
 * Round numbers that span these values, and the place of a value between two pixels.
 * @param {number[]} values
 * @param {number} start
 * @param {number} end
 */
function axis(values, start, end) {
  const [least, most] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 1];
  const rough = (most - least || Math.abs(most) || 1) / 5;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * ([1, 2, 5].find((factor) => factor * unit >= rough) ?? 10);
  const first = Math.floor(least / step);
  const count = Math.max(1, Math.ceil(most / step - 1e-9) - first);
  return {
    ticks: Array.from({ length: count + 1 }, (_, k) => (first + k) * step),
    place: (/** @type {number} */ value) =>
      start + ((value / step - first) / count) * (end - start),
  };
}

/**
 * @param {ReturnType<typeof axis>} y
 * @param {number} width
 */
const grid = ({ ticks, place }, width) =>
  ticks.map((tick) =>
    h(
      "g.tick",
      { transform: `translate(0 ${place(tick)})` },
      h("path", { d: `M${PAD.left} 0H${width - PAD.right}` }),
      h("text", { x: PAD.left - 6 }, figure(tick)),
    ),
  );

/**
 * @param {string} title
 * @param {{ label: string, value: number, fails: boolean }[]} bars
 */
export function barChart(title, bars) {
  const [width, height] = [262, 140];
  const y = axis([0, ...bars.map(({ value }) => value)], height - PAD.bottom, PAD.top);
  const pitch = (width - PAD.left - PAD.right) / bars.length;
  const longest = Math.min(9, Math.max(...bars.map(({ label }) => label.length)));
  const every = Math.ceil((8 + 6 * longest) / pitch);
  return h(
    "svg.chart",
    { width, height, role: "img", "aria-label": title },
    grid(y, width),
    bars.map(({ label, value, fails }, k) =>
      h(
        "g",
        { transform: `translate(${PAD.left + pitch * (k + 0.5)} 0)` },
        h("title", {}, `${label}: ${figure(value)}`),
        h("rect.bar", {
          class: { fails },
          x: -0.4 * pitch,
          width: 0.8 * pitch,
          y: y.place(value),
          height: Math.max(0, y.place(0) - y.place(value)),
        }),
        k % every === 0 && h("text", { y: height - 12 }, shorten(label, 9)),
      ),
    ),
  );
}

/**
 * A line breaks where a value is missing.
 * @param {string} name Of the horizontal axis
 * @param {number[]} xs
 * @param {{ name: string, colour: number, values: (number | null)[] }[]} series
 */
export function lineChart(name, xs, series) {
  const [width, height] = [520, 196];
  const known = series.flatMap(
    ({ values }) => /** @type {number[]} */ (values.filter(Number.isFinite)),
  );
  const [x, y] = [
    axis(xs, PAD.left, width - PAD.right),
    axis([0, ...known], height - PAD.bottom - 14, PAD.top),
  ];
  return h(
    "svg.chart",
    { width, height, role: "img", "aria-label": `The results against ${name}` },
    grid(y, width),
    x.ticks.map((tick) => h("text", { x: x.place(tick), y: height - 26 }, figure(tick))),
    h("text.axis", { x: (PAD.left + width) / 2, y: height - 9 }, name),
    series.map(({ name, colour, values }) => {
      const points = values.map((value, k) =>
        Number.isFinite(value) ? [x.place(xs[k]), y.place(Number(value))] : null,
      );
      return h(
        `g.series.colour${colour}`,
        {},
        h("path", {
          d: points.map((point, k) => (point ? (points[k - 1] ? "L" : "M") + point : "")).join(""),
        }),
        points.map(
          (point, k) =>
            point &&
            h(
              "circle",
              { cx: point[0], cy: point[1], r: 3 },
              h("title", {}, `${name}: ${figure(values[k])} at ${figure(xs[k])}`),
            ),
        ),
      );
    }),
  );
}
