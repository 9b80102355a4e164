"""The report's line on whether the run's y and u fit the plant that the design was made for."""

from typing import TYPE_CHECKING

import numpy as np

from hil.targets import Target
from runtime.errors import InputError
from runtime.log.reader import LogFile

if TYPE_CHECKING:
    from offline_design.identification.drift import Cause, Drift

MOST_STRETCHES = 8
_GOOD_FIT = 75  # percent
_FEWEST_MEMORIES, _MEMORIES = 5, 12  # in a stretch; a memory is the sum of the transit times
_FEWEST_TICKS, _MOST_TICKS = 400, 200_000


def drift(file: LogFile) -> dict[str, dict[str, str]]:
    """An entry like those of `tables.outcome`, or none if the log's compensator carries no wave plant."""
    try:
        target = Target(file.compensator())
        if not target.has_spec:
            return {}
        spec = target.spec
        from hil.logs.records import of_log
        from offline_design.identification.drift import Drift, find_drift
    except (InputError, ImportError):  # the log was cut short, or a lab PC cannot read a plant file
        return {}
    memory = float(spec.plant.transit_times.sum()) * file.rate_hz
    wanted = int(min(max(_MEMORIES * memory, _FEWEST_TICKS), _MOST_TICKS))
    count = min(max(len(file) // wanted, 1), MOST_STRETCHES)
    ticks = min(len(file) // count, 2 * wanted, _MOST_TICKS)
    if ticks < max(_FEWEST_MEMORIES * memory, 1):
        return {"Model": _said(Drift("unknown"))}
    starts = np.linspace(0, len(file) - ticks, count).astype(int).tolist()
    return {"Model": _said(find_drift(spec, [of_log(file.read(at, at + ticks)) for at in starts]))}


def _said(found: "Drift") -> dict[str, str]:
    if found.state == "unknown":
        sentence = "The run is too short or too quiet to hold against the design's plant; --excite helps."
        return {"kind": "unknown", "word": "not checked", "sentence": sentence}
    if found.state == "fits" and found.fit_percent < _GOOD_FIT:
        sentence = (
            f"The design's plant fits y and u to only {max(found.fit_percent, 0):.0f} %, "
            "but the error is not clearly above the noise; --excite helps."
        )
        return {"kind": "unknown", "word": "unclear", "sentence": sentence}
    if found.state == "fits":
        percent = min(found.fit_percent, 99)
        sentence = f"Wherever y moves, the design's plant fits y and u to {percent:.0f} % or better."
        return {"kind": "good", "word": "fits", "sentence": sentence}
    opening = (
        f"y and u do not fit the design's plant from the stretch that begins at {found.since_s:.4g} s; "
        f"the fit falls to {max(found.fit_percent, 0):.0f} %."
    )
    why = " Or else ".join(map(_explanation, found.causes)) or (
        "No one uncertain parameter explains it, nor the wave speed, the gain or a delay; "
        "a disturbance or a faulty sensor may."
    )
    if found.is_one_tone:
        why = "u is nearly one tone, which tells no cause from another; use --excite and `pdeloop identify`."
    return {"kind": "bad", "word": "does not fit", "sentence": f"{opening} {why}"}


def _explanation(cause: "Cause") -> str:
    sentence = (
        f"{cause.name} = {cause.value:.4g} instead of {cause.nominal:.4g} would explain it, "
        f"with a fit of {cause.fit_percent:.0f} %"
    )
    if cause.allowed is None:
        return f"{sentence}."
    low, high = cause.allowed
    return f"{sentence}; that is {'within' if low <= cause.value <= high else 'outside'} the design's range."
