"""The report's tables. Each is a mapping from a row's title to its text, for one log."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from hil.report.digest import MARKS, TIMES, Digest
from runtime.errors import InputError
from runtime.log.reader import LogFile
from runtime.loop.reasons import TRIPS

MOST_EVENTS = 400
MOST_TEXT = 600
MOST_VERDICTS = 6


def text(value: Any) -> str:
    """A value for a cell, cut short if it is long."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list) and not any(isinstance(item, dict) for item in value):
        shown = ", ".join(map(text, value))
    else:
        shown = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return "none" if value is None or not shown else shown[:MOST_TEXT] + "…" * (len(shown) > MOST_TEXT)


def flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    rows: dict[str, str] = {}
    for key, value in values.items():
        rows |= flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": text(value)}
    return rows


def outcome(file: LogFile) -> dict[str, Any]:
    """How the run ended, its trips, and what the analysis had said of its compensators."""
    summary = file.summary
    ended = {"kind": "unknown", "word": "no end on record"}
    ended["sentence"] = "The run was killed, is still going, or went on in another file."
    if summary:
        ended = {"kind": "good" if summary["ok"] else "bad", "word": summary["stop_reason"]}
        ended["sentence"] = text(summary["message"])
    return {"Run": ended, **_trips(file), **_stability(file)}


def _trips(file: LogFile) -> dict[str, dict[str, str]]:
    """A run that stays after a trip can end well, so trips have a bar of their own."""
    summary = file.summary or {}
    trips = [event for event in file.events if event["kind"] == "safe" and event["reason"] in TRIPS]
    count = max(len(trips), summary.get("trips", 0))
    if not count or (count == 1 and summary.get("stop_reason") in TRIPS):
        return {}
    sentence = "None of them is in this file."
    if trips:
        which = "It was" if count == 1 else "The first" + " in this file" * (count > len(trips)) + " was"
        sentence = f"{which} {trips[0]['reason']}, at {trips[0]['t']:g} s: {trips[0]['message']}"
    return {"Trips": {"kind": "bad", "word": str(count), "sentence": text(sentence)}}


def _stability(file: LogFile) -> dict[str, dict[str, str]]:
    """A bar for each compensator that ran; of many, the last and the worst."""
    swaps = [event for event in file.events if event["kind"] == "swap"]
    bars = {"Stability" + " at first" * bool(swaps): _judged(file.header["verdict"])}
    for number, swap in enumerate(swaps, 1):
        verdict = None
        with suppress(InputError):  # the log was cut short before it
            verdict = file.compensator(swap["compensator"]).verdict
        bars[f"Stability after swap {number}, at {swap['t']:g} s"] = _judged(verdict)
    *earlier, last = bars
    worst = sorted(earlier, key=lambda title: ("bad", "unknown", "good").index(bars[title]["kind"]))
    return {title: bar for title, bar in bars.items() if title in (*worst[: MOST_VERDICTS - 1], last)}


def _judged(verdict: Mapping[str, Any] | None) -> dict[str, str]:
    verdict = verdict or {}
    word = text(verdict.get("verdict") or "no verdict")
    sentence = text(verdict.get("reason") or "The compensator was not judged against a plant.")
    kind = {"stable": "good", "unstable": "bad"}.get(word, "unknown")
    return {"kind": kind, "word": word, "sentence": sentence}


def tables(digest: Digest) -> dict[str, dict[str, str]]:
    """All tables, by their headings."""
    header, summary = digest.file.header, digest.file.summary or {}
    counts = {"ticks": len(digest.file), "seconds": len(digest.file) / digest.file.rate_hz}
    figures = {}
    for group in "yu":
        for i, signal in enumerate(header["signals"][group]):
            trace = digest.traces[group, i]
            figures[f"{signal['name']}, peak and rms"] = f"{trace.peak:.4g}, {trace.rms:.4g} {signal['unit']}"
    timing = {
        f"{title}, {' / '.join(times)}": " / ".join(f"{value:.4g}" for value in times.values()) + " µs"
        for name, title in TIMES.items()
        if (times := digest.timing(name))
    }
    if timing and not summary:
        timing["taken from"] = "this file's ticks, without the samples that came too late for them"
    elif timing and summary["ticks"] > len(digest.file):
        timing["taken from"] = "the whole run, of which this file is a part"
    granted = {
        name: f"{text(grant['granted'])}: {grant['detail']}"
        for name, grant in summary.get("realtime", {}).items()
    }
    return {
        "Ticks": flat(counts | {name: digest.counts[name] for name in MARKS}),
        "Signals": figures | flat({key: summary[key] for key in ("plant_norm", "link") if key in summary}),
        "Timing": timing | granted,
        "Settings": flat({key: header[key] for key in ("rate_hz", "latency_ticks")} | header["settings"]),
        "Machine": flat({"started": header["started"]} | header["machine"]),
    }


def events(file: LogFile) -> list[tuple[str, str, str]]:
    """The time, the kind and the details of each event; of very many, the first and the last."""
    rows = []
    for event in file.events:
        details = {key: value for key, value in event.items() if key not in ("t", "tick", "kind", "time_ns")}
        said = event.get("message") or "; ".join(f"{key}: {value}" for key, value in flat(details).items())
        rows.append((f"{event['t']:.9g}", text(event["kind"]), said and text(said)))
    if len(rows) > MOST_EVENTS:
        half = MOST_EVENTS // 2
        rows[half:-half] = [("…", "", f"{len(rows) - MOST_EVENTS} more; `pdeloop export` has them all.")]
    return rows
