/**
 * The editor. Its state is a JSON model and a selection; each change draws the page from those.
 *
 * base/ knows nothing of networks. model/ reads and edits the JSON. canvas/, automaton/, sidebar/,
 * panels/ and header/ are the parts of the page.
 */

import { expansion, followOpened } from "./automaton/opened.js";
import { automatonView } from "./automaton/view.js";
import { call, problemOf, setToken, takeToken } from "./base/api.js";
import { h, patch } from "./base/dom.js";
import { dispatch } from "./base/keys.js";
import { ask, below } from "./base/popups.js";
import { refresh, restore, state, update } from "./base/store.js";
import { meaning } from "./base/task.js";
import { button } from "./base/widgets.js";
import { focusStage } from "./canvas/actions.js";
import { canvas } from "./canvas/canvas.js";

import { fit } from "./canvas/scene.js";
import { openFiles, openStart } from "./header/files.js";
import { PAGE_KEYS, toolbar } from "./header/toolbar.js";
import { analysis } from "./model/analysis.js";
import { comparison } from "./panels/compare.js";
import { derivation } from "./panels/equations.js";
import { panels } from "./panels/tabs.js";
import { isEmpty } from "./panels/verdict.js";
import { inspector, liveIds } from "./sidebar/inspector.js";
import { palette } from "./sidebar/palette.js";
import { sliders } from "./sidebar/sliders.js";

/** Milliseconds between attempts to reach a server that has gone. */
const RETRY = 1500;

const LIVE_TASKS = [analysis, expansion, derivation, comparison];

/** @type {Problem | undefined} Why the server cannot be used. */
let outage;
let retry = 0;

/** @param {Problem} [problem] */
const isOutage = (problem) => problem?.kind === "Offline" || problem?.kind === "Token";

/** Fetch the library, and go on trying until the server answers. */
async function connect(isLaunch = false) {
  clearTimeout(retry);
  try {
    update({ library: await call("GET", "library") });
    if (isLaunch) await openStart();
    for (const task of LIVE_TASKS) if (isOutage(task.problem)) task.forget();
    outage = undefined;
  } catch (error) {
    outage = problemOf(error);
    retry = setTimeout(() => connect(isLaunch), RETRY);
  }
  refresh();
}

function notices() {
  const enterToken = (/** @type {Event} */ event) =>
    ask(
      "The address, or its token",
      "",
      (text) => text && (setToken(text), connect()),
      below(event),
    );
  return [
    outage &&
      h("p.outage", {}, outage.message, outage.kind === "Token" && button("Enter it", enterToken)),
    state.notice && h("p", {}, state.notice),
  ];
}

function draw() {
  const ids = liveIds();
  if (!state.selection.every((id) => ids.has(id)))
    state.selection = state.selection.filter((id) => ids.has(id));

  if (!outage && (outage = LIVE_TASKS.map(({ problem }) => problem).find(isOutage))) connect();
  if (isEmpty()) analysis.forget();
  else analysis.follow(meaning());
  if (state.opened) followOpened();
  const parts = {
    toolbar,
    palette,
    sliders,
    stage: state.opened ? automatonView : canvas,
    panels,
    inspector,
    notices,
  };
  const focused = document.activeElement;
  for (const [id, view] of Object.entries(parts))
    patch(/** @type {Element} */ (document.getElementById(id)), view());
  // Keys go on working when the control that had them has gone.
  if (!focused?.isConnected) focusStage();
  document.body.ariaBusy = String(analysis.busy);
  document.title = state.model.title ? `${state.model.title} – sanpf` : "sanpf";
}

addEventListener("draw", draw);
addEventListener("hashchange", () => takeToken() && connect(true));
addEventListener("dragover", (event) => event.preventDefault());
addEventListener("drop", (event) => {
  if (!event.dataTransfer?.files.length) return;
  event.preventDefault();
  openFiles([...event.dataTransfer.files]);
});
addEventListener("keydown", (event) => {
  const target = /** @type {HTMLElement} */ (event.target);
  const isCommand = event.ctrlKey || event.metaKey;
  if (target.closest("dialog") || (!isCommand && target.matches("input, select"))) return;
  // Half-typed text has the field's own undo, and is committed before it is saved.
  if ("typed" in target.dataset && event.key === "s") target.blur();
  if (!("typed" in target.dataset)) dispatch(PAGE_KEYS, event);
});

const [isLaunch, hasWork] = [takeToken(), restore()];
draw();
fit();
connect(isLaunch || !hasWork);
