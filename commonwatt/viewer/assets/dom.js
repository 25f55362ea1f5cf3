// Building elements and wording numbers. Strings always become text nodes, never markup.

const byId = (id) => document.getElementById(id);
const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(node.style, value);
    else if (typeof value === "function") node.addEventListener(name, value);
    else if (value != null && value !== false) node.setAttribute(name, value);
  }
  for (const child of present(children)) node.append(child);
  return node;
}

const el = (tag, attributes = {}, ...children) => build(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function fill(node, ...children) {
  node.replaceChildren();
  return build(node, {}, children);
}

/** Leaves an element alone while `key` is the same, so that focus and scrolling survive a live update. */
function refill(node, key, make) {
  if (node.filledFor === key) return;
  node.filledFor = key;
  fill(node, make());
}

const empty = (...text) => el("p", { class: "empty" }, text);
const aside = (...text) => el("p", { class: "quiet small" }, text);
/** For our own sentences, which put commands between backticks. */
const prose = (text) => text.split("`").map((part, index) => (index % 2 ? el("code", {}, part) : part));
const link = (text, click) => el("button", { class: "link", click }, text);
const scrolls = (label, content) =>
  el("div", { class: "scrolls", tabindex: 0, role: "group", "aria-label": label }, content);

function table(head, rows) {
  const line = ({ cells: [name, ...cells], chosen }) =>
    el("tr", { class: chosen && "chosen" }, el("th", { scope: "row" }, name), cells.map((cell) => el("td", {}, cell)));
  const titles = head.map((title) => el("th", { scope: "col" }, title));
  return el("table", {}, el("thead", {}, el("tr", {}, titles)), el("tbody", {}, rows.map(line)));
}

const FORMATS = new Map();

/** With `least` to `most` decimals. */
function number(value, least = 0, most = least) {
  if (value == null) return "–";
  const key = `${least} ${most}`;
  if (!FORMATS.has(key)) {
    FORMATS.set(key, new Intl.NumberFormat("en", { minimumFractionDigits: least, maximumFractionDigits: most }));
  }
  return FORMATS.get(key).format(Math.abs(value) < 0.5 * 10 ** -most ? 0 : value).replace("-", "−");
}

const percent = (share, decimals = 1) => (share == null ? "–" : `${number(100 * share, decimals)}%`);
const counted = (count, noun, plural = `${noun}s`) => `${number(count)} ${count === 1 ? noun : plural}`;
const clamp = (value, low, high) => Math.max(low, Math.min(high, value));
const range = (from, to) => Array.from({ length: Math.max(to - from, 0) }, (_, step) => from + step);

/** The index of the last item at or before a place in the trace, or -1. */
function lastUpTo(items, at) {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (items[middle].at <= at) low = middle + 1;
    else high = middle;
  }
  return low - 1;
}
