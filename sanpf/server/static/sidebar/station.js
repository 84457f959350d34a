/** The fields of a station, as the library describes them. */

import { h } from "../base/dom.js";
import { renameKey, valueAt } from "../base/json.js";
import { edit, put, state, tell } from "../base/store.js";
import { freshName } from "../base/text.js";
import { checkBox, dropDown, linkButton, removeButton, textInput } from "../base/widgets.js";
import { portsOf, typeOf } from "../model/analysis.js";
import { splitList } from "../model/expressions.js";
import { firstMove } from "../model/moves.js";
import { renamePort } from "../model/renaming.js";
import { NOTATIONS, input, row, section } from "./fields.js";
import { movesEditor, statesEditor } from "./rules.js";

/** @type {Record<string, string>} */
const SPELLING = {
  service: " Several rates, such as 4, 1, are Coxian stages.",
  list: " Put commas between them.",
  pair: " Put a comma between the two.",
  matrix: " Write it by rows, as 0, 1; 2, 0.",
  sizes: " Write size: chance, as 1: 0.5, 2: 0.5.",
};

/**
 * One rate, or the rates of Coxian stages with the chances of going on.
 * @param {string} label
 * @param {Path} path
 * @param {string} [help]
 */
function serviceRows(label, path, help) {
  const old = valueAt(state.model, path);
  const notation = {
    show: (/** @type {any} */ service) => NOTATIONS.list.show(service.rates ?? service),
    read: (/** @type {string} */ text) => {
      const rates = splitList(text);
      return rates.length > 1
        ? { rates, proceed: rates.slice(1).map((_, k) => old?.proceed?.[k] ?? 1) }
        : rates[0];
    },
  };
  return [
    row(
      label,
      input(label, path, { notation, required: true }),
      help && `${help}.${SPELLING.service}`,
    ),
    old?.rates &&
      row(
        "proceed",
        input("proceed", [...path, "proceed"], { notation: NOTATIONS.list, required: true }),
        "The chance of going on after each stage but the last.",
      ),
  ];
}

/**
 * The name of a class or a port, with its button to remove it.
 * @param {string} what
 * @param {string} name
 * @param {string[]} taken
 * @param {(draft: Model, fresh?: string) => unknown} change
 */
const nameBar = (what, name, taken, change) =>
  h(
    "div.named",
    {},
    h("span", {}, what),
    textInput(`name of ${what} ${name}`, name, (fresh) =>
      !fresh || taken.includes(fresh)
        ? tell(`Give the ${what} a name of its own.`)
        : edit((draft) => change(draft, fresh)),
    ),
    removeButton(`${what} ${name}`, () => edit((draft) => change(draft))),
  );

/**
 * @param {any} table
 * @param {string} old
 * @param {string} [fresh]
 */
const renameOrDrop = (table, old, fresh) =>
  fresh ? renameKey(table, old, fresh) : table && delete table[old];

/** The ports of a station without classes. */
const PLAIN = { input: "arrival", output: "departure" };

/** @param {string} [name] */
const portsOfClass = (name) => ({ input: name, output: name });

/**
 * @param {number} index
 * @param {StationField} field
 */
function classesEditor(index, { help }) {
  const path = ["stations", index];
  const { service } = state.model.stations[index];
  /** @type {string[]} */
  const names = service?.order ?? Object.keys(service?.classes ?? {});
  const add = () =>
    edit((draft) => {
      const station = draft.stations[index];
      const name = freshName("class", names);
      const classes = names.length
        ? { ...station.service.classes, [name]: 1 }
        : { [name]: station.service };
      station.service = { classes, order: [...names, name] };
      if (names.length) return;
      station.customers &&= { classes: { [name]: station.customers } };
      renamePort(draft, station.name, PLAIN, portsOfClass(name));
    });
  /** @type {(name: string) => (draft: Model, fresh?: string) => void} */
  const change = (name) => (draft, fresh) => {
    const station = draft.stations[index];
    const isLast = !fresh && names.length === 1;
    renamePort(draft, station.name, portsOfClass(name), isLast ? PLAIN : portsOfClass(fresh));
    for (const key of ["service", "customers"]) {
      if (isLast) station[key] = station[key]?.classes?.[name];
      else renameOrDrop(station[key]?.classes, name, fresh);
    }
    if (!isLast) station.service.order = names.flatMap((n) => (n === name ? (fresh ?? []) : n));
  };
  /** @type {(own: Path) => ReturnType<typeof row>} */
  const customers = (own) =>
    row(
      "customers",
      input("customers", own, { placeholder: 0 }),
      "How many it holds at the start, in a closed network.",
    );
  const starts = state.model.stations[index].customers;
  return [
    !names.length && [
      serviceRows("service", [...path, "service"], help),
      customers([...path, "customers"]),
    ],
    names.map((name) =>
      h(
        "div.card",
        { role: "group", "aria-label": `class ${name}` },
        nameBar("class", name, names, change(name)),
        serviceRows("service", [...path, "service", "classes", name]),
        (starts == null || starts.classes) && customers([...path, "customers", "classes", name]),
      ),
    ),
    names.length > 0 && starts != null && !starts.classes && customers([...path, "customers"]),
    linkButton(names.length ? "+ Add a class" : "+ Tell classes apart", add),
  ];
}

/**
 * A station that lists its own states, and the moves of each port.
 * @param {number} index
 */
function ownStation(index) {
  const path = ["stations", index];
  const station = state.model.stations[index];
  const { name, states, lossy = [] } = station;
  const ports = portsOf(station);
  /** @type {(side: "input" | "output", port: string) => (draft: Model, fresh?: string) => void} */
  const change = (side, port) => (draft, fresh) => {
    const own = draft.stations[index];
    renameOrDrop(own[`${side}s`], port, fresh);
    renamePort(draft, name, { [side]: port }, { [side]: fresh });
    if (side === "input")
      own.lossy = lossy.flatMap((/** @type {string} */ other) =>
        other === port ? (fresh ?? []) : other,
      );
    else
      for (const rule of /** @type {any[]} */ (Object.values(own.inputs ?? {}).flat()))
        if (rule.emits === port) rule.emits = fresh;
  };
  /** @type {(port: string) => (isLossy: boolean) => void} */
  const setLossy = (port) => (isLossy) =>
    put(
      [...path, "lossy"],
      ports.inputs.filter((other) => (other === port ? isLossy : lossy.includes(other))),
    );
  return [
    statesEditor(name),
    section("Local moves", movesEditor("F", [...path, "local"], name)),
    section(
      "Inputs",
      ports.inputs.map((port) =>
        h(
          "div.card",
          {},
          nameBar("input", port, ports.inputs, change("input", port)),
          station.inputs[port].map((/** @type {unknown} */ _, /** @type {number} */ k) => [
            movesEditor(port, [...path, "inputs", port, k, "moves"], name),
            row(
              "sets off",
              input("sets off", [...path, "inputs", port, k, "emits"], {
                notation: NOTATIONS.text,
                placeholder: "no output",
              }),
            ),
          ]),
          checkBox("Lose what it cannot take", lossy.includes(port), setLossy(port)),
        ),
      ),
      linkButton("+ Add an input", () =>
        put(
          [...path, "inputs", freshName("arrival", ports.inputs, true)],
          [{ moves: [firstMove(states, 1)] }],
        ),
      ),
    ),
    section(
      "Outputs",
      Object.keys(station.outputs ?? {}).map((port) =>
        h(
          "div.card",
          {},
          nameBar("output", port, ports.outputs, change("output", port)),
          movesEditor(port, [...path, "outputs", port], name),
        ),
      ),
      linkButton("+ Add an output", () =>
        put(
          [...path, "outputs", freshName("departure", ports.outputs, true)],
          [firstMove(states, -1)],
        ),
      ),
    ),
  ];
}

/**
 * Make a station one of another type, with as many of its fields as fit.
 * @param {number} index
 * @param {string} type
 */
function retype(index, type) {
  const old = state.model.stations[index];
  const { fields = [], template = { type } } = typeOf(type) ?? {};
  const speed = old.rate ?? old.service;
  const kept = fields.flatMap(({ name, kind }) => {
    const value = name === "rate" || name === "service" ? speed : old[name];
    const fits =
      typeof value !== "object" ||
      typeOf(old.type)?.fields.some((field) => field.name === name && field.kind === kind);
    return value != null && fits ? [[name, value]] : [];
  });
  /** @type {Station} */
  const fresh = { name: old.name, ...template, ...Object.fromEntries(kept) };
  put(["stations", index], fresh);
  const lost = Object.keys(old).filter(
    (key) =>
      key !== "type" &&
      old[key] !==
        (key === "rate" || key === "service" ? (fresh.rate ?? fresh.service) : fresh[key]),
  );
  if (lost.length) tell(`The new type has no place for its ${lost.join(", ")}.`);
}

/** @param {number} index */
export function typeRow(index) {
  const { type } = state.model.stations[index];
  const types = new Set([...state.library.stations.map((entry) => entry.type), type]);
  return row(
    "type",
    dropDown("type", type, [...types], (chosen) => retype(index, chosen)),
  );
}

/** @param {number} index */
export function stationFields(index) {
  const station = state.model.stations[index];
  if (station.type === "Station") return ownStation(index);
  return typeOf(station.type)?.fields.map((field) => {
    const { name, kind, help, required, choices = [] } = field;
    const path = ["stations", index, name];
    const value = station[name] ?? field.default;
    if (name === "name" || kind === "counts") return null;
    if (kind === "services") return classesEditor(index, field);
    if (kind === "service") return serviceRows(name, path, help);
    if (kind === "flag") return checkBox(name, Boolean(value), (flag) => put(path, flag));
    if (kind === "choice")
      return row(
        name,
        dropDown(name, value, choices, (choice) => put(path, choice)),
        `${help}.`,
      );
    const options = { notation: NOTATIONS[kind], required, placeholder: field.default ?? "none" };
    return row(name, input(name, path, options), `${help}.${SPELLING[kind] ?? ""}`);
  });
}
