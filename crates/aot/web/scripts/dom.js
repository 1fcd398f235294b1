// Making and finding elements. A string always becomes a text node, never markup.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {NoInfer<Partial<HTMLElementTagNameMap[Tag]>>} [properties]
 * @param {...Child} children
 * @returns {NoInfer<HTMLElementTagNameMap[Tag]>}
 */
export function make(tag, properties = {}, ...children) {
  return fill(Object.assign(document.createElement(tag), properties), ...children);
}

/**
 * @template {Element} Parent
 * @param {Parent} parent
 * @param {...Child} children
 */
export function fill(parent, ...children) {
  parent.replaceChildren(...children.flatMap((child) => (child ? [child] : [])));
  return parent;
}

/**
 * @template {Element} Kind
 * @param {string} id
 * @param {new () => Kind} kind
 */
export function find(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof kind)) throw new Error(`the page has no ${kind.name} #${id}`);
  return element;
}

/** @param {string} id */
export const part = (id) => find(id, HTMLElement);

/**
 * Gives `parent` these children, and leaves those that stay in place, with their focus and selection.
 * @param {Element} parent
 * @param {Element[]} children
 */
export function arrange(parent, children) {
  const wanted = new Set(children);
  [...parent.children].filter((child) => !wanted.has(child)).forEach((child) => child.remove());
  let next = parent.firstElementChild;
  for (const child of children) {
    if (child === next) next = child.nextElementSibling;
    else parent.insertBefore(child, next);
  }
}

/**
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string>} attributes
 * @param {...Child} children
 */
export function draw(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  return fill(element, ...children);
}

/** @param {string} name */
export function icon(name) {
  return draw("svg", { class: "icon", "aria-hidden": "true" }, draw("use", { href: `#icon-${name}` }));
}

/**
 * @param {string} name
 * @param {string} label
 * @param {() => void} onclick
 */
export function iconButton(name, label, onclick) {
  return make(
    "button",
    { type: "button", className: "round", ariaLabel: label, title: label, onclick },
    icon(name),
  );
}

/**
 * Somebody's words inside a sentence of ours, whose direction they must not change.
 * @param {string} text
 */
export const isolated = (text) => make("bdi", {}, text);

/**
 * Only a person gets a circle and a letter, so that no group or channel can pass for one.
 * @param {string} name
 * @param {Conversation["kind"]} [kind]
 */
export function avatar(name, kind = "contact") {
  const [first] = new Intl.Segmenter().segment(name);
  const face = kind === "contact" ? first?.segment.toUpperCase() : icon(kind);
  const badge = make("span", { className: `avatar of-${kind}`, ariaHidden: "true" }, face);
  const hue = [...name].reduce((sum, letter) => (sum * 47 + (letter.codePointAt(0) ?? 0)) % 360, 0);
  badge.style.setProperty("--hue", String(hue));
  return badge;
}

/**
 * Shows `text` in `element`, or hides the element if there is none.
 * @param {HTMLElement} element
 * @param {string} text
 */
export function say(element, text) {
  if (element.textContent !== text) element.textContent = text;
  element.hidden = !text;
}

/**
 * A member or a device in a list.
 * @param {string} name
 * @param {Child[]} details
 * @param {Child} button
 */
export const namedRow = (name, details, button) =>
  make(
    "li",
    { className: "member" },
    make("div", {}, make("strong", {}, isolated(name)), ...details),
    button,
  );
