/** The model's parameters, and the range of each one's slider. */

import { isPlainName, namesIn } from "./expressions.js";

/**
 * @param {Model} model
 * @param {string} name
 * @returns {Parameter}
 */
export function parameterOf(model, name) {
  const given = model.parameters[name];
  return typeof given === "object" ? given : { value: Number(given) };
}

/** @param {Model} model */
export const adjustable = (model) =>
  Object.keys(model.parameters).filter((name) => !parameterOf(model, name).fixed);

/**
 * The names that an expression could mean.
 * @param {Model} model
 */
export const namesOf = (model) => [
  ...[...model.stations, ...model.automata].map(({ name }) => name),
  ...model.automata.flatMap(({ states }) => Object.keys(Object(states).variables ?? {})),
  ...Object.keys({ ...model.parameters, ...model.definitions }),
];

/**
 * Make a parameter of each name in `part` that stands for nothing yet, and list those.
 * @param {Model} model
 * @param {unknown} part
 * @param {number} value
 */
export function declare(model, part, value) {
  const known = namesOf(model);
  const fresh = namesIn(part, "parameter").filter(
    (name) => isPlainName(name) && !known.includes(name),
  );
  for (const name of fresh) model.parameters[name] = value;
  return fresh;
}

/**
 * Its own range, or else one that suits its value and its use: whole for a count, and up to 1 for
 * a chance.
 * @param {Model} model
 * @param {string} name
 * @param {Library} library
 */
export function rangeOf(model, name, library) {
  const { value, ...own } = parameterOf(model, name);
  const counts = model.stations.flatMap((station) =>
    library.stations
      .find(({ type }) => type === station.type)
      ?.fields.filter(({ kind }) => kind.startsWith("count"))
      .map((field) => station[field.name]),
  );
  const isCount = namesIn(counts).includes(name);
  const isChance = value <= 1 && namesIn(model.connections).includes(name);
  const unit = 10 ** Math.floor(Math.log10(2 * Math.abs(value) || 1));
  const reach = Number((unit * Math.ceil((2 * Math.abs(value) || 1) / unit)).toPrecision(3));
  const step = own.step ?? (isCount ? 1 : isChance ? 0.01 : Number((unit / 100).toPrecision(1)));
  const least =
    value < 0 ? -reach : isChance ? 0 : isCount ? 1 : Number((unit / 10).toPrecision(1));
  const most = isChance ? 1 : isCount ? Math.max(reach, 10) : reach;
  return { min: Math.min(own.min ?? least, value), max: Math.max(own.max ?? most, value), step };
}
