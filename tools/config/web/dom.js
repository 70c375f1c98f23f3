// Builds elements. Every string becomes a text node: nothing here parses HTML.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {NoInfer<Partial<HTMLElementTagNameMap[Tag]>>} [properties]
 * @param {...(Child | Child[])} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, properties = {}, ...children) {
  const element = document.createElement(tag);
  element.append(...present(children));
  Object.assign(element, properties);
  return element;
}

/** @param {(Child | Child[])[]} children */
function present(children) {
  return /** @type {(Node | string)[]} */ (children.flat().filter(Boolean));
}

/**
 * @param {string} id
 * @param {Child | Child[]} label
 * @param {() => unknown} onclick
 * @param {Partial<HTMLButtonElement>} [properties]
 */
export function button(id, label, onclick, properties = {}) {
  return h("button", { id, type: "button", onclick, ...properties }, label);
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * Replaces what is in an element. The focus stays on whatever has the same id.
 * @param {HTMLElement} parent
 * @param {...(Child | Child[])} children
 */
export function redraw(parent, ...children) {
  const focused = parent.contains(document.activeElement) && document.activeElement?.id;
  parent.replaceChildren(...present(children));
  if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
}

/**
 * Shows what stands between backticks as code.
 * @param {string} text
 */
export function prose(text) {
  return text.split("`").map((part, index) => (index % 2 ? h("code", {}, part) : part));
}

/** @param {string} text */
export function sentence(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * The class that gives an element a VM's colour.
 * @param {number} vm
 */
export function colour(vm) {
  return `vm-${vm % 8}`;
}

const UNITS = "KMGT";

/** @param {string} size as the server writes it */
export function bytesOf(size) {
  return parseInt(size) * 1024 ** (UNITS.indexOf(size.slice(-1)) + 1);
}

/** @param {number} bytes */
export function showSize(bytes) {
  const power = Math.max(1, Math.min(UNITS.length, Math.floor(Math.log2(bytes) / 10)));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${UNITS[power - 1]}iB`;
}

/** @param {number} number */
export function hex(number) {
  return `0x${number.toString(16)}`;
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function plural(count, noun) {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}
