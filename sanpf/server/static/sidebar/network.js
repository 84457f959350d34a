/** The fields of the network as a whole. */

import { h } from "../base/dom.js";
import { renameKey } from "../base/json.js";
import { edit, put, state, tell } from "../base/store.js";
import { capitalised, freshName } from "../base/text.js";
import { linkButton, removeButton, textInput } from "../base/widgets.js";
import { nameIn } from "../canvas/actions.js";
import { graph } from "../canvas/graph.js";
import { idOf } from "../model/layers.js";
import { NOTATIONS, input, row, section } from "./fields.js";
import { heading, linkList } from "./parts.js";

/**
 * A table of named expressions.
 * @param {"results" | "definitions" | "forbidden"} key
 * @param {string} noun
 * @param {string} help
 */
function namedExpressions(key, noun, help) {
  const names = Object.keys(state.model[key]);
  const notation = { ...NOTATIONS.expression, literal: true };
  /** @type {(name: string) => (fresh: string) => void} */
  const renameIt = (name) => (fresh) =>
    !fresh || names.includes(fresh)
      ? tell(`Give the ${noun} a name of its own.`)
      : edit((draft) => renameKey(draft[key], name, fresh));
  return section(
    capitalised(key),
    names.map((name) =>
      h(
        "div.pair",
        {},
        textInput(`name of ${noun} ${name}`, name, renameIt(name)),
        typeof state.model[key][name] === "object"
          ? h("span.hint", {}, "a query")
          : input(name, [key, name], { notation, required: true }),
        removeButton(`${noun} ${name}`, () => put([key, name], undefined)),
      ),
    ),
    !names.length && h("p.hint", {}, help),
    linkButton(`+ Add a ${noun}`, () =>
      put(
        [key, freshName(noun, names)],
        key === "results" ? (graph().nodes.at(-1)?.automata[0] ?? 0) : 0,
      ),
    ),
  );
}

export function networkFields() {
  const { model } = state;
  const kinds = new Map(
    model.synchronisations.map((entry) => [idOf(entry), "steps" in entry ? entry.type : "label"]),
  );
  return [
    heading("Network", "Select a node or an arc to edit it."),
    row("title", input("title", ["title"], { notation: NOTATIONS.text, placeholder: "Untitled" })),
    typeof model.initial === "string" &&
      row(
        "starts where",
        input("starts where", ["initial"], { notation: NOTATIONS.text, required: true }),
      ),
    namedExpressions(
      "results",
      "result",
      "Measures to report, such as a + b, a > 3, throughput(move) or response_time(db).",
    ),
    namedExpressions(
      "definitions",
      "definition",
      "Names for expressions that several rates share.",
    ),
    Object.keys(model.forbidden).length > 0 && namedExpressions("forbidden", "condition", ""),
    linkList(
      "Synchronisations",
      [...kinds].map(([id, kind]) => [id, `${kind} ${nameIn(id)}`]),
    ),
  ];
}
