/** Models in and out: files, pasted text, the examples, and the exports. */

import { openAutomaton } from "../automaton/opened.js";
import { Refusal, call, problemOf } from "../base/api.js";
import { h } from "../base/dom.js";
import { stringify } from "../base/json.js";
import { menu, popUp } from "../base/popups.js";
import { completed, edit, replace, state, tell, update } from "../base/store.js";
import { Task } from "../base/task.js";
import { numberOrText } from "../base/text.js";
import { button, dropDown, textInput } from "../base/widgets.js";
import { focusStage } from "../canvas/actions.js";
import { arranged, graph } from "../canvas/graph.js";
import { fit } from "../canvas/scene.js";
import { analysis } from "../model/analysis.js";

import { tidy } from "../model/shape.js";
import { comparison } from "../panels/compare.js";
import { derivation } from "../panels/equations.js";
import { sweeping } from "../panels/sweep.js";

/** @typedef {{ format: string, text: string, properties?: string, constants?: object }} Source */

/** @type {Task<{ text: string }>} */
export const reporting = new Task("report");

/** @param {unknown} error */
const report = (error) => tell(problemOf(error).message);

/**
 * Put another model in place of this one, as one step that can be undone.
 * @param {object} given
 * @param {string} [title]
 */
export function begin(given, title, origin = "") {
  const hadWork = graph().nodes.length > 0;
  for (const task of [analysis, derivation, comparison, sweeping]) task.forget();
  update({ origin, opened: null, selection: [] });
  const step = `open ${performance.now()}`;
  replace(completed({ title, ...given }), step);
  if (graph().nodes.some(({ name }) => !state.model.positions[name])) {
    const positions = arranged();
    edit((draft) => (draft.positions = positions), step);
  }
  fit();
  focusStage();
  if (hadWork) tell("Undo brings back the model that was here.");
}

/**
 * @param {Source} source
 * @param {string} [name]
 * @param {string} [origin]
 */
async function openSource(source, name, origin) {
  const { model: given, warnings } = await call("POST", "open", source);
  const model = completed(given);
  if (!tidy(model)) {
    const { errors } = await call("POST", "check", source);
    const { message = "It does not follow the format's schema.", place } = errors[0] ?? {};
    throw new Refusal({
      kind: "ModelError",
      message: [place?.pointer, message].filter(Boolean).join(": "),
    });
  }
  begin(model, name?.replace(/\.\w+$/, ""), origin);
  if (warnings.length)
    tell(warnings.map((/** @type {Problem} */ { message }) => message).join(" "));
}

/** @param {string} text Such as `N=2, fast=true` */
const readConstants = (text) =>
  Object.fromEntries(
    [...text.matchAll(/([^\s,;=]+)\s*=\s*([^\s,;]+)/g)].map(([, name, value]) => [
      name,
      numberOrText(value),
    ]),
  );

/**
 * Text to open, which stays in the dialog with its fault until it can be read.
 * @param {Source} source
 */
export function editSource(source = { format: "prism", text: "" }, name = "", fault = "") {
  /** @type {(key: "text" | "properties", label: string, rows: number) => import("../base/dom.js").View} */
  const area = (key, label, rows) =>
    h("textarea", {
      key,
      rows,
      "aria-label": label,
      placeholder: label,
      spellcheck: "false",
      value: source[key] ?? "",
      oninput: (/** @type {any} */ { target }) => void (source[key] = target.value),
    });
  let constants = "";
  popUp("Open text", (close, redraw) => {
    const formats = [...new Set(Object.values(state.library.formats))];
    const submit = async () => {
      const properties = (source.format === "prism" && source.properties) || undefined;
      try {
        await openSource(
          { ...source, properties, constants: readConstants(constants) },
          name || undefined,
        );
        close();
        focusStage();
      } catch (error) {
        fault = problemOf(error).message;
        redraw();
      }
    };
    return h(
      "div.sheet",
      {},
      h(
        "div.bar",
        {},
        h("h2", {}, name || "Open text"),
        h(
          "label",
          {},
          "Format ",
          dropDown(
            "Format",
            source.format,
            formats,
            (format) => ((source.format = format), redraw()),
          ),
        ),
      ),
      area("text", "The model", 16),
      source.format === "prism" && area("properties", "Its properties, if any", 3),
      source.format !== "json" &&
        textInput("Constants", constants, (text) => (constants = text), {
          placeholder: "Values for its constants, if any: N=2, T=0.5",
        }),
      fault &&
        h("pre.problem.error", { role: "alert" }, fault.replace("with --const", "above, as")),
      h(
        "div.buttons",
        {},
        button("Open", submit, { class: { primary: true } }),
        button("Cancel", close),
      ),
    );
  });
}

/** @param {File[]} files A model, and perhaps a file of PRISM properties */
export async function openFiles(files) {
  const { formats } = state.library;
  const formatOf = (/** @type {File} */ { name }) =>
    formats[name.slice(name.lastIndexOf(".")).toLowerCase()];
  const file = files.find(formatOf);
  if (!file) {
    const isScript = files.some(({ name }) => name.endsWith(".py"));
    return tell(
      isScript
        ? "The server runs no Python that a page sends. Start it as sanpf serve MODEL.py instead."
        : `The editor opens ${Object.keys(formats).join(", ")} files.`,
    );
  }
  const source = {
    format: formatOf(file),
    text: await textOf(file),
    properties: await files.find((other) => !formatOf(other))?.text(),
  };
  await openSource(source, file.name).catch((error) =>
    editSource(source, file.name, problemOf(error).message),
  );
}

/**
 * A file's text, also as Windows saves it.
 * @param {File} file
 */
async function textOf(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const encoding = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()];
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

export function chooseFiles() {
  const chooser = Object.assign(document.createElement("input"), { type: "file", multiple: true });
  chooser.onchange = () => openFiles([...(chooser.files ?? [])]);
  chooser.click();
}

/** Replace the stations by the automata and labels that they stand for. */
export async function dissolveStations() {
  const { model: old, opened } = state;
  try {
    const { model } = await call("POST", "open", { model: old, stations: false });
    begin({ ...model, positions: old.positions }, old.title);
    if (opened) openAutomaton(opened);
  } catch (error) {
    report(error);
  }
}

/** @param {string} name */
const example = (name) => call("GET", `examples/${encodeURIComponent(name)}`);

/** @param {Point} [at] */
export function chooseExample(at) {
  /** @param {{ name: string, summary: string }} entry */
  const choice = ({ name, summary }) => ({
    label: name,
    hint: summary,
    run: () =>
      example(name)
        .then((source) => openSource(source, name))
        .catch(report),
  });
  call("GET", "examples").then(
    ({ examples }) => menu("Examples", examples.map(choice), at),
    report,
  );
}

/** Open the model of the command line, unless the present work began as that very text. */
export async function openStart() {
  const { start } = await call("GET", "examples");
  if (!start) return;
  const source = await example(start);
  const origin = String(
    [...stringify(source)].reduce(
      (hash, letter) => (Math.imul(hash, 31) + letter.charCodeAt(0)) | 0,
      0,
    ),
  );
  if (origin !== state.origin) await openSource(source, start, origin).catch(report);
}

/**
 * @param {string} suffix
 * @param {string} text
 */
function download(suffix, text) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  const stem = (state.model.title ?? "").replace(/[^\p{L}\p{N}]+/gu, "_").slice(0, 60) || "model";
  Object.assign(document.createElement("a"), { href, download: stem + suffix }).click();
  URL.revokeObjectURL(href);
}

export function save() {
  const isUsed = (/** @type {unknown} */ part) =>
    typeof part !== "object" || Object.keys(part ?? {}).length;
  const parts = Object.entries(state.model).filter(([, part]) => isUsed(part));
  download(".json", `${stringify(Object.fromEntries(parts), 1)}\n`);
}

export const exportScript = () =>
  call("POST", "script", { model: state.model }).then(({ text }) => download(".py", text), report);

export async function exportReport() {
  if (reporting.busy) return;
  await reporting.ask("", { model: state.model, title: state.model.title });
  if (reporting.result) download(".html", reporting.result.text);
  else tell(`No report: ${reporting.problem?.message}`);
}
