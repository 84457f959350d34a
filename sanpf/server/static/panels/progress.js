/** What a task shows while it has no answer. */

import { h } from "../base/dom.js";
import { button } from "../base/widgets.js";

/** @import { Task } from "../base/task.js" */

/**
 * Its progress, or what stopped it; nothing if it has an answer to show.
 * @param {Task<any>} task
 * @param {() => unknown} again Ask once more, with no limit of our own
 */
export function pending(task, again = () => task.ask()) {
  const { problem, progress } = task;
  if (problem) {
    const isLong = problem.kind === "TimeLimit" && task.isLive;
    return h(
      "div.pending",
      {},
      h(
        "span",
        { class: { error: !isLong && problem.kind !== "Cancelled" } },
        isLong ? "This takes too long to do at each edit." : problem.message,
      ),
      problem.kind !== "ModelError" &&
        button(isLong ? "Solve" : "Try again", again, { class: { primary: true } }),
    );
  }
  if (task.result && !task.slow) return undefined;
  return h(
    "div.pending",
    {},
    h("progress", {
      "aria-label": "Progress",
      key: typeof progress?.done,
      ...(progress?.done != null && { value: progress.done }),
    }),
    h("span", {}, progress?.stage ?? "Working…"),
    button("Cancel", () => task.cancel()),
  );
}
