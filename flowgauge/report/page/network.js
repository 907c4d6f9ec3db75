// The heat map, one node's traffic, one flow's forecast, and its gravity effects.

const MAX_BARS = 8, MIN_COUNT = 10;

// At the chosen time, or else over all of it.
function countAt({ view: { flows }, time }, flow) {
  return time === null ? flows.total[flow] / flows.windows : row(flows.count, flows.bins, flow)[binOf(flows.bins, time)];
}

function affinityAt({ view: { flows, smoothed, effects }, time }, flow) {
  const [late, early] = [smoothed ?? effects, effects].map(([estimates]) => row(estimates, flows.bins, flow));
  const logs = late.map((value, bin) => value ?? early[bin]).map((value) => (value ? Math.log(value) : null));
  const log = time === null ? average(logs) : logs[binOf(flows.bins, time)];
  return log === null || flows.total[flow] < MIN_COUNT ? null : Math.exp(log);
}

function nodesBySize(view) {
  const sizes = new Map(view.nodes.map((node) => [node, 0]));
  view.flows.ends.forEach((ends, flow) => ends.forEach((node) => sizes.set(node, sizes.get(node) + view.flows.total[flow] * isMove(view, ends))));
  return [...sizes.keys()].sort((a, b) => (b === OUTSIDE) - (a === OUTSIDE) || sizes.get(b) - sizes.get(a));
}

function timeLabel({ view, time }) {
  const { bins } = view.flows;
  return time === null ? "All the time" : moment(binStart(bins, binOf(bins, time)), bins.seconds);
}

function showMap(state) {
  const { view, time, affinities } = state, { bins, ends, count } = view.flows;
  const all = nodesBySize(view), nodes = all.slice(0, isNarrow() ? 13 : 30);
  Object.assign(byId("time"), { max: bins.count - 1, value: time === null ? bins.count - 1 : binOf(bins, time) });
  say("time-label", time === null ? "Slide to pick a time" : timeLabel(state));
  for (const [id, pressed] of [["show-counts", !affinities], ["show-affinities", affinities], ["all-time", time === null]]) {
    byId(id).setAttribute("aria-pressed", pressed);
  }
  const meaning = affinities ? "How many times the traffic that the two ends' sizes explain." : `Counts per ${duration(view.window)}.`;
  const left = [view.network === "site" && "Stays and exits are left out.", nodes.length < all.length && `These are the busiest ${nodes.length} of ${all.length}.`];
  say("map-hint", [meaning, "Rows are origins, and columns destinations. Click a cell to see its flow.", ...left].filter(Boolean).join(" "));

  const columns = nodes.filter((node) => node !== OUTSIDE), blank = () => nodes.map(() => columns.map(() => null));
  const z = blank(), text = blank();
  let highest = 1;
  ends.forEach(([origin, destination], flow) => {
    const y = nodes.indexOf(origin), x = columns.indexOf(destination);
    if (x < 0 || y < 0 || !isMove(view, ends[flow])) return;
    const value = (affinities ? affinityAt : countAt)(state, flow);
    // The scale stays the same at every time, so that moving the slider shows change.
    highest = Math.max(highest, ...row(count, bins, flow));
    z[y][x] = value ? Math.log10(value) : null;
    text[y][x] = `${inert(flowName(view, ends[flow]))}<br>${figure(value)}${affinities ? "\u00d7" : ""}`;
  });
  const top = Math.log10(highest), [zmin, zmax] = affinities ? [-1, 1] : [Math.min(top - 3, -0.5), top];
  const ticks = Array.from({ length: Math.floor(zmax) - Math.ceil(zmin) + 1 }, (_, place) => Math.ceil(zmin) + place);
  const colours = affinities ? ["#1f63b5", "#a9c6e8", "#f3f3f1", "#f0b49a", "#b63a12"] : ["#f2f6fb", "#b9d2ee", "#4d8bd1", "#174a8a", "#0a2344"];
  const heat = {
    type: "heatmap", z, text, zmin, zmax, xgap: 1, ygap: 1, hoverongaps: false, hovertemplate: "%{text}<extra></extra>",
    colorscale: colours.map((shade, place) => [place / 4, shade]),
    colorbar: { thickness: 9, len: 0.6, outlinewidth: 0, tickvals: ticks, ticktext: ticks.map((tick) => figure(10 ** tick) + (affinities ? "\u00d7" : "")) },
  };
  const axis = (list) => ({
    tickvals: list.map((_, place) => place), ticktext: list.map((node) => inert(view.names[node], isNarrow() ? 11 : 26)),
    showgrid: false, fixedrange: true, tickfont: { size: 11 },
  });
  const height = 110 + nodes.length * (nodes.length < 12 ? 32 : 18);
  byId("heat").style.height = `${height}px`;
  const layout = { height, xaxis: { ...axis(columns), side: "top", tickangle: -45 }, yaxis: { ...axis(nodes), autorange: "reversed" } };
  draw("heat", [heat], layout, ({ points: [point] }) => chooseFlow([view.names[nodes[point.y]], view.names[columns[point.x]]]));
}

function showNode(state) {
  const { view, node: name } = state, node = view.names.indexOf(name);
  say("node-title", view.network === "site" ? "Visitors to" : "Trips at");
  say("node-hint", `Per ${duration(view.window)}. ${timeLabel(state)}${state.time === null ? "" : " UTC, as chosen above"}.`);
  offer("node-choice", nodesBySize(view).filter((each) => each !== OUTSIDE).map((each) => view.names[each]), name);
  ["sources", "targets"].forEach((id, far) => {
    const bars = view.flows.ends
      .map((ends, flow) => ({ ends, flow }))
      .filter(({ ends }) => ends[1 - far] === node && (ends[far] !== node || view.network !== "site"))
      .map((bar) => ({ ...bar, value: countAt(state, bar.flow) }))
      .filter(({ value }) => value)
      .sort((a, b) => b.value - a.value);
    const sum = bars.reduce((total, { value }) => total + value, 0), shown = bars.slice(0, MAX_BARS), places = shown.map((_, place) => place);
    const trace = {
      type: "bar", orientation: "h", x: shown.map(({ value }) => value), y: places, hoverinfo: "none", textposition: "outside",
      text: shown.map(({ value }) => `${figure(value)} (${Math.round((100 * value) / sum)}%)`), cliponaxis: false,
      marker: { color: shown.map(({ ends }) => (ends[far] === OUTSIDE ? "#9aa6b2" : BLUE)) },
    };
    const ticktext = shown.map(({ ends }) => `${inert(view.names[ends[far]], 20)} `);
    const layout = {
      xaxis: { visible: false, fixedrange: true, range: [0, (isNarrow() ? 1.75 : 1.4) * (shown[0]?.value ?? 1)] }, bargap: 0.3,
      yaxis: { tickvals: places, ticktext, range: [MAX_BARS - 0.5, -0.5], showgrid: false },
    };
    draw(id, [trace], layout, ({ points: [point] }) => chooseFlow(shown[point.pointIndex].ends.map((each) => view.names[each])));
  });
}

function showFlow({ view, flow: names, incident }) {
  const { flows } = view, flow = flowOf(view, names), plain = view.network === "series";
  const sorted = (list) => [...new Set(list)].sort();
  offer("origin-choice", sorted(flows.ends.map(([origin]) => view.names[origin])), names[0]);
  offer("destination-choice", sorted(flows.ends.filter(([origin]) => view.names[origin] === names[0]).map(([, end]) => view.names[end])), names[1]);
  byId("flow-from").hidden = plain;
  say("flow-to", plain ? "Series" : "to");
  const [mean, lower, upper] = flows.coming.map((values) => values[flow]), coming = stamp(view.end);
  const thinned = flows.range ? ` Each point stands for ${duration(flows.bins.seconds)}.` : "";
  const forecast = `Next ${duration(view.window)}: about ${figure(mean)}, and with 95% probability from ${figure(lower)} to ${figure(upper)}.`;
  const hasEnded = view.network === "site" && !Number.isFinite(mean);
  say("coming", (hasEnded ? "There is no forecast: one of these sections is no longer followed." : forecast) + thinned);
  const next = {
    x: [coming], y: [mean], name: "Next", mode: "markers", marker: { color: BLUE, size: 8 }, hovertemplate: figure(mean),
    error_y: { symmetric: false, array: [upper - mean], arrayminus: [mean - lower], color: BLUE, width: 3 },
  };
  const shapes = shading(view, view.incidents.filter((each) => each.id === incident));
  draw("forecast", [...countTraces(flows, flow), next], overTime(names.join("\n"), { shapes, showlegend: true }));
  if (view.effects) showEffects(view, flow, names, shapes);
}

function showEffects(view, flow, [origin, destination], shapes) {
  const { bins } = view.flows, times = timesOf(bins);
  const which = view.smoothed ? "Blue is smoothed, with hindsight; grey is what was known at the time." : "Run flowgauge smooth to add hindsight.";
  say("effects-hint", `Its rate is these four multiplied together, shown with 95% intervals. ${which}`);
  const titles = { level: "Level: a typical flow's rate", origin: `Origin: ${origin}`, destination: `Destination: ${destination}`, affinity: "Affinity: the tie between the two" };
  for (const [kind, item] of Object.entries(effectsOf(view, flow))) {
    const traces = (arrays, name, shade) => {
      const [estimate, lower, upper] = arrays.map((array) => row(array, bins, item));
      return [band(times, lower, upper, `${name}, 95%`, `${shade}30`), line(times, estimate, name, shade)];
    };
    const all = [...traces(view.effects, "At the time", view.smoothed ? "#8d99a5" : BLUE), ...(view.smoothed ? traces(view.smoothed, "Smoothed", BLUE) : [])];
    // The first windows are wild, and must not set the scale.
    const settled = all.filter((trace) => trace.text).flatMap((trace) => trace.y.slice(Math.floor(bins.count / 20))).filter(Boolean);
    const usualTop = average(row(view.effects[2], bins, item).slice(Math.floor(bins.count / 2))) ?? 0;
    const range = settled.length ? [0, 1.35 * Math.max(usualTop, ...settled)] : undefined;
    say(`${kind}-title`, titles[kind]);
    draw(`${kind}-effect`, all, overTime(item, { shapes, yaxis: { range, ticksuffix: kind === "level" ? "" : "\u00d7" } }));
  }
}
