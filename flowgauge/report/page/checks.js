// Whether the forecasts were calibrated, and what became of each line.

const REASONS = {
  page_view: "Page views, used", asset: "Assets", bot: "From bots", method: "Other methods or events",
  status: "Other statuses", comment: "Blank, comments or headers", malformed: "Malformed", late: "Late",
};

function showCalibration({ view }) {
  const { pit, inside, busyOnly } = view.calibration, total = pit.reduce((sum, count) => sum + count, 0), held = inside / total;
  byId("calibration").hidden = !total;
  const slack = 0.02 + 2 * Math.sqrt(0.0475 / total);
  const verdict = total < 100 ? "Too few to tell." : held < 0.95 - slack ? "No: they were too sure of themselves." : held > 0.95 + slack ? "They erred on the safe side." : "Yes.";
  const rest = `The 95% intervals held ${percent(held)} of ${figure(total)} counts${busyOnly ? ", leaving out those that were expected to be near zero" : ""}.`;
  byId("verdict").replaceChildren(make("strong", {}, verdict), ` ${rest}`);
  const bars = {
    type: "bar", x: pit.map((_, bin) => (bin + 0.5) / pit.length), y: pit.map((count) => count / total), marker: { color: BLUE },
    hovertemplate: "%{y:.1%}<extra></extra>",
  };
  const even = { type: "line", x0: 0, x1: 1, y0: 1 / pit.length, y1: 1 / pit.length, line: { color: INK, width: 1, dash: "dot" } };
  const xaxis = { tickvals: [0.1, 0.5, 0.9], ticktext: ["Lower", "As forecast", "Higher"], fixedrange: true, showgrid: false };
  draw("pit", [bars], { shapes: [even], bargap: 0.12, xaxis, yaxis: { tickformat: ".0%" } });
}

function showAccounting({ view }) {
  const { lines, table, formats } = view, notes = [...(view.notes ?? [])];
  let rows = [];
  if (lines) {
    rows = Object.entries(REASONS).filter(([reason]) => lines[reason]).map(([reason, name]) => [name, lines[reason]]);
    rows = [...rows, ["All lines", lines.total]].map(([name, count]) => tableRow("td", name, figure(count), percent(count / (lines.total || 1))));
    if (Object.keys(formats ?? {}).length) notes.unshift(`Format: ${Object.keys(formats).join("; ")}`);
  } else if (table) {
    rows = [["Rows", table.rows], ["Windows", table.windows], ["Missing windows", table.missing_windows], ["Missing counts", table.missing_cells]];
    rows = rows.map(([name, count]) => tableRow("td", name, figure(count)));
  } else {
    notes.push("Topics do not carry the count of lines. It is in the job's metrics, or in an output folder.");
  }
  if (view.flows && view.flows.all > view.flows.ends.length) notes.push(`This page has the busiest ${figure(view.flows.ends.length)} of ${figure(view.flows.all)} flows`);
  byId("accounting").hidden = false;
  byId("lines").replaceChildren(...rows);
  byId("notes").replaceChildren(...notes.map((note) => make("p", {}, note)));
}
