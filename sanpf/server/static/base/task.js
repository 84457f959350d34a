/** One kind of question to the server, asked as a job. The latest question is the one that counts. */

import { Refusal, call, problemOf } from "./api.js";
import { stringify } from "./json.js";
import { derived, refresh, state } from "./store.js";

/** Seconds that a question may take when an edit asked it. Past that, the user decides. */
const LIVE_LIMIT = 8;

/** Seconds between two looks at a job. An outdated job gets one, since a cancel costs a worker. */
const POLL = 0.5;

/** The model less what only the canvas reads, so that moving a node asks nothing anew. */
export const meaning = derived(
  () => [state.model],
  () => stringify({ ...state.model, title: undefined, positions: undefined, editor: undefined }),
);

/** @template T */
export class Task {
  /** @type {T | undefined} The last answer, which is of an earlier question while `busy`. */
  result;
  /** @type {Problem | undefined} */
  problem;
  /** @type {{ stage?: string, done?: number | null, verdict?: Verdict } | undefined} */
  progress;
  busy = false;
  /** Whether the job has outlasted a first look at it. */
  slow = false;
  /** Whether an edit asked the latest question. */
  isLive = false;
  /** What stands for the latest question. */
  key = "";
  /** @type {object | undefined} */
  #wanted;
  #job = "";

  /** @param {string} route */
  constructor(route) {
    this.route = route;
    addEventListener("pagehide", () => this.#dismiss());
  }

  /**
   * Keep the answer up to date with `key`, within the limit for edits.
   * @param {string} key
   * @param {() => object} body
   */
  follow(key, body = () => ({ model: state.model })) {
    if (key !== this.key) this.ask(key, { ...body(), time_limit: LIVE_LIMIT });
  }

  /**
   * @param {string} key
   * @param {object} body
   */
  async ask(key = meaning(), body = { model: state.model }) {
    Object.assign(this, {
      key,
      isLive: "time_limit" in body,
      problem: undefined,
      progress: undefined,
    });
    this.#wanted = body;
    refresh();
    if (this.busy) return;
    this.busy = true;
    while (this.#wanted) await this.#answer(this.#wanted);
    this.busy = this.slow = false;
    refresh();
  }

  cancel() {
    this.#wanted = this.result = undefined;
    this.problem = { kind: "Cancelled", message: "It was cancelled." };
    refresh();
  }

  /** Drop the answer, and ask again when next followed. */
  forget() {
    this.#wanted = this.result = this.problem = this.progress = undefined;
    this.key = "";
  }

  /** @param {object} body */
  async #answer(body) {
    let result, problem;
    try {
      result = await this.#run(body);
    } catch (error) {
      problem = problemOf(error);
    }
    if (this.#wanted === body) {
      Object.assign(this, { result, problem, progress: problem && this.progress });
      this.#wanted = undefined;
    } else if (result && this.#wanted && this.result) {
      // A slider that keeps moving would otherwise show nothing until it stops.
      this.result = result;
    }
    refresh();
  }

  /** @param {object} body */
  async #run(body) {
    let job = await call("POST", `jobs/${this.route}`, body);
    this.#job = job.id;
    while (job.state === "queued" || job.state === "running") {
      job = await call("GET", `jobs/${job.id}?wait=${POLL}`);
      if (job.state === "done") break;
      if (this.#wanted !== body) return this.#dismiss();
      this.progress = job.progress ?? this.progress;
      this.slow = true;
      refresh();
    }
    this.#job = "";
    if (job.state !== "done") throw new Refusal(job.error);
    return job.result;
  }

  async #dismiss() {
    const job = this.#job;
    this.#job = "";
    if (job) await call("DELETE", `jobs/${job}`).catch(problemOf);
  }
}
