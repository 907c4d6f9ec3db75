// What the charts share. Each is drawn only once it is near the screen.

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const BLUE = colour("blue"), INK = colour("ink"), SOFT = colour("soft"), LINE = colour("line");
const FONT = { family: getComputedStyle(document.body).fontFamily, size: 12, color: SOFT };

const waiting = new Map(), near = new Set();
const watcher = new IntersectionObserver(
  (entries) => entries.forEach(({ target, isIntersecting }) => {
    near[isIntersecting ? "add" : "delete"](target);
    if (isIntersecting) flushSoon(target);
  }),
  { rootMargin: "200px" },
);
document.querySelectorAll(".chart").forEach((element) => watcher.observe(element));
window.addEventListener("beforeprint", () => [...waiting.keys()].forEach(flush));

// Starting the library takes longer than all the rest, so it waits until the words are on the screen.
function startLibrary() {
  if (window.Plotly) return;
  performance.mark("words");
  document.head.append(make("script", { textContent: byId("library").textContent }));
}

function flush(element) {
  if (!waiting.has(element)) return;
  startLibrary();
  const { traces, layout, onClick } = waiting.get(element);
  waiting.delete(element);
  const axis = { gridcolor: LINE, linecolor: LINE, zeroline: false, automargin: true };
  Plotly.react(element, traces, {
    font: FONT, margin: { l: 8, r: 8, t: 8, b: 8 }, showlegend: false, dragmode: isNarrow() ? false : "zoom",
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    hoverlabel: { bgcolor: "#fff", bordercolor: LINE, font: { ...FONT, color: INK } },
    ...layout,
    xaxis: { ...axis, ...layout.xaxis }, yaxis: { ...axis, fixedrange: true, ...layout.yaxis },
  }, { displayModeBar: false, responsive: true });
  for (const event of ["plotly_click", "plotly_clickannotation"]) {
    element.removeAllListeners(event);
    if (onClick) element.on(event, onClick);
  }
}

function flushSoon(element) {
  if (window.Plotly) flush(element);
  else requestAnimationFrame(() => setTimeout(flush, 0, element));
}

function draw(id, traces, layout, onClick) {
  waiting.set(byId(id), { traces, layout, onClick });
  if (near.has(byId(id))) flushSoon(byId(id));
}

function timesOf(bins) {
  return Array.from({ length: bins.count }, (_, bin) => stamp(binStart(bins, bin)));
}

// One closed shape for each stretch without a gap, so that nothing is drawn over missing windows.
function band(times, lower, upper, name, fill) {
  const x = [], y = [];
  for (let first = 0, end = 0; first < times.length; first = end + 1) {
    for (end = first; end < times.length && lower[end] !== null && upper[end] !== null; ) end++;
    if (end === first) continue;
    const part = times.slice(first, end);
    x.push(...part, ...[...part].reverse(), null);
    y.push(...upper.slice(first, end), ...lower.slice(first, end).reverse(), null);
  }
  return { x, y, name, fill: "toself", fillcolor: fill, mode: "lines", line: { width: 0 }, hoverinfo: "skip" };
}

function line(x, y, name, stroke, width = 1.5) {
  const mode = y.filter((value) => value !== null).length < 3 ? "lines+markers" : "lines";
  return { x, y, name, mode, line: { color: stroke, width }, text: y.map(figure), hovertemplate: "%{text}" };
}

// A count over its forecast band, if it has one, and its extremes, if windows were joined.
function countTraces(counts, item) {
  const times = timesOf(counts.bins), of = (array) => row(array, counts.bins, item), traces = [];
  if (counts.band.length) traces.push(band(times, ...counts.band.map(of), "95% forecast", `${BLUE}38`));
  if (counts.range && counts.band.length) {
    const [lowest, highest] = counts.range.map(of);
    traces.push({ ...line(times, lowest, "Lowest", "#8d99a5", 0.7), showlegend: false, legendgroup: "range" });
    traces.push({ ...line(times, highest, "Highest and lowest", "#8d99a5", 0.7), legendgroup: "range", hovertemplate: "Highest: %{text}<extra></extra>" });
  } else if (counts.range) {
    const [lowest, highest] = counts.range.map(of);
    traces.push(band(times, lowest, highest, "Range", "#aeb8c2"), line(times, highest, "Highest", "#aeb8c2", 0.8));
  }
  return [...traces, line(times, of(counts.count), counts.range ? "Average" : "Count", INK, 1.3)];
}

function shading(view, incidents) {
  return incidents.map((incident) => ({
    type: "rect", yref: "paper", y0: 0, y1: 1, layer: "below", opacity: 0.16, fillcolor: colour(incident.kind),
    x0: stamp(Math.max(incident.start, view.start)), x1: stamp(incident.end ?? view.end),
    line: { color: colour(incident.kind), width: 1 },
  }));
}

function overTime(revision, more = {}) {
  const xaxis = { type: "date", showgrid: false, showline: true, tickangle: 0, ...more.xaxis };
  return { hovermode: "x unified", uirevision: revision, ...more, xaxis, yaxis: { rangemode: "tozero", ...more.yaxis } };
}
