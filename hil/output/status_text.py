"""A loop's status in words, and a set point from them. Quick to import."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from runtime.errors import InputError

TIMES = {"wakeup_us": "wake-up", "compute_us": "compute", "round_trip_us": "round trip"}

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_number(text: str) -> float:
    """A number as people type it: a decimal comma and a typographic minus are understood."""
    clean = text.strip().replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if _THOUSANDS.fullmatch(clean):
        raise InputError(f"{text!r}: could have a decimal or a thousands comma; write it without a comma")
    clean = clean.replace(",", ".")
    if not _NUMBER.fullmatch(clean) or not math.isfinite(float(clean)):
        raise InputError(f"{text[:40]!r}: is not a finite number; write a set point like 0.5 or -1e-3")
    return float(clean)


def state_words(side: Mapping[str, Any]) -> str:
    """Such as "safe (watchdog)"."""
    return f"{side['state']} ({side['reason']})" if side["reason"] else str(side["state"])


def status_rows(status: Mapping[str, Any]) -> dict[str, str]:
    """What matters of a status from the control socket, by title."""
    rows = {"plant side": state_words(status["plant_side"]), "ticks": ticks_words(status)}
    for key, group in (("y", "y"), ("u", "u"), ("demand", "u"), ("reference", "r")):
        if status[key] and (key != "demand" or status["state"] != "armed"):
            rows[key] = ", ".join(
                f"{signal['name']} = {value:+.4g} {signal['unit']}".rstrip()
                for signal, value in zip(status["signals"][group], status[key], strict=True)
            )
    if status["swaps"]:
        rows["swaps"] = str(status["swaps"])
    return rows | time_rows(status) | trouble_rows(status)


def describe_status(status: Mapping[str, Any]) -> str:
    """A status from the control socket, for a person."""
    head = f"{status['name']}: {state_words(status)} at t = {status['t']:.1f} s"
    head += f": {status['message']}" if status["message"] else ""
    return table(head + ("" if status["running"] else "; the loop has ended"), status_rows(status))


def table(head: str, rows: Mapping[str, str]) -> str:
    """A line, and rows under it."""
    return "\n".join([head, *(f"  {title:<11} {text}" for title, text in rows.items())])


def ticks_words(counts: Mapping[str, Any]) -> str:
    """The ticks of a status or a summary, and how many were missed."""
    text = f"{counts['ticks']} at {counts['rate_hz']:g} Hz on the {counts['clock']} clock"
    text += f", {counts['missed']} missed"
    if counts["missed"]:
        text += f" (at most {counts['longest_miss']} in a row)"
    return text + (f", {counts['limited']} limited" if counts["limited"] else "")


def time_rows(times: Mapping[str, Any]) -> dict[str, str]:
    """The percentiles of a status or a summary."""
    return {title: _percentiles(times[key]) for key, title in TIMES.items() if key in times}


def out_of_reach_words(inputs: Sequence[str]) -> str:
    return f"out of reach: {', '.join(inputs)} at a limit"


def trouble_rows(status: Mapping[str, Any]) -> dict[str, str]:
    """A set point that is out of reach and bad frames, if there are any, and the log."""
    rows = {}
    if inputs := status.get("out_of_reach"):  # a loop of release 0.1 does not tell
        rows["set point"] = out_of_reach_words(inputs)
    if trouble := [f"{status['link'][key]} {key}" for key in ("damaged", "unsent") if status["link"][key]]:
        rows["frames"] = ", ".join(trouble)
    if log := status["log"]:
        rows["log"] = log["path"] + (f", {log['dropped']} ticks dropped" if log["dropped"] else "")
        rows["log"] += f"; writing failed ({log['error']})" if log["error"] else ""
    return rows


def _percentiles(times: Mapping[str, float]) -> str:
    rounded = (f"{name.replace('p999', 'p99.9')} {float(f'{us:.3g}'):.5g}" for name, us in times.items())
    return ", ".join(rounded) + " us"
