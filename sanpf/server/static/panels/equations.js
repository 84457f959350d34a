/** The derivation and its equations, which the browser typesets from MathML. */

import { h } from "../base/dom.js";
import { derived } from "../base/store.js";
import { Task, meaning } from "../base/task.js";
import { pending } from "./progress.js";

/** @import { Child } from "../base/dom.js" */

/** @type {Task<{ chapters: { title: string, items: { text?: string, mathml?: string, plain?: string, remark?: string }[] }[] }>} */
export const derivation = new Task("equations");

/** @type {Map<string | null, string>} */
const SIGNS = new Map([
  ["-", "−"],
  ["lam", "λ"],
]);

const ELEMENTS =
  /^(math|mi|mn|mo|mrow|mfrac|msqrt|mroot|msub|msup|msubsup|mtext|mspace|mtable|mtr|mtd|mover|munder|munderover)$/;

/**
 * Only the elements of mathematics are taken over, so the page trusts no markup.
 * @param {Node} node
 * @returns {Child}
 */
function typeset(node) {
  if (!(node instanceof Element)) return SIGNS.get(node.textContent) ?? node.textContent;
  const tag = ELEMENTS.test(node.localName) ? node.localName : "mrow";
  const props =
    tag === "math" ? { displaystyle: "true" } : { mathvariant: node.getAttribute("mathvariant") };
  return h(tag, props, [...node.childNodes].map(typeset));
}

const chapters = derived(
  () => [derivation.result],
  () =>
    // The equations come first, and then the steps that led to them.
    derivation.result?.chapters.toReversed().map(({ title, items }) =>
      h(
        "section",
        {},
        h("h3", {}, title),
        items.map(({ text, mathml, plain, remark }) =>
          mathml
            ? h(
                "p.equation",
                { title: plain },
                typeset(new DOMParser().parseFromString(mathml, "text/xml").documentElement),
                remark && h("span.hint", {}, remark),
              )
            : h("p", { class: { step: text?.startsWith(" ") } }, text),
        ),
      ),
    ),
);

export function equations() {
  derivation.follow(meaning());
  return (
    pending(derivation) ?? h("div.chapters", { class: { stale: derivation.busy } }, chapters())
  );
}
