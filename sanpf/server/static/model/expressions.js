/** The names inside the model's expressions. The server reads the rest. */

import { numberOrText } from "../base/text.js";

const NAME = /^[\p{L}_][\p{L}\p{N}_]*$/u;
const TOKEN =
  /\b(state|parameter|count|throughput)\(\s*(?:'([^']*)'|"([^"]*)")|'[^']*'|"[^"]*"|[\d.]+(?:[eE][-+]?\d+)?|([\p{L}_][\p{L}\p{N}_.]*)(?![\p{L}\p{N}_.]|\s*\()/gu;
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
 */
export function namesIn(part) {
  /** @type {Set<string>} */
  const names = new Set();
  rewriteAll([part], (text) => {
    for (const [, , single, double, bare] of text.matchAll(TOKEN))
      names.add(bare ?? single ?? double ?? "if");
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
 * @param {"state" | "parameter" | "throughput"} kind
 * @param {(name: string) => string} renamed
 */
export const withNames = (text, kind, renamed) =>
  text.replace(TOKEN, (token, call, single, double, bare, offset) => {
    const old = bare ?? single ?? double;
    // A station's name is also the stem of its labels.
    const kinds = call === "throughput" && old.includes(".") ? [call, "state"] : [call];
    const applies = bare
      ? kind !== "throughput"
      : kinds.includes(kind) || (call === "count" && kind === "state");
    const name = applies ? renamed(old) : old;
    if (name === old) return token;
    const quoted = JSON.stringify(name);
    if (!bare) return `${call}(${quoted}`;
    if (name.split(".").every(isPlainName)) return name;
    if (/\bcount\(\s*$/.test(text.slice(0, offset))) return quoted;
    const [field = ""] = name.match(/\.(phase|level)$/) ?? [];
    return `${kind}(${JSON.stringify(name.slice(0, name.length - field.length))})${field}`;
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
