"""What the page shows of a snapshot. Its curves stay arrays, for the server to encode."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from hil.scope.feed import Feed, Snapshot
from hil.targets import z_scales
from runtime.display.thinning import extremes
from runtime.loop.handle import history_ticks

BINS = 600
BARS_PER_DECADE = 8
LEAST_DECADE = -7  # of seconds; less than that is the noise of reading the clock
USUAL_SPAN_S = 20
USUAL_SPAN_TICKS = 20_000

Curve = dict[str, Any]

_SENTENCES = {
    "live": "",
    "ended": "The loop has ended. The scope follows the next run at its socket.",
    "stale": "The data are stale: no new tick for {age:.0f} s. The loop's process may be suspended.",
    "gone": "The loop is gone, and did not say why; it was {state} when last heard, {age:.0f} s ago. "
    "Without commands, the plant side's watchdog applies u_safe.",
}


def frame(feed: Feed, span_s: float | None = None) -> dict[str, Any]:
    """The feed's condition and, once it has heard of a loop, all else; the signals cover `span_s`."""
    if (now := feed.snapshot) is None:
        return {"condition": "waiting", "sentence": f"Waiting for a loop: {feed.trouble}."}
    status, c, condition = dict(now.status), now.compensator, now.condition
    spans = _spans(c.rate_hz, now.records.itemsize)
    span_s = span_s or max(
        [spans[2], *(s for s in spans if s <= min(USUAL_SPAN_S, USUAL_SPAN_TICKS / c.rate_hz))]
    )
    span_s = min(span_s, spans[-1])
    kind = c.realisation.replace("_", " ")
    return {
        "condition": condition,
        "sentence": _SENTENCES[condition].format(age=now.age_s, state=status["state"]),
        "about": f"{c.rate_hz:g} Hz, {status['clock']} clock; {kind}, {c.n_states} states",
        "operating_point": _operating_point(now),
        "histogram": _histogram(status.pop("wakeup_buckets"), c.rate_hz),
        "status": status,
        "spans": spans,
        "span": span_s,
        "settled": now.settled,
        "xi": [_named(now, "xi", i) | {"now": value} for i, value in enumerate(now.estimate[2])],
        "signals": _signals(now, span_s),
        "profile": _profile(now),
    }


def _operating_point(now: Snapshot) -> list[Curve]:
    """The absolute value from which each y and u deviates, if the plant has an operating point."""
    point = now.compensator.notes.get("operating_point") or {}
    return [
        signal | {"now": point[group][signal["name"]]}
        for group in "yu"
        for signal in now.compensator.signals[group]
        if signal["name"] in point.get(group, ())
    ]


def _spans(rate_hz: float, record_bytes: int) -> list[float]:
    """Round times, from 50 ticks to as many as are kept."""
    least, most = 50 / rate_hz, history_ticks(rate_hz, record_bytes) / rate_hz
    powers = range(math.floor(math.log10(least)), math.ceil(math.log10(most)) + 1)
    return [span for p in powers for first in (1, 2, 5) if least <= (span := float(f"{first}e{p}")) <= most]


def _signals(now: Snapshot, span_s: float) -> dict[str, Any]:
    c, ticks = now.compensator, max(round(span_s * now.compensator.rate_hz), 1)
    records, width = now.records[-ticks:], math.ceil(ticks / BINS)
    measured = [signal["name"] for signal in c.signals["y"]]
    curves = []
    for group, field in (("y", "y"), ("r", "reference"), ("u", "u")):
        for i, values in enumerate(records[field].T):
            curve = _named(now, group, i) | {"now": values[-1] if len(values) else None}
            kept = extremes(values, width, int(records["tick"][0]) if len(records) else 0)
            curve |= {"x": records["tick"][kept] / c.rate_hz, "values": values[kept]}
            # A reference goes with y if it is one of y, or if nothing tells them apart.
            with_y = group == "r" and (curve["name"] in measured or curve["name"] == f"r{i + 1}")
            curves.append((("y" if with_y else group, curve["unit"]), curve))
    end = max(float(records["tick"][-1]) / c.rate_hz if len(records) else 0, span_s)
    return {"range": [end - span_s, end], "panes": _panes(curves)}


def _profile(now: Snapshot) -> dict[str, Any]:
    z, w, _ = now.estimate
    curves = [_named(now, "w", i) | {"values": values} for i, values in enumerate(w.T) if len(z)]
    scales = z_scales(now.compensator) if curves else ()
    for curve, scale in zip(curves, scales, strict=False):
        curve["x"] = (z * scale).tolist()
    span = [z.min(), z.max() * max(scales, default=1)] if len(z) else []
    return {"x": z.tolist(), "range": span, "panes": _panes((curve["unit"], curve) for curve in curves)}


def _named(now: Snapshot, group: str, index: int) -> Curve:
    signals = now.compensator.signals.get(group, [])
    signal = signals[index] if index < len(signals) else {"name": f"{group}{index + 1}", "unit": ""}
    return {**signal, "group": group, "index": index}


def _panes(curves: Iterable[tuple[Any, Curve]]) -> list[list[Curve]]:
    """Curves with the same key share an axis."""
    panes: dict[Any, list[Curve]] = {}
    for key, curve in curves:
        panes.setdefault(key, []).append(curve)
    return list(panes.values())


def _histogram(buckets: list[list[float]], rate_hz: float) -> dict[str, Any] | None:
    """The loop's fine buckets, gathered into bars of equal width over the logarithm of seconds."""
    if not buckets:
        return None
    _, high_us, counts = np.transpose(buckets)
    decades = np.maximum(np.log10(high_us * 1e-6), LEAST_DECADE)
    places, bar = np.unique(np.floor(decades * BARS_PER_DECADE), return_inverse=True)
    return {
        "decades": (places + 0.5) / BARS_PER_DECADE,
        "counts": np.bincount(bar, counts),
        "width": 1 / BARS_PER_DECADE,
        "least": LEAST_DECADE,
        "period": -math.log10(rate_hz),
    }
