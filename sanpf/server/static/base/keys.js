/** Tables of keys. Ctrl also stands for a Mac's Command. */

/** @typedef {{ keys: string[], shown?: string, does: string, run: (event: KeyboardEvent) => unknown }} Binding */

/**
 * Run the binding for this key, if there is one.
 * @param {Binding[]} bindings
 * @param {KeyboardEvent} event
 */
export function dispatch(bindings, event) {
  const { key, ctrlKey, metaKey, shiftKey, altKey } = event;
  // Some keyboards need Shift for a sign or a digit.
  const shift = shiftKey && /^[a-z]/i.test(key) ? "Shift+" : "";
  const pressed =
    (ctrlKey || metaKey ? "Ctrl+" : "") + shift + (key.length === 1 ? key.toUpperCase() : key);
  const binding = bindings.find(({ keys }) => keys.includes(pressed));
  if (!binding || altKey || event.defaultPrevented) return;
  event.preventDefault();
  binding.run(event);
}
