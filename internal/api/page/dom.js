// Names and values come from meters and other hubs, so they only ever become
// text nodes: nothing on this page is built from markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

// classes({a: true, b: false}) is "a".
export const classes = (flags) => Object.keys(flags).filter((name) => flags[name]).join(" ");
