/** The results over a range of one parameter. */

import { h } from "../base/dom.js";
import { stringify } from "../base/json.js";
import { derived, refresh, state, tell } from "../base/store.js";
import { Task } from "../base/task.js";
import { button, checkBox, dropDown, table, textInput } from "../base/widgets.js";
import { adjustable, rangeOf } from "../model/parameters.js";
import { COLOURS, lineChart } from "./charts.js";
import { pending } from "./progress.js";

/** @type {Task<{ parameters: string[], results: string[], rows: Record<string, any>[] }>} */
export const sweeping = new Task("sweep");

/** Values in one sweep: more would not be told apart on the chart. */
const MOST_POINTS = 200;

/** @type {{ name?: string, from?: string, to?: string, points?: string }} What the user has typed. */
let form = {};

/** @type {Map<string, boolean>} The lines that the user has switched on or off. */
const switched = new Map();

/** What a sweep depends on, which the value of its own parameter is not. */
const subject = derived(
  () => [state.model, form.name],
  () =>
    stringify({
      ...state.model,
      title: "",
      positions: {},
      parameters: { ...state.model.parameters, [form.name ?? ""]: 0 },
    }),
);

/** @param {Required<typeof form>} settings */
function run({ name, from, to, points }) {
  const [first, last, count] = [from, to, points].map(Number);
  if (!(
    first < last &&
    Number.isFinite(last - first) &&
    Number.isInteger(count) &&
    count > 1 &&
    count <= MOST_POINTS
  )) {
    return tell(`A sweep goes up from one number to another, in 2 to ${MOST_POINTS} points.`);
  }
  const values = Array.from({ length: count }, (_, k) =>
    Number((first + ((last - first) * k) / (count - 1)).toPrecision(12)),
  );
  sweeping.ask(subject(), { model: state.model, parameters: { [name]: values } });
}

/** @param {NonNullable<typeof sweeping.result>} answer */
function curves({ parameters: [name], results, rows }) {
  const series = results.map((result, k) => ({
    name: result,
    colour: k % COLOURS,
    values: rows.map((row) => row[result]),
    isOn: switched.get(result) ?? k < COLOURS,
  }));
  const failed = rows.filter(({ error }) => error);
  const isStale = sweeping.key !== subject();
  return [
    isStale && h("p.problem.warning", {}, "The model has changed since this sweep. Run it again."),
    h(
      "div.tables",
      { class: { stale: isStale || sweeping.busy } },
      lineChart(
        name,
        rows.map((row) => row[name]),
        series.filter(({ isOn }) => isOn),
      ),
      h(
        "div.legend",
        {},
        series.map(({ name, colour, isOn }) =>
          h(
            `div.colour${colour}`,
            {},
            checkBox(name, isOn, (on) => switched.set(name, on)),
          ),
        ),
      ),
      table(
        "Sweep",
        [name, ...results, "route"],
        rows.map((row) => [row[name], ...results.map((result) => row[result]), row.method]),
      ),
    ),
    failed.map((row) => h("p.hint", {}, `At ${name} = ${row[name]}: ${row.error}`)),
  ];
}

export function sweep() {
  const names = adjustable(state.model);
  if (!names.length)
    return h("p.hint", {}, "A sweep needs a parameter. Type a name such as mu for a rate.");
  if (!names.includes(form.name ?? "")) form = { name: names[0] };
  const { name = "" } = form;
  const { min, max, step } = rangeOf(state.model, name, state.library);
  const points = step === 1 && max - min < 40 ? max - min + 1 : 11;
  const settings = { name, from: String(min), to: String(max), points: String(points), ...form };
  const field = (/** @type {"from" | "to" | "points"} */ key) =>
    h(
      "label",
      {},
      `${key} `,
      textInput(key, settings[key], (text) => (form[key] = text)),
    );
  const start = () => run({ ...settings, ...form });
  return [
    h(
      "div.bar",
      {},
      h(
        "label",
        {},
        "Vary ",
        dropDown("Vary", name, names, (name) => ((form = { name }), refresh())),
      ),
      field("from"),
      field("to"),
      field("points"),
      button("Run the sweep", start, { class: { primary: true } }),
    ),
    sweeping.key && (pending(sweeping, start) ?? (sweeping.result && curves(sweeping.result))),
  ];
}
