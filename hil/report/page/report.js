// Draws the report. A user's names go into the page as text, and never to plotly, which would read them as markup.

const data = JSON.parse(document.getElementById("data").textContent);
const COLOURS = ["#0072b2", "#d55e00"];
const DASHES = { applied: "dot", reference: "dash", estimate: "dot" };
const ROLES = { y: "measured", u: "commanded", applied: "applied", reference: "reference", estimate: "estimated",
  emulated: "emulated" };
const AXIS = { gridcolor: "#e8ecf0", zerolinecolor: "#c5ccd4", exponentformat: "e" };
const CONFIG = { responsive: true, displaylogo: false, showTips: false, displayModeBar: false };
const linked = [];

function unpack(text) {
  return new Float64Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
}

function add(parent, tag, text = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text }));
}

function titled({ name, unit }) {
  return unit ? `${name} [${unit}]` : name;
}

// Queued, so that every chart has its place in the grid before any measures its width.
function chart(place, title, legend, traces, height, xaxis, yaxis = {}, more = {}) {
  const box = add(document.getElementById(place), "div");
  const heading = add(box, "h3", title);
  for (const [text, { color, dash }] of legend) {
    const entry = add(heading, "span");
    Object.assign(add(entry, "i").style, { color, borderTopStyle: { dot: "dotted", dash: "dashed" }[dash] ?? "solid" });
    entry.append(text);
  }
  const plot = add(box, "div");
  const layout = {
    height, margin: { l: 84, r: 12, t: 4, b: 36 }, showlegend: false,
    font: { size: 11, color: "#5a6775", family: "system-ui, sans-serif" },
    xaxis: { ...AXIS, zeroline: false, ...xaxis }, yaxis: { ...AXIS, ...yaxis }, ...more,
  };
  return Promise.resolve().then(() => Plotly.newPlot(plot, traces, layout, CONFIG));
}

// All charts over time show the same stretch of it.
let following = false;
function link(plot) {
  linked.push(plot);
  plot.on("plotly_relayout", async () => {
    if (following) return;
    following = true;
    const range = plot.layout.xaxis.range;
    await Promise.all(linked.filter((p) => p !== plot).map((p) => Plotly.relayout(p, { "xaxis.range": [...range] })));
    following = false;
  });
}

data.panes.flatMap((pane) => pane.curves).forEach((curve) => { curve.t = unpack(curve.t); });
const times = data.panes.flatMap((pane) => pane.curves).filter((curve) => curve.t.length).map((curve) => curve.t);
const whole = times.length ? [Math.min(...times.map((t) => t[0])), Math.max(...times.map((t) => t.at(-1)))] : [0, 1];
const slack = (whole[1] - whole[0]) / 200;
const timeAxis = () => ({ range: [whole[0] - slack, whole[1] + slack], title: { text: "t [s]", standoff: 2 } });
const drawn = [];

for (const pane of data.panes) {
  const style = ({ run, role }) => ({
    color: data.names.length === 1 && DASHES[role] && role !== "estimate" ? "#1b2530" : COLOURS[run], dash: DASHES[role], width: 1.3,
  });
  const traces = pane.curves.map((curve) => ({
    x: curve.t, y: unpack(curve.values), mode: "lines", line: style(curve),
    hovertemplate: "%{x:.9g} s, %{y:.6g}<extra></extra>",
  }));
  // A line cannot show a sample whose neighbours were both lost.
  for (const { x, y, line } of [...traces]) {
    const alone = [...y.keys()].filter((i) => isFinite(y[i]) && !isFinite(y[i - 1]) && !isFinite(y[i + 1]));
    const marker = { color: line.color, size: 3 };
    if (alone.length) traces.push({ x: alone.map((i) => x[i]), y: alone.map((i) => y[i]), mode: "markers", marker });
  }
  const legend = pane.curves.map((c) => [`${data.names[c.run]} ${ROLES[c.role] ?? ""}`.trim(), style(c)]);
  const level = traces.every(({ y }) => y.every((value) => value === traces[0].y[0]));
  const yaxis = pane.group === "time" ? { type: "log", dtick: 1 } : { rangemode: level ? "tozero" : "normal" };
  drawn.push(chart("signals", titled(pane), legend.filter(([text]) => text), traces, 170, timeAxis(), yaxis).then(link));
}

const marks = data.marks.flatMap((kinds, run) => Object.entries(kinds).map(([kind, packed]) => {
  const x = unpack(packed);
  return {
    x, y: Array(x.length).fill(`${data.names[run]} ${kind}`), mode: "markers", hovertemplate: "%{x:.9g} s<extra></extra>",
    marker: { symbol: "line-ns-open", size: 11, color: COLOURS[run] },
  };
}));
if (marks.length) {
  const yaxis = { type: "category", fixedrange: true, dtick: 1 };
  drawn.push(chart("signals", "Marked ticks", [], marks, 50 + 20 * marks.length, timeAxis(), yaxis).then(link));
}

for (const profile of data.profiles) {
  const values = unpack(profile.values);
  const rows = profile.z.map((_, i) => values.subarray(i * profile.t.length, (i + 1) * profile.t.length));
  const map = {
    type: "heatmap", x: profile.t, y: profile.z, z: rows, zmid: 0,
    colorscale: [[0, "#0b4f8a"], [0.5, "#f7f7f7"], [1, "#b3400a"]],
    colorbar: { thickness: 10, outlinewidth: 0, exponentformat: "e" },
    hovertemplate: "%{x:.6g} s, z = %{y:.4g}: %{z:.4g}<extra></extra>",
  };
  const title = `${data.names[profile.run]} ${titled(profile)}`.trim();
  drawn.push(chart("profiles", title, [], [map], 220, timeAxis(), { title: { text: "z" } }).then(link));
}

for (const { name, series } of data.histograms) {
  const traces = series.map(({ run, us, counts }) => ({
    type: "bar", x: us.map(Math.log10), y: counts, width: 0.1, customdata: us, opacity: series.length > 1 ? 0.6 : 1,
    marker: { color: COLOURS[run] }, hovertemplate: "%{y} ticks near %{customdata:.2g} µs<extra></extra>",
  }));
  const line = { color: "#c62828", dash: "dash", width: 1.3 };
  const shapes = data.ticks_us.map(Math.log10).map((x) => ({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line }));
  const tickvals = [-2, -1, 0, 1, 2, 3, 4, 5, 6, 7];
  const xaxis = { tickvals, ticktext: tickvals.map((k) => String(Number(`1e${k}`))), title: { text: "µs", standoff: 2 } };
  const most = Math.max(...series.flatMap(({ counts }) => counts));
  const yaxis = { type: "log", dtick: 1, range: [-0.3, Math.log10(most) + 0.3], title: { text: "ticks" } };
  drawn.push(chart("histograms", name, [["one tick", line]], traces, 220, xaxis, yaxis, { shapes, barmode: "overlay" }));
}

Promise.all(drawn).then(() => { document.body.dataset.drawn = drawn.length; });
