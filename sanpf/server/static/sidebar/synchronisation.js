/** The fields of a Domino, an event or a label. */

import { h } from "../base/dom.js";
import { put, state } from "../base/store.js";
import { capitalised } from "../base/text.js";
import { checkBox, linkButton, removeButton } from "../base/widgets.js";
import { show } from "../canvas/actions.js";
import { graph } from "../canvas/graph.js";
import { SYMBOLS, idOf, layerTitle, roleOf } from "../model/layers.js";
import { NOTATIONS, input, row } from "./fields.js";
import { buttons, heading, nameRow } from "./parts.js";
import { movesEditor } from "./rules.js";

/** @import { Child } from "../base/dom.js" */

/** @type {Record<string, string>} */
const MEANINGS = {
  domino:
    "The master moves at the rates D. Each later step follows if it can, with the chances in its row.",
  event: "All of its automata move at once, or none does.",
  label:
    "Each active move sends the label. The passive automaton reacts, and may send another at once.",
};

/**
 * One automaton's part in a synchronisation.
 * @param {string} role
 * @param {string} automaton
 * @param {Path} path Of its step or entry
 * @param {{ isRemovable: boolean, title?: string, more?: Child }} options
 */
function stepCard(role, automaton, path, { isRemovable, title = role, more }) {
  const node = graph().owners.get(automaton) ?? automaton;
  return h(
    `div.card.${role}`,
    { role: "group", "aria-label": `${role} ${automaton}` },
    h(
      "div.named",
      {},
      h(
        "span",
        {},
        h("b.symbol", {}, SYMBOLS[role]),
        title,
        " ",
        linkButton(automaton, () => show(node)),
      ),
      isRemovable && removeButton(`${automaton} from it`, () => put(path, undefined)),
    ),
    movesEditor(SYMBOLS[role], [...path, "moves"], automaton),
    more,
  );
}

/** @param {string} id */
export function synchronisationFields(id) {
  const entries = [...state.model.synchronisations.entries()];
  const own = entries.filter(
    ([, entry]) => idOf(entry) === id || ("emits" in entry && `label:${entry.emits}` === id),
  );
  const kind = id.startsWith("label:") ? "label" : own[0][1].type;
  const cards = own.map(([k, entry]) => {
    const path = ["synchronisations", k];
    if ("steps" in entry) {
      const isRemovable = (/** @type {number} */ j) =>
        entry.steps.length > 1 && (j > 0 || entry.type === "event");
      return [
        entry.type === "event" && row("rate", input("rate", [...path, "rate"], { required: true })),
        entry.steps.map(({ automaton }, j) =>
          stepCard(roleOf(entry, j), automaton, [...path, "steps", j], {
            isRemovable: isRemovable(j),
          }),
        ),
      ];
    }
    const more = entry.type === "passive" && [
      row(
        "then sends",
        input("then sends", [...path, "emits"], {
          notation: NOTATIONS.text,
          placeholder: "nothing",
        }),
      ),
      checkBox("Lose it where there is no move", entry.otherwise === "stay", (stays) =>
        put([...path, "otherwise"], stays ? "stay" : "block"),
      ),
    ];
    const title = idOf(entry) === id ? entry.type : `${layerTitle("passive", entry.label)} in`;
    return stepCard(entry.type, entry.automaton, path, {
      isRemovable: own.length > 1,
      title,
      more,
    });
  });
  return [heading(capitalised(kind), MEANINGS[kind]), nameRow(id), cards, buttons()];
}
