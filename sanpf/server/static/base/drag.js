/** Follow the pointer from a press to its release. */

/** Pixels that the pointer may stray during a click. */
const SLACK = 4;

/**
 * `move` and `drop` are called only once the pointer has moved, and else `click` is. Escape gives
 * the drag up. `end` is called in every case.
 * @param {PointerEvent} press
 * @param {Partial<Record<"move" | "drop" | "click", (event: PointerEvent) => void>> & { end?: () => void }} on
 */
export function drag(press, on) {
  const listening = new AbortController();
  const options = { signal: listening.signal, capture: true };
  let moved = false;
  const end = () => {
    listening.abort();
    on.end?.();
  };
  /** @param {PointerEvent} event */
  const move = (event) => {
    moved ||= Math.hypot(event.clientX - press.clientX, event.clientY - press.clientY) > SLACK;
    if (moved) on.move?.(event);
  };
  /** @param {PointerEvent} event */
  const release = (event) => {
    (moved ? on.drop : on.click)?.(event);
    end();
  };
  addEventListener("pointermove", move, options);
  addEventListener("pointerup", release, options);
  addEventListener("pointercancel", end, options);
  addEventListener("keydown", (event) => event.key === "Escape" && end(), options);
}

/**
 * The `data-` attributes of the nearest element under the pointer that matches `selector`.
 * @param {MouseEvent} event
 * @param {string} selector
 */
export function dataUnder(event, selector) {
  const found = document.elementFromPoint(event.clientX, event.clientY)?.closest(selector);
  return /** @type {HTMLElement | null | undefined} */ (found)?.dataset;
}
