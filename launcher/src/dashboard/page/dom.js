// Builds elements. Strings become text nodes and are never parsed, whatever they hold.

export const byId = (id) => document.getElementById(id);

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) setAttribute(element, name, value);
  element.append(...children.flat().filter(Boolean));
  return element;
}

// The setters leave alone what has not changed, which spares repaints and the user's selection.

export function setAttribute(element, name, value) {
  if (value === undefined || value === null) element.removeAttribute(name);
  else if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function setChildren(element, children) {
  const wanted = children.filter(Boolean);
  wanted.forEach((child, index) => {
    const present = element.childNodes[index];
    if (!present) element.append(child);
    else if (!present.isEqualNode(child)) present.replaceWith(child);
  });
  while (element.childNodes.length > wanted.length) element.lastChild.remove();
}

/** Fills a list, and hides its section while it is empty. */
export function setList(id, items) {
  setChildren(byId(id), items);
  byId(id).closest("section").hidden = items.length === 0;
}
