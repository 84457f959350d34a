/** All that the page shows, with the model's history and its copy in the browser's storage. */

import { parse, setAt, stringify } from "./json.js";

const STORAGE_KEY = "sanpf.work";

/** Characters of earlier models that undo keeps, which is thousands of edits of a drawn model. */
const HISTORY_SIZE = 50e6;

/** Milliseconds for which a notice stays: time to read two lines. */
const NOTICE_TIME = 6000;

/**
 * A document with all of its optional parts.
 * @param {object} given
 * @returns {Model}
 */
export function completed(given = {}) {
  const model = {
    ...{ format: "sanpf", version: 1, title: undefined, parameters: {}, definitions: {} },
    ...{ stations: [], connections: [], automata: [], synchronisations: [] },
    ...{ initial: {}, forbidden: {}, results: {}, positions: {} },
    ...Object.fromEntries(Object.entries(given).filter(([, part]) => part !== null)),
  };
  return parse(stringify(model));
}

export const state = {
  /** It is replaced at each edit, and never changed in place. */
  model: completed(),
  /** The file from the command line that this work began as, if any. */
  origin: "",
  /** @type {Library} */
  library: { stations: [], formats: {} },
  /** @type {string[]} The ids of nodes and arcs. */
  selection: [],
  /** @type {string | null} The automaton that is shown in place of the network. */
  opened: null,
  tab: "Results",
  notice: "",
  /** @type {string[]} */
  past: [],
  /** @type {string[]} */
  future: [],
};

let text = stringify(state.model);
let gesture = "";
let frame = 0;
let noticeTimer = 0;

/** Draw the page again, once, before the next frame. */
export function refresh() {
  frame ||= requestAnimationFrame(() => {
    frame = 0;
    dispatchEvent(new Event("draw"));
  });
}

/** @param {Partial<typeof state>} changes */
export function update(changes) {
  Object.assign(state, changes);
  refresh();
}

/** @param {string} notice */
export function tell(notice) {
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => update({ notice: "" }), NOTICE_TIME);
  update({ notice });
}

/**
 * Change a copy of the model. Edits in a row that name the same gesture are undone as one.
 * @param {(draft: Model) => unknown} change
 */
export function edit(change, partOf = "") {
  const draft = parse(text);
  state.notice = "";
  change(draft);
  replace(draft, partOf);
}

/**
 * @param {Path} path
 * @param {unknown} value
 */
export const put = (path, value) => edit((draft) => setAt(draft, path, value));

/** @param {Model} model */
export function replace(model, partOf = "") {
  const next = stringify(model);
  if (next === text) return refresh();
  if (!partOf || partOf !== gesture) state.past.push(text);
  let size = 0;
  const oldest = state.past.findLastIndex((past) => (size += past.length) > HISTORY_SIZE);
  state.past.splice(0, oldest);
  state.future = [];
  adopt(next);
  gesture = partOf;
}

export function endGesture() {
  gesture = "";
}

/**
 * @param {string[]} from
 * @param {string[]} to
 */
function travel(from, to) {
  const next = from.pop();
  if (next === undefined) return;
  to.push(text);
  endGesture();
  adopt(next);
}

export const undo = () => travel(state.past, state.future);
export const redo = () => travel(state.future, state.past);

/** @param {string} next */
function adopt(next) {
  text = next;
  update({ model: parse(text) });
  const work = JSON.stringify({ text, origin: state.origin });
  try {
    // Each tab finds its own work after a reload, and a new tab finds the latest.
    for (const storage of [sessionStorage, localStorage]) storage.setItem(STORAGE_KEY, work);
  } catch {
    tell("The browser has no room for this model, so it will not survive a reload. Save it.");
  }
}

/** Take up the stored work, and say whether there was any. */
export function restore() {
  const stored = sessionStorage.getItem(STORAGE_KEY) ?? localStorage.getItem(STORAGE_KEY);
  if (!stored) return false;
  const work = JSON.parse(stored);
  state.origin = work.origin;
  adopt(work.text);
  return true;
}

/**
 * A function of the state that is worked out again only when one of its `inputs` is replaced.
 * @template T
 * @param {() => unknown[]} inputs
 * @param {() => T} compute
 * @returns {() => T}
 */
export function derived(inputs, compute) {
  /** @type {{ from: unknown[], value: T } | undefined} */
  let last;
  return () => {
    const from = inputs();
    if (!last?.from.every((input, k) => input === from[k])) last = { from, value: compute() };
    return last.value;
  };
}
