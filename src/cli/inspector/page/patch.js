// Brings part of the page up to date in place, so that a click, a selection or a scroll position outlasts the change.

/**
 * Makes the children of `shown` the same as `wanted`, and keeps every node that it can.
 * @param {Node} shown
 * @param {Node[]} wanted
 */
export function patchChildren(shown, wanted) {
  const old = [...shown.childNodes];
  for (const [index, node] of wanted.entries()) {
    const existing = old[index];
    if (!existing) shown.appendChild(node);
    else if (existing instanceof Text && node instanceof Text) patchText(existing, node.data);
    else if (existing instanceof HTMLElement && node instanceof HTMLElement && existing.tagName === node.tagName) {
      patchElement(existing, node);
    } else existing.replaceWith(node);
  }
  for (const extra of old.slice(wanted.length)) extra.remove();
}

/**
 * @param {Text} shown
 * @param {string} text
 */
function patchText(shown, text) {
  if (text.startsWith(shown.data)) shown.appendData(text.slice(shown.length));
  else shown.data = text;
}

/**
 * @param {HTMLElement} shown
 * @param {HTMLElement} wanted
 */
function patchElement(shown, wanted) {
  for (const name of shown.getAttributeNames()) if (!wanted.hasAttribute(name)) shown.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  shown.onclick = wanted.onclick;
  patchChildren(shown, [...wanted.childNodes]);
}
