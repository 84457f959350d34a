import js from "@eslint/js";
import globals from "globals";

const message = "Names must stay text: build the page with h().";
const markup = ["innerHTML", "outerHTML", "insertAdjacentHTML", "setHTMLUnsafe", "srcdoc"];

export default [
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    rules: {
      eqeqeq: ["error", "always", { null: "ignore" }],
      "max-lines": ["error", 300],
      "no-eval": "error",
      "no-implied-eval": "error",
      "no-new-func": "error",
      "no-restricted-globals": ["error", "event", "name", "top", "status", "open", "close"],
      "no-restricted-properties": ["error", ...markup.map((property) => ({ property, message }))],
      "prefer-const": "error",
    },
  },
];
