// Pages are functions from state to elements. Text only ever enters as text nodes, never as markup.

const SVG_TAGS = new Set(["svg", "g", "path", "circle", "rect", "text", "linearGradient", "stop"]);
const EVENTS = [
  "onblur",
  "onchange",
  "onclick",
  "oninput",
  "onkeydown",
  "onpointerdown",
  "onpointerleave",
  "onpointermove",
  "onsubmit",
];

/** h("a.button.quiet", {href}, "text", child, [more]). The attributes are optional. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "class") classes.push(value);
    else if (EVENTS.includes(name)) element[name] = value;
    else if (isShown(value)) setAttribute(element, name, value === true ? "" : value);
  }
  if (classes.some(Boolean)) element.setAttribute("class", classes.filter(Boolean).join(" "));
  element.append(...children.flat(Infinity).filter(isShown));
  return element;
}

/** Make `old` match `fresh` in place, which keeps focus, typing and running animations. */
export function patch(old, fresh) {
  if (old.nodeName !== fresh.nodeName || old.dataset?.key !== fresh.dataset?.key) {
    old.replaceWith(fresh);
  } else if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
  } else {
    patchAttributes(old, fresh);
    const children = [...fresh.childNodes];
    while (old.childNodes.length > children.length) old.lastChild.remove();
    children.forEach((child, index) => {
      if (old.childNodes[index]) patch(old.childNodes[index], child);
      else old.append(child);
    });
  }
}

function patchAttributes(old, fresh) {
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) !== value) setAttribute(old, name, value);
  }
  for (const event of EVENTS) old[event] = fresh[event];
  // Once touched, a field no longer follows its attributes. One being typed in is left alone.
  if (old.matches("select, input:not(:focus, [type=password])")) {
    const state = old.type === "radio" ? "checked" : "value";
    if (old[state] !== fresh[state]) old[state] = fresh[state];
  }
}

function setAttribute(element, name, value) {
  // The content security policy forbids a style attribute, but not the style object.
  if (name === "style") element.style.cssText = value;
  else element.setAttribute(name, value);
}

const isShown = (value) => value !== null && value !== undefined && value !== false;

/** Ask for the page to be drawn again. */
export const redraw = () => dispatchEvent(new Event("redraw"));
