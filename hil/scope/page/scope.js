// Asks the scope's server for frames, shows them, and sends the operator's commands.

import { drawCurves, drawHistogram, drawProfiles, duration, element, figure } from "./charts.js";

const FRAME_MS = 200;
const PATIENCE_MS = 3000;
const ASKED_FOR = ["disarmed", "stopped", "done", "interrupted", "terminated", "terminal_closed"];
const NO_SERVER = "The scope's server does not answer";
const $ = (id) => document.getElementById(id);

let run = null; // the run on show, to which alone a command may go

async function ask(path, order, patience = PATIENCE_MS) {
  const response = await fetch(path, {
    headers: { Authorization: `Bearer ${location.hash.slice(1)}` },
    signal: AbortSignal.timeout(patience),
    ...(order && { method: "POST", body: JSON.stringify({ run, ...order }) }),
  }).catch(() => { throw new Error(NO_SERVER); });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error[0].toUpperCase() + answer.error.slice(1));
  return answer;
}

function say(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
  $(id).hidden = !text && ["banner", "refusal"].includes(id);
}

async function command(path, order = {}) {
  try {
    say("refusal", "");
    const status = await ask(path, order, 5 * PATIENCE_MS);
    if (path !== "set" && status.plant_side.state === "armed") {
      say("refusal", "The plant side has not confirmed the safe state; its own watchdog applies u_safe.");
    }
  } catch (error) {
    say("refusal", `${path === "set" ? "The set point" : `The order to ${path}`} failed. ${error.message}.`);
  }
}

function fill(id, rows) {
  const cell = (value) => element("td", { className: value.alarm ? "alarm" : "" }, value.text ?? value);
  $(id).replaceChildren(
    ...rows.map(([title, ...values]) => element("tr", {}, element("th", {}, title), ...values.map(cell))));
}

const valueRow = ({ name, unit, now }) => [name, `${figure(now)} ${unit}`];
const words = (name) => name.replaceAll("_", " ");
const stateWords = ({ state, reason }) => (reason ? `${state} (${words(reason)})` : state);

function showCondition(condition, sentence, status) {
  const known = condition === "live" || condition === "ended";
  const tripped = known && status.reason && !ASKED_FOR.includes(status.reason);
  document.body.dataset.condition = condition;
  say("banner", sentence);
  say("state", known ? status.state : condition === "waiting" ? "waiting" : "unknown");
  $("state").className = tripped ? "tripped" : known ? status.state : "";
  say("reason", known && status.reason ? `${status.reason}: ${status.message}` : "");
  document.title = `${$("state").textContent} · ${$("name").textContent}`;
  // A stop is worth trying whenever the loop may still be there.
  $("stop").disabled = !run || condition === "ended" || condition === "gone";
  $("disarm").disabled = $("stop").disabled || (known && status.state !== "armed");
  $("set").disabled = $("schedule").disabled = condition !== "live";
}

function showStatus({ status, about, xi, operating_point: point }) {
  const count = (number, bad = true) => ({ text: number.toLocaleString("en"), alarm: bad && number > 0 });
  const times = Object.entries({ wakeup_us: "wake-up", compute_us: "compute", round_trip_us: "round trip" })
    .filter(([key]) => key in status)
    .map(([key, title]) => [title, ...["p50", "p99", "max"].map((p) => `${Number(status[key][p].toPrecision(3))}`)]);
  say("name", status.name);
  say("about", about);
  say("clock", `${status.t.toFixed(1)} s`);
  $("disarm").hidden = !status.stay;
  fill("counters", [
    ["plant side", stateWords(status.plant_side)],
    ["ticks", count(status.ticks, false)],
    ["missed", count(status.missed)],
    ["most missed in a row", count(status.longest_miss)],
    ["u at a limit", count(status.limited)],
    ...(status.out_of_reach?.length ? [["set point", { text: "out of reach", alarm: true }]] : []),
    ["trips", count(status.trips)],
    ["frames received", count(status.link.frames, false)],
    ...["damaged", "stale", "unsent"].map((key) => [`frames ${key}`, count(status.link[key])]),
    ...(status.log ? [["log", logWords(status.log)]] : []),
  ]);
  $("timing").hidden = !times.length;
  fill("times", [["", "p50", "p99", "max"], ...times]);
  $("lumped").hidden = !xi.length;
  fill("xi", xi.map(valueRow));
  $("operating").hidden = !point.length;
  fill("point", point.map(valueRow));
  say("signals-note", `against time, s${point.length ? "; all are deviations from the operating point" : ""}`);
  say("reference-note", point.length ? "as a deviation" : "");
  fill("events", status.events.map((event) => [`${event.t.toFixed(2)} s`, eventWords(event)]).reverse());
}

function logWords({ error, dropped }) {
  return { text: error ? "failed" : dropped ? `${dropped} dropped` : "recording", alarm: error || dropped };
}

function eventWords({ kind, reason, values, scheduled }) {
  if (kind !== "set_point") return stateWords({ state: kind, reason });
  return scheduled ? "back to the schedule" : `set point ${values.join(", ")}`;
}

function attach({ status, spans, span }) {
  run = status.run;
  say("refusal", "");
  $("span").replaceChildren(...spans.map((each) => new Option(duration(each), each, false, each === span)));
  $("reference").hidden = !status.signals.r.length;
  $("fields").replaceChildren(...status.signals.r.map(({ name, unit }, i) => element("label", {},
    element("span", {}, name),
    element("input", { value: status.reference?.[i] ?? 0, required: true, autocomplete: "off" }), unit)));
}

function draw(frame) {
  const marks = frame.status.events.filter(({ t }) => t >= frame.signals.range[0]).map(({ t }) => ({
    type: "line", x0: t, x1: t, yref: "paper", y0: 0, y1: 1, line: { color: "#5b6878", width: 1, dash: "dot" },
  }));
  drawCurves($("strips"), frame.signals, "", { shapes: marks });
  drawProfiles($("profiles"), frame.profile, "This controller has no model of the plant.");
  say("estimate-note", frame.settled ? "along z" : "along z; still settling, since the scope joined in mid-run");
  const lockstep = frame.status.clock === "lockstep";
  drawHistogram($("histogram"), frame.histogram, lockstep ? "The lockstep clock has no jitter." : "No tick yet.");
  say("jitter-note", frame.histogram ? "ticks by lateness, whole run" : "");
}

const held = () => $("hold").getAttribute("aria-pressed") === "true";

async function refresh() {
  try {
    const frame = await ask(`frame?span=${$("span").value}`);
    if (frame.status) {
      if (frame.status.run !== run) attach(frame);
      showStatus(frame);
    }
    showCondition(frame.condition, frame.sentence, frame.status);
    if (frame.status && !held()) draw(frame);
  } catch (error) {
    showCondition("cut", `${error.message}. Nothing here is current, and the loop may still be running.`);
  }
  setTimeout(refresh, FRAME_MS);
}

$("stop").onclick = () => command("stop");
$("disarm").onclick = () => command("disarm");
$("schedule").onclick = () => command("set", { values: null });
$("refusal").onclick = () => say("refusal", "");
$("hold").onclick = () => $("hold").setAttribute("aria-pressed", !held());
$("set-point").onsubmit = (event) => {
  event.preventDefault();
  command("set", { values: [...$("fields").querySelectorAll("input")].map((input) => input.value) });
};
refresh();
