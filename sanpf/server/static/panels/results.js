/** The numbers: measures by station, named results, reversed rates, and what was verified. */

import { h } from "../base/dom.js";
import { derived } from "../base/store.js";
import { figure } from "../base/text.js";
import { table } from "../base/widgets.js";
import { analysis, isEarly } from "../model/analysis.js";
import { pending } from "./progress.js";
import { ROUTES, problems } from "./verdict.js";

const MEASURES = {
  customers: "customers",
  throughput: "throughput",
  utilisation: "utilisation",
  response_time: "response",
  waiting_time: "waiting",
  loss: "loss",
};

/** @param {Analysis} answer */
function stationRows({ stations = {}, network }) {
  /** @type {(name: string, measures: Record<string, any>) => any[][]} */
  const rows = (name, measures) => [
    [name, ...Object.keys(MEASURES).map((key) => measures[key])],
    ...Object.entries(measures.classes ?? {}).flatMap(([kind, own]) =>
      rows(`${name}: ${kind}`, own),
    ),
  ];
  return [
    ...Object.entries(stations).flatMap((entry) => rows(...entry)),
    ...(network ? rows("(network)", network) : []),
  ];
}

const numbers = derived(
  () => [analysis.result],
  () => analysis.result?.method && tables(analysis.result),
);

/** @param {Analysis} answer */
function tables(answer) {
  const {
    method = "",
    states,
    results = {},
    rates = {},
    dominoes = {},
    nodes = {},
    verdict,
    notes = [],
  } = answer;
  const size = states == null ? "infinitely many" : states.toLocaleString("en");
  const others = Object.entries(nodes).filter(
    ([name, { mean }]) => mean !== null && !(answer.stations && name in answer.ports),
  );
  const listed = (/** @type {string} */ name) =>
    others.some(([node]) => name === `mean(${node})`) ||
    Object.keys(answer.stations ?? {}).some((node) => name === `mean(${node})`);
  return h(
    "div.answer",
    {},
    h(
      "div.tables",
      {},
      table(
        "Free parameters, as solved for",
        ["parameter", "value"],
        Object.entries(answer.free_parameters ?? {}),
      ),
      table("Stations", ["station", ...Object.values(MEASURES)], stationRows(answer)),
      table(
        "Automata",
        ["automaton", "mean", "load"],
        others.map(([name, { mean, load }]) => [name, mean, load]),
      ),
      table(
        "Results",
        ["result", "value"],
        Object.entries(results).filter(([name]) => !listed(name)),
      ),
      table(
        "Dominoes",
        ["domino", "Γ", "Ω"],
        Object.entries(dominoes).map(([name, { gamma, omegas }]) => [
          name,
          gamma,
          omegas.map((omega) => figure(omega)).join(", ") || null,
        ]),
      ),
      table("Reversed rates", ["label", "x"], Object.entries(rates)),
    ),
    h("p.hint", {}, `Route: ${ROUTES[method] ?? method}, on ${size} states.`),
    notes.map((note) => h("p.hint", {}, `Note: ${note}`)),
    table(
      "What was verified",
      ["condition", "missed by"],
      (verdict.checks ?? []).map(({ condition, error }) => [condition, figure(error, 2)]),
    ),
  );
}

export function results() {
  const waiting = pending(analysis);

  return [waiting, (!waiting || isEarly()) && problems(), !waiting && numbers()];
}
