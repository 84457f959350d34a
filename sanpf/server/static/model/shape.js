/** A JSON file may hold anything. The editor takes one that it can draw, finished or not. */

/** @param {unknown} part */
const isRecord = (part) => typeof part === "object" && !Array.isArray(part);

/**
 * @param {unknown} list
 * @param {string[]} names The keys that hold text in each record
 * @param {(record: any) => boolean} [test]
 */
const areRecords = (list = [], names = [], test = () => true) =>
  Array.isArray(list) &&
  list.every(
    (each) =>
      each && isRecord(each) && names.every((key) => typeof each[key] === "string") && test(each),
  );

/** @param {unknown} moves */
const areMoves = (moves) =>
  areRecords(moves, [], ({ arcs = [] }) => Array.isArray(arcs) && arcs.every(Array.isArray));

/** @param {unknown} steps */
const areSteps = (steps) => areRecords(steps, ["automaton"], ({ moves }) => areMoves(moves));

/** @param {any} entry */
const isSynchronisation = (entry) =>
  ["domino", "event"].includes(entry.type)
    ? typeof entry.name === "string" && "steps" in entry && areSteps(entry.steps)
    : typeof entry.label === "string" && areSteps([entry]);

/** @param {Station} station */
const hasMoves = ({ local, outputs = {}, inputs = {}, lossy = [] }) =>
  [local, ...Object.values(outputs)].every(areMoves) &&
  Object.values(inputs).every((rules) => areRecords(rules, [], ({ moves }) => areMoves(moves))) &&
  Array.isArray(lossy);

/**
 * Take out each field that is null, which means the same as leaving it out.
 * @param {any} part
 */
function dropNulls(part) {
  for (const key of typeof part === "object" ? Object.keys(part ?? {}) : []) {
    if (part[key] === null && isRecord(part)) delete part[key];
    else dropNulls(part[key]);
  }
}

/**
 * Whether it has the shape that the views expect, once its nulls are taken out.
 * @param {Model} model
 */
export function tidy(model) {
  const { stations, connections, automata, synchronisations, parameters, positions } = model;
  dropNulls([stations, connections, automata, synchronisations, parameters, positions]);
  return (
    areRecords(stations, ["name", "type"], hasMoves) &&
    areRecords(connections, ["from", "to"]) &&
    areRecords(
      automata,
      ["name"],
      ({ states, moves }) => states !== undefined && areMoves(moves),
    ) &&
    areRecords(synchronisations, ["type"], isSynchronisation) &&
    new Set([...stations, ...automata].map(({ name }) => name)).size ===
      stations.length + automata.length &&
    [parameters, positions, model.definitions, model.results, model.forbidden].every(isRecord) &&
    Object.values(positions).every(
      (point) => Array.isArray(point) && point.filter(Number.isFinite).length === 2,
    ) &&
    typeof (model.title ?? "") === "string"
  );
}
