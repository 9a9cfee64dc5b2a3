// Building elements. Text only ever becomes text nodes, so no id or name can turn into markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(3).filter((child) => child !== false && child != null);

export const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Bring an element's children up to date in place, so that focus, a selection or a half-made click survives.
// An element with a `data-key` keeps its listeners, and is replaced only when its key changes.
export function show(parent, ...children) {
  const fresh = present(children).map((child) => (child instanceof Node ? child : document.createTextNode(child)));
  const focused = parent.contains(document.activeElement) ? document.activeElement : null;
  patch(parent, fresh);
  if (focused && !focused.isConnected) {
    const again = [...parent.querySelectorAll("[data-key]")].find((one) => one.dataset.key === focused.dataset.key);
    (again ?? parent.querySelector("button, a") ?? document.getElementById("page")).focus({ preventScroll: true });
  }
}

function patch(parent, fresh) {
  fresh.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName || old.dataset?.key !== node.dataset?.key) old.replaceWith(node);
    else if (node.nodeType === Node.TEXT_NODE) {
      if (old.data !== node.data) old.data = node.data;
    } else if (!old.isEqualNode(node)) {
      for (const { name } of [...old.attributes]) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) old.setAttribute(name, value);
      patch(old, [...node.childNodes]);
    }
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
}

export const card = (title, tools, ...content) =>
  h("section", { class: "card" }, h("div", { class: "bar" }, h("h2", {}, title), tools), content);

export const tile = (title, figure, unit, detail) =>
  h(
    "section",
    { class: "card tile" },
    h("h2", {}, title),
    h("p", { class: "figure" }, figure, unit && h("small", {}, unit)),
    h("p", { class: "faint" }, detail),
  );

// A row of buttons of which one is pressed. `options` maps each value to its label.
export function choice(label, options, chosen, onChoose) {
  const buttons = Object.entries(options).map(([value, text]) => {
    const onclick = () => {
      for (const other of buttons) other.setAttribute("aria-pressed", other === button);
      onChoose(value);
    };
    const button = h("button", { "aria-pressed": String(value === chosen), onclick }, text);
    return button;
  });
  return h("div", { class: "choice", role: "group", "aria-label": label }, buttons);
}

export function pager(offset, count, total, size, onMove) {
  const move = (text, to, disabled) =>
    h("button", { "data-key": `${text} ${to}`, disabled, onclick: () => onMove(to) }, text);
  return [
    h("small", {}, total ? `${offset + 1} to ${offset + count} of ${total.toLocaleString("en")}` : ""),
    total > size && move("Previous", Math.max(offset - size, 0), offset === 0),
    total > size && move("Next", offset + size, offset + size >= total),
  ];
}

let noticeTimer;

export function notify(text) {
  const notice = document.getElementById("notice");
  notice.textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (notice.textContent = ""), 5000);
}
