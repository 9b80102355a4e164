// The plots. A user's names go into the page as text, and never to plotly, which would read them as markup.

const COLOURS = ["#4fb3ff", "#ffa64d", "#5fd6a0", "#d98cff", "#ff7a93", "#e8dc6a", "#6fe0e8", "#b0a2ff"];
const REFERENCE = "#dfe5ec";
const ROLES = { y: "y ", u: "u ", r: "reference " };
const AXIS = { gridcolor: "#232b36", zerolinecolor: "#414c5c", linecolor: "#29313c", mirror: true };
const CONFIG = { displayModeBar: false, showTips: false };

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function figure(value, digits = 4) {
  if (value === null) return "–";
  const size = Math.abs(value);
  const ordinary = size === 0 || (size >= 1e-3 && size < 10 ** digits);
  return (ordinary ? value.toPrecision(digits) : value.toExponential(digits - 2)).replaceAll("-", "−");
}

// Plots that are held or stale are not redrawn, and must still fit.
const fitter = new ResizeObserver((changes) => changes.forEach(({ target }) => {
  if (target.data) Plotly.relayout(target, { width: target.clientWidth, height: target.clientHeight });
}));

function plot(target, data, xaxis, yaxis = {}, more = {}) {
  if (!target.data) fitter.observe(target);
  Plotly.react(target, data, {
    width: target.clientWidth, height: target.clientHeight,
    margin: { l: 56, r: 18, t: 3, b: 20 },
    paper_bgcolor: "#151b23", plot_bgcolor: "#0d1117", showlegend: false,
    font: { color: "#8f9baa", size: 11, family: "system-ui, sans-serif" },
    xaxis: { ...AXIS, zeroline: false, ...xaxis },
    yaxis: { ...AXIS, nticks: 6, exponentformat: "e", ...yaxis },
    ...more,
  }, CONFIG);
}

// The charts of `stack`, each a legend over a plot; or `excuse`, if there are none.
function charts(stack, count, excuse) {
  if (stack.dataset.made !== `${count} ${excuse}`) {
    stack.dataset.made = `${count} ${excuse}`;
    stack.querySelectorAll(".plot").forEach((old) => {
      fitter.unobserve(old);
      Plotly.purge(old);
    });
    const chart = () => element("div", { className: "chart" },
      element("div", { className: "legend" }), element("div", { className: "plot" }));
    stack.replaceChildren(...Array.from({ length: count }, chart));
    if (!count) stack.append(element("p", { className: "empty" }, excuse));
  }
  return [...stack.querySelectorAll(".chart")];
}

function lineStyle(curve) {
  const own = COLOURS[(curve.index + (curve.group === "u" ? 2 : 0)) % COLOURS.length];
  const colour = curve.group === "r" && curve.index === 0 ? REFERENCE : own;
  return { color: colour, width: 1.5, dash: curve.group === "r" ? "dash" : "solid" };
}

function legendEntry(curve) {
  const { color, dash } = lineStyle(curve);
  const plainName = curve.name === `${curve.group}${curve.index + 1}`;
  const swatch = element("i");
  Object.assign(swatch.style, { color, borderTopStyle: dash === "dash" ? "dashed" : "solid" });
  return element("span", {}, swatch,
    element("span", { className: "unit" }, plainName ? "" : ROLES[curve.group] ?? ""),
    curve.name, element("b", {}, "now" in curve ? figure(curve.now) : ""),
    element("span", { className: "unit" }, curve.unit));
}

export function drawCurves(stack, { x, range, panes }, excuse, { shapes = [], yaxis = {} }) {
  const made = charts(stack, panes.length, excuse);
  made.forEach((chart, i) => chart.firstChild.replaceChildren(...panes[i].map(legendEntry)));
  made.forEach((chart, i) => {
    const data = panes[i].map((curve) => ({
      x: curve.x ?? x, y: curve.values, mode: "lines", line: lineStyle(curve),
      hovertemplate: "%{x:.6g}, %{y:.5g}<extra></extra>",
    }));
    // Around a constant, plotly would zoom in until the labels no longer fit.
    const level = new Set(panes[i].flatMap((curve) => curve.values)).size === 1;
    plot(chart.lastChild, data, { range: [...range] }, { rangemode: level ? "tozero" : "normal", ...yaxis }, { shapes });
  });
}

// The segments of a network lie side by side, in the file's order, since each has a z of its own.
// Their variables are named SEGMENT.VARIABLE, and those of one name share a colour and an entry in the legend.
export function drawProfiles(stack, profile, excuse) {
  const yaxis = { rangemode: "tozero" }; // or the least ripple would fill the plot
  const parts = ({ name }) => name.match(/^([\p{L}\p{N}_]+)\.(.+)$/u)?.slice(1); // so it holds no markup
  const curves = profile.panes.flat().sort((a, b) => a.index - b.index);
  const segments = [...new Set(curves.map((curve) => parts(curve)?.[0]))];
  if (segments.length < 2 || segments.includes(undefined)) return drawCurves(stack, profile, excuse, { yaxis });

  const variables = [...new Set(curves.map((curve) => parts(curve)[1]))];
  const plain = (curve) => ({ ...curve, name: parts(curve)[1], index: variables.indexOf(parts(curve)[1]) });
  const stride = Math.ceil(segments.length * (7 * Math.max(...segments.map((name) => name.length)) + 8)
    / Math.max(stack.clientWidth - 74, 50)); // room for labels
  const named = [...segments.keys()].filter((k) => k % stride === 0);
  const xaxis = {
    range: [0, segments.length], showgrid: false, tickangle: 0,
    tickvals: named.map((k) => k + 0.5), ticktext: named.map((k) => segments[k]),
    minor: { tick0: 0, dtick: 1, showgrid: true, gridcolor: "#414c5c" },
  };
  charts(stack, profile.panes.length, excuse).forEach((chart, i) => {
    const entries = new Map(profile.panes[i].map(plain).map((curve) => [curve.name, curve]));
    chart.firstChild.replaceChildren(...[...entries.values()].map(legendEntry));
    const data = profile.panes[i].map((curve) => {
      const z = curve.x ?? profile.x;
      const [segment] = parts(curve);
      return {
        x: z.map((at) => segments.indexOf(segment) + at / Math.max(...z)), y: curve.values, customdata: z,
        mode: "lines", line: lineStyle(plain(curve)),
        hovertemplate: `${segment}, z = %{customdata:.4g}: %{y:.5g}<extra></extra>`,
      };
    });
    plot(chart.lastChild, data, xaxis, yaxis);
  });
}

export function drawHistogram(stack, histogram, excuse) {
  const [chart] = charts(stack, histogram ? 1 : 0, excuse);
  if (!chart) return;
  const { decades, counts, width, period, least } = histogram;
  const first = Math.floor(decades[0]);
  const last = Math.ceil(Math.max(decades.at(-1), period + 0.2));
  const stride = Math.ceil(((last - first) * 55) / Math.max(stack.clientWidth - 64, 55)); // room for labels
  const powers = Array.from({ length: Math.floor((last - first) / stride) + 1 }, (_, i) => first + i * stride);
  const label = (power) => (power === least ? "≤" : "") + duration(10 ** power);
  const top = Math.log10(Math.max(...counts, 10)) + 0.3;
  const bars = {
    type: "bar", x: decades, y: counts, width: width * 0.85, hovertemplate: "%{y} ticks<extra></extra>",
    marker: { color: decades.map((decade) => (decade > period ? "#f0b840" : COLOURS[0])), line: { width: 0 } },
  };
  const tick = { type: "line", x0: period, x1: period, yref: "paper", y0: 0, y1: 1 };
  plot(chart.lastChild, [bars],
    { range: [first, last], tickvals: powers, ticktext: powers.map(label), tickangle: 0 },
    { type: "log", range: [-0.3, top], dtick: 1, exponentformat: "SI" },
    {
      margin: { l: 40, r: 24, t: 3, b: 20 },
      shapes: [{ ...tick, line: { color: "#f0b840", width: 1, dash: "dot" } }],
      annotations: [{ x: period, yref: "paper", y: 1, xanchor: "right", text: "one tick", showarrow: false }],
    });
}

export function duration(seconds) {
  const [scale, unit] = [[1, "s"], [1e-3, "ms"], [1e-6, "µs"]].find(([s]) => seconds > 0.99 * s) ?? [1e-9, "ns"];
  return `${Number((seconds / scale).toPrecision(3))} ${unit}`;
}
