/** Calls to the analyser's HTTP API, which is all that the editor knows of the server. */

import { parse, stringify } from "./json.js";

const TOKEN_KEY = "sanpf.token";

export class Refusal extends Error {
  /** @param {Problem} problem */
  constructor(problem) {
    super(problem.message);
    this.problem = problem;
  }
}

/**
 * @param {unknown} error
 * @returns {Problem}
 */
export function problemOf(error) {
  if (error instanceof Refusal) return error.problem;
  throw error;
}

/** @param {string} text The token, or the address that `sanpf serve` prints. */
export const setToken = (text) =>
  localStorage.setItem(TOKEN_KEY, text.trim().replace(/^.*#token=/, ""));

/** Move a token out of the address bar, and say whether there was one. */
export function takeToken() {
  if (!location.hash.startsWith("#token=")) return false;
  setToken(location.hash);
  history.replaceState(null, "", location.pathname);
  return true;
}

/**
 * @param {string} method
 * @param {string} route
 * @param {object} [body]
 * @returns {Promise<any>}
 */
export async function call(method, route, body) {
  let response, answer;
  try {
    const token = unescaped(localStorage.getItem(TOKEN_KEY) ?? "");
    response = await fetch(`/api/${route}`, {
      method,
      headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json" },
      body: body && stringify(body),
      keepalive: method === "DELETE",
    });
    answer = parse(await response.text());
  } catch {
    const message = "The server does not answer. Your work is kept: run sanpf serve again.";
    throw new Refusal({ kind: "Offline", message });
  }
  if (response.status === 401) {
    const message = "The server wants its token. Open the address that sanpf serve printed.";
    throw new Refusal({ kind: "Token", message });
  }
  if (!response.ok) throw new Refusal(answer.error);
  return answer;
}

/**
 * A token as a header can carry it; one that was pasted wrongly is then refused as any other.
 * @param {string} token
 */
const unescaped = (token) =>
  token
    .replace(/%([0-7][0-9a-f])/gi, (_, code) => String.fromCharCode(parseInt(code, 16)))
    .replace(/[^ -~]/g, "");
