// Builds and updates elements. Text only ever becomes text nodes, never markup.

/** `el("p.note.wide", {title: "..."}, "text", child)`. The attributes may be left out, and so may a null child. */
export function el(name, ...content) {
  const [tag, ...classes] = name.split(".");
  const node = document.createElement(tag);
  if (classes.length) node.className = classes.join(" ");
  const { onclick, style, ...attributes } = content[0]?.constructor === Object ? content.shift() : {};
  for (const [key, value] of Object.entries(attributes)) if (value != null) node.setAttribute(key, value);
  for (const [key, value] of Object.entries(style ?? {})) node.style.setProperty(key, value);
  node.onclick = onclick ?? null;
  node.append(...present(content));
  return node;
}

/** Make `parent` hold `content`, changing only what differs, so that focus and selection survive an update. */
export function render(parent, ...content) {
  const wanted = present(content).map((child) => (child instanceof Node ? child : new Text(child)));
  wanted.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (old.nodeName !== child.nodeName) old.replaceWith(child);
    else if (old instanceof Element) patch(old, child);
    else if (old.data !== child.data) old.data = child.data;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

/** A row of buttons of which one is pressed. `options` holds [value, label] pairs. */
export function choices(label, options, chosen, choose) {
  const button = ([value, text]) =>
    el("button", { "aria-pressed": value === chosen, onclick: () => choose(value) }, text);
  return el("div.choices", { role: "group", "aria-label": label }, options.map(button));
}

function present(content) {
  return content.flat(Infinity).filter((child) => child != null && child !== false);
}

function patch(old, fresh) {
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) === value) continue;
    // The content security policy allows styles through this property only.
    if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
  }
  old.onclick = fresh.onclick;
  render(old, ...fresh.childNodes);
}
