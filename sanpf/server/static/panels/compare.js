/** Domino against PIT against the descriptor. */

import { h } from "../base/dom.js";
import { Task, meaning } from "../base/task.js";
import { figure } from "../base/text.js";
import { table } from "../base/widgets.js";
import { pending } from "./progress.js";
import { ROUTES } from "./verdict.js";

/**
 * @type {Task<{
 *   agree: boolean, verdict: string, notes: string[],
 *   routes: Record<string, { seconds: number, reason?: string, states?: number | null, residual?: number, results?: Record<string, number> }>,
 *   rates: { label: string, formula: string, domino: number, pit: number }[],
 *   distances: { first: string, second: string, value: number, allowed: number, independent: boolean }[],
 * }>}
 */
export const comparison = new Task("compare");

/** Digits shown, which are enough to see routes agree to the promised 1e-8. */
const DIGITS = 10;

export function compare() {
  comparison.follow(meaning());
  const [waiting, { result }] = [pending(comparison), comparison];
  if (waiting || !result) return waiting;
  const routes = Object.entries(result.routes);
  const solved = routes
    .filter(([, { reason }]) => !reason)
    .map(([name, route]) => ({ name: ROUTES[name] ?? name, ...route }));
  const measures = [...new Set(solved.flatMap(({ results }) => Object.keys(results ?? {})))];
  return h(
    "div",
    { class: { stale: comparison.busy } },
    h(
      "p.problem",
      {
        class: {
          agreed: result.agree && solved.length > 1,
          error: !result.agree && solved.length > 1,
        },
      },
      result.verdict,
    ),
    routes.map(
      ([name, { reason }]) =>
        reason &&
        h("p.problem.fails", {}, h("b", {}, `${ROUTES[name] ?? name} does not apply: `), reason),
    ),
    h(
      "div.tables",
      {},
      solved.length > 0 &&
        table(
          "By route",
          ["", ...solved.map(({ name }) => name)],
          [
            ...measures.map((name) => [
              name,
              ...solved.map(({ results }) => figure(results?.[name], DIGITS)),
            ]),
            ["states", ...solved.map(({ states }) => states?.toLocaleString("en") ?? "infinite")],
            ["residual", ...solved.map(({ residual }) => figure(residual, 2))],
            ["seconds", ...solved.map(({ seconds }) => figure(seconds, 2))],
          ],
        ),
      table(
        "Rates",
        ["label", "as", "Domino", "PIT x"],
        result.rates.map(({ label, formula, domino, pit }) => [
          label,
          formula,
          figure(domino, DIGITS),
          figure(pit, DIGITS),
        ]),
      ),
      table(
        "Between the laws",
        ["routes", "total variation", "allowed", "independent"],
        result.distances.map(({ first, second, value, allowed, independent }) => [
          `${ROUTES[first]} and ${ROUTES[second]}`,
          figure(value, 2),
          figure(allowed, 2),
          independent ? "yes" : "no",
        ]),
      ),
    ),
    result.notes.map((note) => h("p.hint", {}, `Note: ${note}`)),
  );
}
