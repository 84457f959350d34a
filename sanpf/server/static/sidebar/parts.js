/** The parts that the fields of every kind of selection share. */

import { h } from "../base/dom.js";
import { state, update } from "../base/store.js";
import { button, linkButton, textInput } from "../base/widgets.js";
import { focusStage, nameIn, removeSelection, rename } from "../canvas/actions.js";
import { row, section } from "./fields.js";

/** @import { Child } from "../base/dom.js" */

/**
 * @param {string} title
 * @param {string} [summary]
 */
export const heading = (title, summary) => [
  h("h2", {}, title),
  summary && h("p.hint", {}, summary),
];

/** @param {string} id */
export const nameRow = (id) =>
  row(
    "name",
    textInput("name", nameIn(id), (text) => rename(id, text)),
  );

/** @param {Child[]} others */
export const buttons = (...others) =>
  h(
    "div.buttons",
    {},
    others,
    button("Delete", () => (removeSelection(), focusStage())),
  );

/**
 * @param {string} title
 * @param {[id: string, text: string][]} links
 */
export const linkList = (title, links) =>
  links.length > 0 &&
  section(
    title,
    h(
      "ul.links",
      {},
      links.map(([id, text]) =>
        h(
          "li",
          {},
          linkButton(
            text,
            () => (
              update({
                selection: [id],
                opened: id.startsWith("connection:") ? null : state.opened,
              }),
              focusStage()
            ),
          ),
        ),
      ),
    ),
  );
