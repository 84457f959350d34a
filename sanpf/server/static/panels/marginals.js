/** The law of each automaton. */

import { h } from "../base/dom.js";
import { percent, stateText } from "../base/text.js";
import { table } from "../base/widgets.js";
import { selectedBoxes } from "../canvas/scene.js";
import { analysis, faultyStates } from "../model/analysis.js";
import { barChart } from "./charts.js";
import { pending } from "./progress.js";
import { problems } from "./verdict.js";

/** Charts that are drawn at each edit without a wait. */
const MOST_CHARTS = 24;

/** The share of the tallest bar below which one is under a pixel, and ends a long tail. */
const VISIBLE = 0.002;

/** States that a chart always has room for. */
const FEW_STATES = 10;

/**
 * @param {string} name
 * @param {Marginal} law
 */
function chart(name, { states, probabilities, rest }) {
  const least = VISIBLE * Math.max(...probabilities);
  const count = Math.max(FEW_STATES, 1 + probabilities.findLastIndex((value) => value > least));
  const beyond = probabilities.slice(count).reduce((sum, value) => sum + value, rest);
  const faulty = faultyStates(name);
  const bars = states.slice(0, count).map((label, k) => ({
    label: stateText(label),
    name: label,
    value: probabilities[k],
    fails: faulty.includes(label),
  }));
  return h(
    "figure",
    { key: name },
    h(
      "figcaption",
      {},
      h("b", {}, name),
      beyond > least && h("span.hint", {}, ` (${percent(beyond)} is in other states)`),
    ),
    barChart(`The law of ${name}`, bars),
    h(
      "details",
      {},
      h("summary", {}, "Numbers"),
      table(
        `The law of ${name}`,
        ["state", "probability"],
        bars.map(({ name, value }) => [name, value]),
      ),
    ),
  );
}

export function marginals() {
  const laws = analysis.result?.marginals;
  const waiting = pending(analysis);
  if (waiting || !laws) return waiting ?? problems();
  const chosen = selectedBoxes().flatMap(({ automata }) => automata);
  const all = Object.keys(laws).filter((name) => laws[name].states.length > 1);
  const names =
    all.length > MOST_CHARTS ? [...new Set([...chosen.filter((name) => laws[name]), ...all])] : all;
  return h(
    "div.answer",
    {},
    h(
      "div.tables",
      {},
      names.slice(0, MOST_CHARTS).map((name) => chart(name, laws[name])),
    ),
    !all.length && h("p.hint", {}, "No automaton has more than one state."),
    all.length > MOST_CHARTS &&
      h(
        "p.hint",
        {},
        `These are ${MOST_CHARTS} of ${all.length} automata. Select a node to see its law first.`,
      ),
  );
}
