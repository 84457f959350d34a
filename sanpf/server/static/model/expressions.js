/** The names inside the model's expressions. The server reads the rest. */

import { numberOrText } from "../base/text.js";

/** @typedef {"state" | "station" | "parameter" | "throughput"} Kind */

const NAME = /^[\p{L}_][\p{L}\p{N}_]*$/u;
/** The functions whose argument is a name, by the kinds of thing that it may name. */
const NAMING = /** @type {Record<string, Kind[]>} */ ({
  state: ["state", "station"],
  parameter: ["parameter"],
  throughput: ["throughput", "station"],
  ...Object.fromEntries(
    "count customers utilisation response_time waiting_time loss"
      .split(" ")
      .map((name) => [name, ["station"]]),
  ),
});
const QUOTED = String.raw`'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"`;
const ARGUMENT = String.raw`${QUOTED}|[^'"(),\s](?:[^'"(),]*[^'"(),\s])?(?=\s*[,)])`;
/** A call with its name and any class; a string; a number; or a bare name. */
const TOKEN = new RegExp(
  [
    String.raw`\b(${Object.keys(NAMING).join("|")})\(\s*(${ARGUMENT})(?:\s*,\s*(${ARGUMENT}))?`,
    QUOTED,
    String.raw`[\d.]+(?:[eE][-+]?\d+)?`,
    String.raw`([\p{L}_][\p{L}\p{N}_.]*)(?![\p{L}\p{N}_.]|\s*\()`,
  ].join("|"),
  "gu",
);
const WORDS = ["LEVEL", "PHASE", "and", "or", "not", "if", "else", "True", "False", "inf"];

/** The keys of a record that hold names or labels, and not expressions. */
const LITERAL = new Set(
  "name type label emits otherwise automaton from to input output states lossy full reset initial arcs order".split(
    " ",
  ),
);
/** The keys of a record whose own keys the user chose. */
const TABLES = new Set(["classes", "outputs", "inputs", "definitions", "results", "forbidden"]);

/** @param {string} name */
export const isPlainName = (name) => NAME.test(name) && !WORDS.includes(name);

/** @param {string} argument */
const isQuoted = (argument) => /^['"]/.test(argument);

/** @param {string} argument */
const unquoted = (argument) =>
  isQuoted(argument) ? argument.slice(1, -1).replace(/\\(.)/g, "$1") : argument;

/**
 * Replace each expression in a part of the model by what `rewrite` makes of it.
 * @param {any} part
 * @param {(text: string) => string} rewrite
 */
function rewriteAll(part, rewrite, isTable = false) {
  for (const [key, value] of Object.entries(part ?? {})) {
    if (!isTable && LITERAL.has(key)) continue;
    if (typeof value === "string") part[key] = rewrite(value);
    else if (typeof value === "object") rewriteAll(value, rewrite, !isTable && TABLES.has(key));
  }
}

/**
 * @param {Model} model
 * @param {(text: string) => string} rewrite
 */
export function rewriteModel(model, rewrite) {
  const { stations, connections, automata, synchronisations, definitions, results, forbidden } =
    model;
  rewriteAll(
    { stations, connections, automata, synchronisations, definitions, results, forbidden },
    rewrite,
  );
  if (typeof model.initial === "string") model.initial = rewrite(model.initial);
}

/**
 * The names that the expressions in a part of the model read.
 * @param {unknown} part
 * @param {Kind} [kind] Only those that may be of this kind.
 */
export function namesIn(part, kind) {
  /** @type {Set<string>} */
  const names = new Set();
  rewriteAll([part], (text) => {
    for (const [, call, argument, , bare] of text.matchAll(TOKEN)) {
      const name = call ? unquoted(argument) : bare;
      if (name && (!call || !kind || NAMING[call].includes(kind))) names.add(name);
    }
    return text;
  });
  return [...names].filter((name) => !WORDS.includes(name));
}

/**
 * Whether `name` is `owner`, or one of its parts such as `owner.arrival`.
 * @param {string} name
 * @param {string} owner
 */
export const isPartOf = (name, owner) => name === owner || name.startsWith(`${owner}.`);

/**
 * An expression with a node, a parameter or a synchronisation under another name.
 * @param {string} text
 * @param {Kind} kind A node is a "station", or else a "state".
 * @param {(name: string) => string} renamed
 */
export const withNames = (text, kind, renamed) =>
  text.replace(TOKEN, (token, call, argument, jobClass, bare) => {
    if (!call && !bare) return token;
    const old = bare ?? unquoted(argument);
    // A node's name is also the stem of its labels.
    const isLabel = call === "throughput" && kind === "state" && old.includes(".");
    const applies = bare ? kind !== "throughput" : NAMING[call].includes(kind) || isLabel;
    const name = applies ? renamed(old) : old;
    if (name === old) return token;
    const isPlain = name.split(".").every(isPlainName);
    if (call) {
      const given = [isPlain && !isQuoted(argument) ? name : JSON.stringify(name)];
      const needsQuotes = jobClass && !isQuoted(jobClass) && !isPlainName(jobClass);
      if (jobClass) given.push(needsQuotes ? JSON.stringify(jobClass) : jobClass);
      return `${call}(${given.join(", ")}`;
    }
    if (isPlain) return name;
    const [field = ""] = name.match(/\.(phase|level)$/) ?? [];
    const whole = JSON.stringify(name.slice(0, name.length - field.length));
    return `${kind === "parameter" ? kind : "state"}(${whole})${field}`;
  });

/**
 * Split at the commas that no bracket holds.
 * @param {string} text
 */
export function splitList(text) {
  const parts = [""];
  let depth = 0;
  for (const letter of text) {
    depth += Number("([".includes(letter)) - Number(")]".includes(letter));
    if (letter === "," && depth === 0) parts.push("");
    else parts[parts.length - 1] += letter;
  }
  return parts.map(numberOrText).filter((part) => part !== "");
}

/**
 * An expression that can stand as a factor or be subtracted.
 * @param {Expression} expression
 */
export const bracketed = (expression) =>
  /^[\p{L}\p{N}_.]+$/u.test(String(expression)) ? String(expression) : `(${expression})`;
