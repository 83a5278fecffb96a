"use strict";
// Whatever comes from the service is set as text, never as markup.

const byId = (id) => document.getElementById(id);
const count = (value) => value.toLocaleString("en");
const percent = (value) => (value === null ? "–" : `${+(100 * value).toFixed(1)}%`);

function number(value, digits = 3) {
  if (value === null) return "–";
  if (Array.isArray(value)) {
    const [real, imag] = value;
    return `${number(real, 4)} ${imag < 0 ? "-" : "+"} ${number(Math.abs(imag), 4)}i`;
  }
  const extreme = value !== 0 && (Math.abs(value) < 1e-5 || Math.abs(value) >= 1e9);
  const rounded = +value.toPrecision(digits);
  return extreme ? rounded.toExponential() : String(rounded);
}

// With as many digits as an error of this size leaves meaningful.
function numberWithin(value, error) {
  if (typeof value !== "number" || !value || !(error > 0)) return number(value, 6);
  const [size, errorSize] = [value, error].map((it) => Math.floor(Math.log10(Math.abs(it))));
  const digits = Math.min(Math.max(size - errorSize + 2, 1), 9);
  if (errorSize > 0 || size < -5 || digits === 9) return number(value, digits);
  return value.toFixed(digits - size - 1);
}

function moment(seconds) {
  const style = { dateStyle: "medium", timeStyle: "medium", hourCycle: "h23" };
  return new Date(1000 * seconds).toLocaleString("en", style);
}

function ago(seconds) {
  const units = [["days", 86400], ["h", 3600], ["min", 60]];
  const [name, length] = units.find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${count(Math.max(Math.floor(seconds / length), 0))} ${name} ago`;
}

function element(tag, className = "", ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

function setText(node, text) {
  // Setting the same text again would undo the reader's selection.
  if (node.textContent !== text) node.textContent = text;
}

function setBadge(node, word) {
  node.className = `badge ${word}`;
  setText(node, word);
}

// Nodes are kept from one refresh to the next, so that a click or the focus is never lost.
function renderList(parent, items, keyOf, create, update) {
  const old = new Map([...parent.children].map((node) => [node.dataset.key, node]));
  items.forEach((item, at) => {
    const key = String(keyOf(item, at));
    const node = old.get(key) ?? create(item, at);
    node.dataset.key = key;
    old.delete(key);
    update(node, item);
    if (parent.children[at] !== node) parent.insertBefore(node, parent.children[at] ?? null);
  });
  old.forEach((node) => node.remove());
}

// Each coefficient is {name, value, error}.
function showCoefficients(parent, coefficients) {
  const parts = ["name", "value", "error"];
  const create = () => element("div", "coefficient", ...parts.map((it) => element("span", it)));
  renderList(parent, coefficients, (_, at) => at, create, (node, { name, value, error }) => {
    const texts = [name, numberWithin(value, error), error === null ? "" : `± ${number(error, 2)}`];
    texts.forEach((text, at) => setText(node.children[at], text));
  });
}
