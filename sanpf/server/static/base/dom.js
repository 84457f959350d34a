/**
 * Views are functions from the state to trees of `View`. `patch` brings the page up to date in
 * place, so that focus and half-typed text survive. A string always becomes text, never markup.
 */

/** @typedef {{ tag: string, identity: string, props: Record<string, any>, children: (View | string)[] }} View */
/** @typedef {View | string | number | false | null | undefined | Children} Child */
/** @typedef {{ [index: number]: Child, length: number }} Children */

/** @type {Record<string, string>} */
const NAMESPACES = {
  svg: "http://www.w3.org/2000/svg",
  math: "http://www.w3.org/1998/Math/MathML",
};

/** @type {WeakMap<Node, View>} */
const shown = new WeakMap();

/**
 * An element, such as `h("button.primary", { onclick }, "Solve")`. The prop `key` tells like siblings
 * apart, `class` is an object of flags, and `mounted` is called with the new element.
 * @param {string} selector
 * @param {Record<string, any>} [props]
 * @param {Child[]} children
 * @returns {View}
 */
export function h(selector, props = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  for (const name in props.class) if (props.class[name]) classes.push(name);
  const identity = `${selector} ${props.key}`;
  return {
    tag,
    identity,
    props: { ...props, class: classes.join(" ") || null },
    children: flat(children),
  };
}

/**
 * @param {Child} child
 * @returns {(View | string)[]}
 */
function flat(child) {
  if (Array.isArray(child)) return child.flatMap(flat);
  if (child === false || child == null || child === "") return [];
  return [typeof child === "object" ? /** @type {View} */ (child) : String(child)];
}

/** @param {View | string | undefined} view */
const identity = (view) => (typeof view === "object" ? view.identity : "text");

/**
 * Make the children of `parent` look like `content`.
 * @param {Element} parent
 * @param {Child} content
 */
export function patch(parent, content) {
  const views = flat(content);
  const spare = Map.groupBy([...parent.childNodes], (node) => identity(shown.get(node)));
  const kept = views.map((view) => spare.get(identity(view))?.shift());
  for (const nodes of spare.values()) for (const node of nodes) node.remove();
  let next = parent.firstChild;
  views.forEach((view, index) => {
    const node = kept[index] ?? create(parent, view);
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
    if (typeof view !== "string") update(/** @type {Element} */ (node), view);
    else if (node.nodeValue !== view) node.nodeValue = view;
  });
}

/**
 * @param {Element} parent
 * @param {View | string} view
 */
function create(parent, view) {
  if (typeof view === "string") return document.createTextNode(view);
  const inherited = parent.localName === "foreignObject" ? document.body : parent;
  return document.createElementNS(NAMESPACES[view.tag] ?? inherited.namespaceURI, view.tag);
}

/**
 * @param {any} element
 * @param {View} view
 */
function update(element, view) {
  const before = shown.get(element);
  if (before === view) return;
  shown.set(element, view);
  const { props } = view;
  for (const name in { ...before?.props, ...props }) {
    const value = props[name];
    if (value === before?.props[name] || ["key", "mounted", "value"].includes(name)) continue;
    if (name.startsWith("on")) element[name] = value;
    else if (name === "style") element.style.cssText = value ?? "";
    else if (value == null || value === false) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? "" : value);
  }
  patch(element, view.children);
  if ("checked" in props) element.checked = props.checked;
  if ("value" in props) {
    const isTyping = "typed" in element.dataset;
    if (!isTyping && element.value !== String(props.value)) element.value = props.value;
  }
  if (!before && props.mounted) queueMicrotask(() => props.mounted(element));
}
