// Builds elements and updates them in place. A string only ever becomes a text node or an attribute's value.

/** @typedef {Node | string | false | null | undefined} Child Empty and false ones are left out. */
/** @typedef {Record<string, string | number | boolean>} Attributes False ones are left out. */

/**
 * @param {Element} element
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  for (const child of children) if (child) element.append(child);
  return element;
}

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * The element that `index.html` is known to have.
 * @template {Element} T
 * @param {string} selector
 * @param {new () => T} type
 * @param {ParentNode} within
 * @returns {T}
 */
export function find(selector, type, within = document) {
  const element = within.querySelector(selector);
  if (!(element instanceof type)) throw new Error(`the page has no ${selector}`);
  return element;
}

/**
 * Gives `parent` these children, and changes only what differs. So the focus, a selection and a loaded frame
 * survive each refresh. An element with a `data-key` is only ever matched with the one of the same key.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function update(parent, ...children) {
  updateChildren(parent, html("div", {}, ...children));
}

/** @param {Node} node */
function identity(node) {
  return `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : ""}`;
}

/**
 * @param {Element} parent
 * @param {Element} model
 */
function updateChildren(parent, model) {
  /** @type {Map<string, ChildNode[]>} */
  const spare = new Map();
  for (const node of parent.childNodes)
    spare.set(identity(node), [...(spare.get(identity(node)) ?? []), node]);
  const children = [...model.childNodes].map((wanted) => {
    const present = spare.get(identity(wanted))?.shift();
    if (present instanceof Element && wanted instanceof Element) updateElement(present, wanted);
    else if (present && present.nodeValue !== wanted.nodeValue) present.nodeValue = wanted.nodeValue;
    return present ?? wanted;
  });
  for (const node of [...spare.values()].flat()) node.remove();
  children.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  });
}

/**
 * @param {Element} present
 * @param {Element} wanted
 */
function updateElement(present, wanted) {
  for (const name of present.getAttributeNames())
    if (!wanted.hasAttribute(name)) present.removeAttribute(name);
  for (const { name, value } of wanted.attributes) {
    if (present.getAttribute(name) !== value) present.setAttribute(name, value);
  }
  updateChildren(present, wanted);
}

/**
 * A box with a coloured edge.
 * @param {"bad" | "open" | "plain"} tone
 * @param {string} title
 * @param {Child[]} children
 */
export function callout(tone, title, ...children) {
  return html("p", { class: `callout ${tone}` }, html("b", {}, `${title} `), ...children);
}

/**
 * @param {string} value
 * @param {string} label
 */
export function option(value, label) {
  return html("option", { value, "data-key": value }, label);
}

/**
 * A button that `main.js` acts on.
 * @param {string} label
 * @param {string} action
 * @param {string} subject The id of the run, or the name of the target.
 */
export function button(label, action, subject = "") {
  return html("button", { "data-key": action, "data-action": action, "data-subject": subject }, label);
}
