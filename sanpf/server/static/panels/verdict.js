/** The verdict in one line, and the faults behind it. */

import { openAutomaton } from "../automaton/opened.js";
import { h } from "../base/dom.js";
import { state } from "../base/store.js";
import { capitalised } from "../base/text.js";
import { linkButton } from "../base/widgets.js";
import { show } from "../canvas/actions.js";
import { analysis, faults, isEarly, statesIn, verdict } from "../model/analysis.js";

/** @type {Record<string, string>} */
const HEADLINES = {
  "product-form": "Product form",
  "no-product-form": "No product form",
  unstable: "Unstable",
  invalid: "Not valid",
  unknown: "Undecided",
};

/** @type {Record<string, string>} */
export const ROUTES = {
  domino: "Domino",
  pit: "PIT",
  descriptor: "Descriptor",
  simulation: "Simulation",
};

export const isEmpty = () => !state.model.stations.length && !state.model.automata.length;

export function verdictLine() {
  const found = isEmpty() ? undefined : verdict();
  const culprit =
    found?.kind === "no-product-form" &&
    found.reasons?.find(({ place }) => place?.node)?.place?.node;
  const idle = isEmpty()
    ? "The verdict appears here as you draw."
    : analysis.busy
      ? "Working…"
      : "No verdict.";
  return found
    ? h(
        `div.${found.kind}`,
        { class: { answer: !isEarly() } },
        h("strong", {}, HEADLINES[found.kind] ?? found.kind),
        h(
          "span",
          { title: found.text },
          found.text,
          culprit && ` A condition fails in ${culprit}.`,
        ),
      )
    : h("div", {}, h("span.hint", {}, idle));
}

/**
 * @param {Problem} problem
 * @param {string} tone
 */
function problemView({ message, route, place = {} }, tone) {
  const { node, automaton } = place;
  // An error in one value may not say which, as in "this is missing".
  const field = !route && place.pointer?.match(/\/([^/\d][^/]*)$/)?.[1];
  const states = statesIn(place, automaton ?? "");
  return h(
    `p.problem.${tone}`,
    {},
    route && h("b", {}, `${ROUTES[route] ?? route}: `),
    field && h("b", {}, `${field}: `),
    route || field ? message : capitalised(message),
    /[.?]$/.test(message) ? " " : ". ",
    automaton && states.length
      ? linkButton(
          `Show state${states.length > 1 ? "s" : ""} ${states.join(" and ")} of ${automaton}`,
          () => openAutomaton(automaton),
        )
      : node && linkButton(`Show ${node}`, () => show(node)),
  );
}

export const problems = () =>
  h(
    "div",
    { class: { answer: !isEarly() } },
    faults().map((fault) => problemView(fault, fault.isError ? "error" : "fails")),
    !isEarly() && analysis.result?.warnings.map((warning) => problemView(warning, "warning")),
  );
