"""Puts the tables, the curves and the plotting library into one HTML file."""

import base64
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from hil.criteria.trace import signals_in
from hil.output.plotly_js import plotly_js
from hil.report import tables
from hil.report.digest import MARKS, TIMES, Digest
from hil.report.drift import drift
from hil.report.profile import Estimate, estimated_profile
from hil.targets import z_scales
from runtime.display.summary import operating_row
from runtime.errors import InputError
from runtime.files.output import refuse_input, replacing
from runtime.log.columns import SIGNALS
from runtime.log.reader import LogFile

POINTS = 100_000  # of all curves together, which keeps the file under 10 MB
LARGEST = 1e300  # the plotting library overflows beyond this


def write_report(logs: Sequence[str | os.PathLike[str]], output: str | os.PathLike[str]) -> None:
    """Write the report of one log, or the comparison of two, as one HTML file that reads offline.

    Parameters
    ----------
    logs : sequence of str or path
        One or two log files.
    output : str or path
        The file to write, which ends in ``.html``.

    Raises
    ------
    InputError
        If a log cannot be read, or the output cannot be written.
    """
    if isinstance(logs, str | os.PathLike):
        logs = [logs]
    if not 1 <= len(logs) <= 2:
        raise InputError(f"{len(logs)} logs are given; give one to report, or two to compare")
    refuse_input(output, *logs)
    if Path(output).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{output}: is no name for a report; end it in .html")
    files = [LogFile(log) for log in logs]
    pages = jinja2.Environment(loader=jinja2.PackageLoader("hil.report", "page"), autoescape=True)
    with replacing(output) as scratch:
        digests = [Digest(file, POINTS // len(files)) for file in files]
        estimates = [estimated_profile(file) for file in files]
        panes = _panes(digests, estimates)
        html = pages.get_template("report.html").render(
            runs=[_about(digest) for digest in digests],
            tables=_side_by_side([tables.tables(digest) for digest in digests]),
            unseen=[pane["name"] for pane in panes if {c["role"] for c in pane["curves"]} == {"reference"}],
            data={
                "names": ["A", "B"] if len(files) == 2 else [""],
                "panes": panes,
                "marks": [_marks(digest) for digest in digests],
                "histograms": [chart for name in TIMES if (chart := _histogram(digests, name))],
                "profiles": [
                    chart for run, file in enumerate(files) for chart in _profiles(run, file, estimates[run])
                ],
                "ticks_us": [1e6 / file.rate_hz for file in files],
            },
            plotly=plotly_js().decode().replace("</script", "<\\/script"),
        )
        scratch.write_text(html, encoding="utf-8", errors="replace")


def _packed(*pieces: Any) -> str:
    values = np.concatenate([np.zeros(0), *map(np.ravel, pieces)]).clip(-LARGEST, LARGEST)
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def _about(digest: Digest) -> dict[str, Any]:
    file = digest.file
    return {
        "name": tables.text(file.header["name"]),
        "file": Path(file.path).name,
        "outcome": tables.outcome(file) | drift(file),
        "operating_point": operating_row(file.operating_point)["deviations from"],
        "events": tables.events(file),
        "width": digest.width,
    }


def _side_by_side(each: list[dict[str, dict[str, str]]]) -> dict[str, list[tuple[str, list[str]]]]:
    merged = {}
    for heading in each[0]:
        titles = dict.fromkeys(title for run in each for title in run[heading])
        merged[heading] = [(title, [run[heading].get(title, "") for run in each]) for title in titles]
    return merged


def _panes(digests: list[Digest], estimates: list[Estimate]) -> list[dict[str, Any]]:
    """Curves of one name and unit share a pane, across the logs too."""
    panes: dict[tuple[str, str, str], list[dict[str, Any]]] = {}
    for run, digest in enumerate(digests):
        signals = digest.file.header["signals"]
        signals = signals | {"r": signals_in(digest.file)["r"] or signals["r"]}
        for (field, i), trace in digest.traces.items():
            if field in TIMES and not trace.count:
                continue
            group = SIGNALS.get(field, "time")
            signal = {"name": TIMES[field], "unit": "µs"} if field in TIMES else signals[group][i]
            group = "y" if group == "r" and signal in signals["y"] else group
            curve = {"run": run, "role": field, "t": _packed(*trace.t), "values": _packed(*trace.values)}
            panes.setdefault((group, signal["name"], signal["unit"]), []).append(curve)
        for signal, values in zip(signals["r"], estimates[run].outputs.T, strict=False):
            if signal not in signals["y"]:
                t = _packed(estimates[run].t)
                curve = {"run": run, "role": "estimate", "t": t, "values": _packed(values)}
                panes["r", signal["name"], signal["unit"]].append(curve)
        emulated = digest.file.emulated()
        for signal in signals["r"]:
            if signal not in signals["y"] and (true := emulated.get(signal["name"])):
                curve = {
                    "run": run,
                    "role": "emulated",
                    **{key: _packed(true[key]) for key in ("t", "values")},
                }
                panes["r", signal["name"], signal["unit"]].append(curve)
    ordered = sorted(panes, key=lambda key: ("y", "r", "u", "time").index(key[0]))
    return [{"group": key[0], "name": key[1], "unit": key[2], "curves": panes[key]} for key in ordered]


def _marks(digest: Digest) -> dict[str, str]:
    return {name: _packed(*digest.marks[name]) for name in MARKS if digest.counts[name]}


def _histogram(digests: list[Digest], name: str) -> dict[str, Any] | None:
    bars = [(run, *digest.bars(name)) for run, digest in enumerate(digests)]
    series = [
        {"run": run, "us": us.tolist(), "counts": counts.tolist()} for run, us, counts in bars if len(us)
    ]
    return {"name": TIMES[name], "series": series} if series else None


def _profiles(run: int, file: LogFile, estimate: Estimate) -> list[dict[str, Any]]:
    t, z, w, _ = estimate
    named = file.header["signals"].get("w") or [{"name": f"w{i + 1}", "unit": ""} for i in range(w.shape[2])]
    scales = (z_scales(file.compensator()) if w.size else ()) or [1.0] * len(named)
    return [
        {"run": run, **signal, "t": t.tolist(), "z": (z * scale).tolist(), "values": _packed(values)}
        for signal, values, scale in zip(named, w.T, scales, strict=False)
    ]
