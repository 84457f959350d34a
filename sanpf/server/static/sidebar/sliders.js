/** A slider for each parameter. */

import { h } from "../base/dom.js";
import { ask, below, menu } from "../base/popups.js";
import { edit, endGesture, put, state, tell } from "../base/store.js";
import { figure, numberOrText } from "../base/text.js";
import { button, linkButton, textInput } from "../base/widgets.js";
import { isPlainName, namesIn, splitList } from "../model/expressions.js";
import { namesOf, parameterOf, rangeOf } from "../model/parameters.js";
import { renameParameter } from "../model/renaming.js";

/**
 * @param {string} name
 * @param {Partial<Parameter>} changes
 * @param {string} [partOf]
 */
const change = (name, changes, partOf) =>
  edit((draft) => (draft.parameters[name] = { ...parameterOf(draft, name), ...changes }), partOf);

/**
 * @param {(name: string) => unknown} accept
 * @param {string} old
 * @param {Point} [at]
 */
const askName = (accept, old, at) =>
  ask(
    "Name of the parameter",
    old,
    (name) => {
      if (name === old) return;
      if (!isPlainName(name))
        tell("A parameter's name is letters, digits and _, and starts with a letter.");
      else if (namesOf(state.model).includes(name)) tell(`The name “${name}” is taken.`);
      else accept(name);
    },
    at,
  );

/**
 * @param {string} name
 * @param {Point} [at]
 */
function parameterMenu(name, at) {
  const range = rangeOf(state.model, name, state.library);
  /** @param {string} text */
  const setRange = (text) => {
    const [min, max, step = Number(((max - min) / 100).toPrecision(1))] =
      splitList(text).map(Number);
    if (min < max && step > 0) change(name, { min, max, step });
    else tell("Give the least value, the greatest and the step, such as 0, 10, 0.1.");
  };
  const { stations, connections, automata, synchronisations, definitions, results } = state.model;
  const isUsed = namesIn(
    {
      stations,
      connections,
      automata,
      synchronisations,
      definitions,
      results,
    },
    "parameter",
  ).includes(name);
  menu(
    name,
    [
      {
        label: "Set its range",
        run: () => ask("Least, greatest, step", Object.values(range).join(", "), setRange, at),
      },
      {
        label: "Rename",
        run: () =>
          askName((fresh) => edit((draft) => renameParameter(draft, name, fresh)), name, at),
      },
      {
        label: "Delete",
        run: () =>
          isUsed ? tell(`The model still uses ${name}.`) : put(["parameters", name], undefined),
      },
    ],
    at,
  );
}

/** @param {string} name */
function slider(name) {
  const { value, fixed } = parameterOf(state.model, name);
  if (fixed) {
    return h(
      "div.slider.hint",
      { key: name, title: "The model was built with this value, and cannot follow a change." },
      h("span", {}, name),
      h("span", {}, figure(value)),
    );
  }
  const range = rangeOf(state.model, name, state.library);
  /** @param {string} text */
  const type = (text) => {
    const typed = numberOrText(text);
    if (typeof typed === "number") change(name, { value: typed });
    else tell("A parameter's value is a number.");
  };
  return h(
    "div.slider",
    { key: name },
    button(name, (event) => parameterMenu(name, below(event)), {
      class: { plain: true },
      title: "Range, name or delete",
    }),
    textInput(`value of ${name}`, value, type),
    h("input", {
      type: "range",
      "aria-label": name,
      ...range,
      value,
      // The range is stored, or else it would follow the value from under the pointer.
      oninput: (/** @type {any} */ { target }) =>
        change(name, { ...range, value: target.valueAsNumber }, `slide ${name}`),
      onpointerup: endGesture,
    }),
  );
}

export function sliders() {
  const names = Object.keys(state.model.parameters);
  return [
    h("h3", {}, "Parameters"),
    names.map(slider),
    !names.length &&
      h("p.hint", {}, "Type a name such as mu for a rate, and it gets a slider here."),
    linkButton("+ Add a parameter", (event) =>
      askName((name) => put(["parameters", name], 1), "", below(event)),
    ),
  ];
}
