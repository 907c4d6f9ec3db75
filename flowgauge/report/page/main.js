// What the reader has chosen, and keeping the page in step with that and with the server.

const POLL = 1500;
// Choices are held by name and time, not by place, so that they outlive a new view.
const state = { view: null, incident: null, flow: null, node: null, time: null, affinities: false, touched: false };

function settle() {
  const { view } = state, { ends } = view.flows;
  if (!state.flow || flowOf(view, state.flow) < 0) {
    const from = ends.find(([origin]) => view.names[origin] === state.flow?.[0]);
    state.flow = (from ?? ends.find((each) => isMove(view, each)) ?? ends[0]).map((node) => view.names[node]);
  }
  if (!view.nodes.some((node) => node !== OUTSIDE && view.names[node] === state.node)) {
    state.node = state.flow.findLast((name) => name !== view.names[OUTSIDE]);
  }
}

function render() {
  const { view } = state, hasFlows = Boolean(view.flows), isNetwork = hasFlows && view.network !== "series";
  const shown = { traffic: view.timeline, map: isNetwork, node: isNetwork, flow: hasFlows, effects: isNetwork && view.effects, calibration: hasFlows };
  for (const [id, wanted] of Object.entries(shown)) byId(id).hidden = !wanted;
  say("name", view.name);
  say("span", view.timeline ? `${moment(view.start, view.window)} to ${moment(view.end, view.window)} UTC` : "");
  say("footer", `flowgauge ${view.version}${view.model ? `, model ${view.model}` : ""}. Times are in UTC. Drag across a chart to zoom, and double-click to go back.`);
  if (hasFlows) settle();
  const parts = [showStory, showAccounting, ...(view.timeline ? [showTimeline] : []), ...(hasFlows ? [showIncident, showFlow, showCalibration] : []), ...(isNetwork ? [showMap, showNode] : [])];
  parts.forEach((show) => show(state));
}

function update(choices) {
  Object.assign(state, choices, { touched: true });
  render();
}

function focusOn(incident) {
  const flow = incident?.behind?.[0]?.ends.map((node) => state.view.names[node]) ?? state.flow;
  return { incident: incident?.id ?? null, flow, node: incident?.destination ?? incident?.origin ?? state.node };
}

function chooseIncident(incident, scroll) {
  update({ ...focusOn(incident), time: (incident.start + (incident.end ?? state.view.end)) / 2 });
  if (scroll) byId("traffic").scrollIntoView({ behavior: "smooth", block: "nearest" });
}

function chooseFlow(flow) {
  update({ flow });
  byId("flow").scrollIntoView({ behavior: "smooth", block: "nearest" });
}

async function show(blob) {
  state.view = await unpack(blob);
  if (!state.touched) Object.assign(state, focusOn(state.view.incidents.find((each) => each.id === state.view.headline.told[0])));
  render();
}

// The server's clock is used, since the reader's may be wrong.
function showAge(health) {
  const { age_seconds: age, seconds_since_update: quiet, trouble } = health, limit = 120 + 3 * (state.view?.window ?? 30);
  const arriving = age > limit && quiet !== null && quiet < limit ? ", catching up" : "";
  const text = trouble ?? (age === null ? "Waiting for data" : age < 0 ? "Data is from the future" : `Data is ${duration(age).replace(/^day$/, "a day")} old${arriving}`);
  Object.assign(byId("age"), { hidden: false, textContent: text, className: trouble || age === null || age > limit ? "stale" : "" });
}

async function follow(version) {
  try {
    const health = await (await fetch("api/status")).json();
    if (health.version !== version) await show(await (await fetch("view")).blob());
    version = health.version;
    showAge(health);
  } catch {
    showAge({ trouble: "Cannot reach the server" });
  }
  setTimeout(follow, POLL, version);
}

byId("show-counts").onclick = () => update({ affinities: false });
byId("show-affinities").onclick = () => update({ affinities: true });
byId("all-time").onclick = () => update({ time: null });
byId("time").oninput = ({ target }) => update({ time: binStart(state.view.flows.bins, target.valueAsNumber) });
byId("node-choice").onchange = ({ target }) => update({ node: target.value });
byId("origin-choice").onchange = ({ target }) => update({ flow: [target.value, state.flow[1]] });
byId("destination-choice").onchange = ({ target }) => update({ flow: [state.flow[0], target.value] });
window.matchMedia("(max-width: 720px)").onchange = () => state.view && render();

if (byId("data").textContent) {
  const text = atob(byId("data").textContent), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  show(new Blob([bytes]));
} else {
  follow(null);
}
