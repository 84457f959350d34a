/** The bar along the top, the keys that work anywhere, and the help. */

import { h } from "../base/dom.js";
import { below, menu, popUp } from "../base/popups.js";
import { redo, state, undo } from "../base/store.js";
import { button } from "../base/widgets.js";
import { find } from "../canvas/actions.js";
import { CANVAS_KEYS } from "../canvas/keys.js";
import { isEmpty } from "../panels/verdict.js";
import * as files from "./files.js";

/** @import { Binding } from "../base/keys.js" */

/** @type {Binding[]} */
export const PAGE_KEYS = [
  { keys: ["Ctrl+Z"], does: "Undo", run: undo },
  { keys: ["Ctrl+Shift+Z", "Ctrl+Y"], does: "Redo", run: redo },
  { keys: ["Ctrl+S"], does: "Save as JSON", run: files.save },
  { keys: ["Ctrl+O"], does: "Open a file", run: files.chooseFiles },
  { keys: ["/"], does: "Find a node", run: find },
  { keys: ["?"], does: "This help", run: help },
];

const POINTER = [
  ["Drag from the left", "Add a station or an automaton"],
  ["Drag from ●", "Connect an output to a station"],
  ["Drag from ⊕", "Make or extend a Domino, a label or an event"],
  ["Double-click", "Open a node, or edit a name or a probability"],
  ["Drag, wheel", "Pan and zoom"],
  ["Shift+drag", "Select several"],
];

function help() {
  const rows = (/** @type {Binding[]} */ keys) =>
    keys.map(({ keys, shown = keys[0], does }) => [shown, does]);
  /** @type {(title: string, pairs: string[][]) => import("../base/dom.js").Child} */
  const list = (title, pairs) => [
    h("h3", {}, title),
    h(
      "dl",
      {},
      pairs.map(([keys, does]) => [h("dt", {}, h("kbd", {}, keys)), h("dd", {}, does)]),
    ),
  ];
  popUp("Help", (close) =>
    h(
      "div.sheet",
      {},
      h(
        "div.columns",
        {},
        h("div", {}, list("With the pointer", POINTER), list("Anywhere", rows(PAGE_KEYS))),
        h("div", {}, list("On the canvas", rows(CANVAS_KEYS))),
      ),
      h("div.buttons", {}, button("Close", close)),
    ),
  );
}

export function toolbar() {
  const opening = [
    {
      label: "A file…",
      hint: Object.keys(state.library.formats).join(" "),
      run: files.chooseFiles,
    },
    { label: "Text…", hint: "Paste or type a model", run: () => files.editSource() },
  ];
  const exporting = [
    {
      label: "Python script",
      hint: "The same network, to read and to run",
      run: files.exportScript,
    },
    {
      label: "Report",
      hint: "One HTML page with the model, the routes and the laws",
      run: files.exportReport,
    },
  ];
  return [
    h("h1", {}, "sanpf"),
    button("New", () => files.begin({})),
    button("Open", (event) => menu("Open", opening, below(event))),
    button("Examples", (event) => files.chooseExample(below(event))),
    button("Save", files.save, { title: "Save as JSON (Ctrl+S)" }),
    files.reporting.busy
      ? button("Cancel the report", () => files.reporting.cancel())
      : button("Export", (event) => menu("Export", exporting, below(event)), {
          disabled: isEmpty(),
        }),
    h("span.title", {}, state.model.title),
    button("Undo", undo, { disabled: !state.past.length, title: "Ctrl+Z" }),
    button("Redo", redo, { disabled: !state.future.length, title: "Ctrl+Shift+Z" }),
    button("Help", help),
  ];
}
