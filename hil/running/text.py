"""A run in words: a few live lines while it goes, and the summary after."""

import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hil.output import status_text
from runtime.control.requests import full_status
from runtime.loop.handle import Loop
from runtime.realtime import scheduling

if TYPE_CHECKING:
    from rich.text import Text

REFRESH_S = 0.25
_STYLES = {"idle": "black on yellow", "armed": "black on green", "safe": "bold white on red"}
_LIVE_ROWS = ("y", "u", "demand", "reference", "set point", "ticks", "wake-up", "frames")


def live_lines(loop: Loop, socket: Path | None = None) -> "Text":
    """The state, the newest signals and the counts."""
    from rich.text import Text

    status = full_status(loop)
    duration = loop.settings.duration
    elapsed = f"{status['t']:.1f}" + (f" of {duration:g}" if loop.settings.ticks(status["rate_hz"]) else "")
    rows = {"reason": f"{status['reason']}: {status['message']}"} if status["reason"] else {}
    every = status_text.status_rows(status)
    rows |= {title: every[title] for title in _LIVE_ROWS if title in every}
    if socket:
        order = "stop" if status["state"] == "armed" else "arm"
        rows["control"] = f"pdeloop control {order} | pdeloop scope | {socket}"
    lines = Text(no_wrap=True, overflow="ellipsis")
    lines.append(f" {status['state'].upper()} ", _STYLES[status["state"]])
    lines.append(f" {_one_line(status['name'])}", "bold").append(f"  {elapsed} s")
    for title, text in rows.items():
        lines.append(f"\n  {title:<11} ", "dim").append(_one_line(text))
    return lines


def watch(loop: Loop, socket: Path | None = None) -> None:
    """Wait for the loop to end. On a terminal, show its status meanwhile."""
    if _in_front():
        from rich.console import Console
        from rich.live import Live

        live = Live(console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False)
        with suppress(OSError), live:  # the terminal may be closed under us
            live.console.show_cursor()  # a killed process could not bring it back
            while not loop.wait(REFRESH_S):
                if _in_front():
                    live.update(live_lines(loop, socket), refresh=True)
    loop.wait()


def describe(summary: Mapping[str, Any]) -> str:
    """The summary of a run, for a person."""
    rows = {"ticks": status_text.ticks_words(summary)}
    if (trip := summary["last_trip"]) and (summary["trips"], trip["reason"]) != (1, summary["stop_reason"]):
        rows["TRIPS"] = (
            f"{summary['trips']}; the last at {trip['t']:g} s, {trip['reason']}: {trip['message']}"
        )
    if failure := summary.get("failure"):
        rows["EMULATOR"] = failure
    if norm := summary.get("plant_norm"):
        rows["plant norm"] = f"peak {norm['peak']:.3g}, final {norm['final']:.3g} (emulated)"
    rows |= status_text.time_rows(summary) | _link_rows(summary)
    if summary.get("realtime"):
        rows["real time"] = scheduling.describe(summary["realtime"])
    if summary["plant_side"]["state"] == "armed":
        rows["plant side"] = "did not confirm the stop; its own watchdog applies u_safe"
    rows |= status_text.trouble_rows(summary)
    if summary.get("plots"):
        rows["plots"] = ", ".join(summary["plots"])
    elif "plots_error" in summary:
        rows["plots"] = f"failed: {summary['plots_error']}"
    return status_text.table(f"{summary['name']}: {summary['stop_reason']}: {summary['message']}", rows)


def _link_rows(summary: Mapping[str, Any]) -> dict[str, str]:
    rows, measured = {}, summary.get("measured") or {}
    if trip_s := measured.get("round_trip_s"):
        rows["link"] = f"round trip up to {trip_s * 1e3:.3g} ms before arming"
        if delay_s := measured["converter_delay_s"]:
            rows["link"] += f"; the converters add {delay_s * 1e3:.3g} ms"
    if (drift := summary.get("clock_drift")) is not None:
        rows["board clock"] = f"{summary['rate_hz'] * (1 + drift):.6g} Hz, a drift of {drift:+.3%}"
    if summary.get("second_reader"):
        rows["PORT"] = summary["second_reader"]
    return rows


def _in_front() -> bool:
    """Whether there is a terminal to draw on: a job in the background must leave it to the shell."""
    try:
        return os.tcgetpgrp(sys.stderr.fileno()) == os.getpgrp()
    except (OSError, ValueError):
        return sys.stderr.isatty()


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
