/** JSON in which any name is a safe key, and infinity is written 1e999 as the server does. */

/** Records inherit no name, such as `constructor`, and read as their JSON where text is wanted. */
const RECORD = Object.assign(Object.create(null), {
  [Symbol.toPrimitive]() {
    return JSON.stringify(this);
  },
});

/** @param {string} text */
export const parse = (text) =>
  JSON.parse(text, (_, value) =>
    value && typeof value === "object" && !Array.isArray(value)
      ? Object.assign(Object.create(RECORD), value)
      : value,
  );

/**
 * @param {unknown} value
 * @param {number} [indent]
 */
export const stringify = (value, indent) =>
  JSON.stringify(
    value,
    (_, part) => (part === Infinity ? "\0+" : part === -Infinity ? "\0-" : part),
    indent,
  ).replace(/"\\u0000([-+])"/g, (_, sign) => (sign === "-" ? "-1e999" : "1e999"));

/**
 * @param {any} root
 * @param {Path} path
 * @returns {any}
 */
export const valueAt = (root, path) => path.reduce((part, key) => part?.[key], root);

/**
 * Set what is at `path`; `undefined` removes it.
 * @param {any} root
 * @param {Path} path
 * @param {unknown} value
 */
export function setAt(root, path, value) {
  const parent = path
    .slice(0, -1)
    .reduce((part, key) => (part[key] ??= Object.create(RECORD)), root);
  const key = path[path.length - 1];
  if (value !== undefined) parent[key] = value;
  else if (Array.isArray(parent)) parent.splice(Number(key), 1);
  else delete parent[key];
}

/** @param {Path} path */
export const pointerOf = (path) =>
  path.map((key) => `/${String(key).replaceAll("~", "~0").replaceAll("/", "~1")}`).join("");

/**
 * Rename a key in place, and keep the order of the keys.
 * @param {any} record
 * @param {string} old
 * @param {string} fresh
 */
export function renameKey(record, old, fresh) {
  for (const [key, value] of Object.entries(record ?? {})) {
    delete record[key];
    record[key === old ? fresh : key] = value;
  }
}

/**
 * @param {unknown} a
 * @param {unknown} b
 */
export const same = (a, b) => stringify([a]) === stringify([b]);
