// Text and elements. Names come from logs, so they reach the page only as text nodes, or through `inert`.

const byId = (id) => document.getElementById(id);
const isNarrow = () => window.innerWidth <= 720;

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function say(id, text) {
  byId(id).textContent = text;
}

// The charting library reads a few tags in labels.
function inert(text, longest = 200) {
  const letters = [...text];
  const short = letters.length > longest ? `${letters.slice(0, longest - 1).join("")}\u2026` : text;
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;").replaceAll("%", "&#37;");
}

// Making a format takes far longer than using one.
const [SMALL, MIDDLING, LARGE] = [{ maximumSignificantDigits: 2 }, { maximumSignificantDigits: 3 }, { maximumFractionDigits: 0 }]
  .map((digits) => new Intl.NumberFormat("en", digits));

function figure(value) {
  if (value === null || Number.isNaN(value)) return "none";
  return (value >= 100 ? LARGE : value < 1 ? SMALL : MIDDLING).format(value);
}

function percent(share) {
  return `${(100 * share).toFixed(1)}%`;
}

function duration(seconds) {
  const months = monthsIn(seconds);
  if (months) return { 1: "month", 3: "quarter", 12: "year" }[months] ?? `${months} months`;
  for (const [unit, size] of [["days", 86400], ["h", 3600], ["min", 60]]) {
    if (seconds === 86400) return "day";
    if (seconds >= 2 * size || seconds === size) return `${Math.round(seconds / size)} ${unit}`;
  }
  return `${Math.round(seconds)} s`;
}

// Always UTC. With no zone on it, the charting library leaves a time as it is.
function stamp(seconds) {
  return new Date(seconds * 1000).toISOString().slice(0, 19).replace("T", " ");
}

function moment(seconds, step) {
  return stamp(seconds).slice(0, step >= 86400 ? 10 : step >= 60 ? 16 : 19);
}

function flowName(view, [origin, destination]) {
  return view.network === "series" ? view.names[destination] : `${view.names[origin]} \u2192 ${view.names[destination]}`;
}

// An open list is left alone unless its names have changed.
function offer(id, names, chosen) {
  const select = byId(id);
  if (names.length !== select.length || names.some((name, place) => name !== select[place].value)) {
    select.replaceChildren(...names.map((name) => new Option(name, name)));
  }
  select.value = chosen;
}

function tableRow(cell, ...cells) {
  return make("tr", {}, ...cells.map((content) => make(cell, {}, content)));
}
