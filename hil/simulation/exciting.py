"""What an excited run or simulation needs: a signal that suits the plant, and a loop with no feedback."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from runtime.compensator import Compensator
from runtime.log.excitation import MOST_TICKS, Excitation, Signal

if TYPE_CHECKING:
    from offline_design.plantfile.spec import Spec

_CYCLES = 8  # in a round trip, at the top of the band
_ROUND_TRIPS = 40


def suited_duration(spec: "Spec", excitation: Excitation | None = None) -> float:
    """The period of `excitation` if it has one. Otherwise forty round trips, or more for a slow ODE."""
    if excitation and excitation.period_s:
        return excitation.period_s
    plant = spec.plant
    rates = np.abs(np.linalg.eigvals(plant.boundary.F)) * plant.round_trip
    trips = np.clip(8 / rates[rates > 1e-7].min(initial=np.inf), _ROUND_TRIPS, 10 * _ROUND_TRIPS)
    return float(f"{max(trips * plant.round_trip, 200 / spec.loop.rate_hz):.2g}")


def suited(
    excitation: Excitation, spec: "Spec | None", compensator: Compensator, duration: float, open_loop: bool
) -> Excitation:
    """`excitation` with all that it leaves open taken from the plant's time scales, or else the loop's."""
    c = compensator
    high_hz = excitation.high_hz or min(_CYCLES / spec.plant.round_trip if spec else math.inf, c.rate_hz / 10)
    natural = suited_duration(spec) if spec else 10_000 / c.rate_hz
    period_s = min(max(min(natural, duration), 8 / high_hz), (MOST_TICKS // c.n_u - 1) / c.rate_hz)
    result = replace(excitation, high_hz=high_hz, period_s=excitation.period_s or period_s)
    Signal(result, c.rate_hz, c.n_u)  # to refuse it before anything starts
    u_safe = c.checked_limits.u_safe
    return replace(result, offset=np.add(result.offset, u_safe)) if open_loop else result


def without_feedback(spec: "Spec | None", like: Compensator | None) -> Compensator:
    """A compensator that demands nothing, with the rate, the limits and the plant of `like` or of `spec`."""
    if like:
        shape, latency = (like.n_u, like.n_y), like.latency_ticks
        keys = {key: getattr(like, key) for key in ("name", "rate_hz", "limits", "plant_text", "tables")}
        keys |= {"signals": like.signals | {"r": []}, "plant_model": like.plant_model}
    else:
        assert spec
        shape, latency = (spec.plant.n_u, spec.plant.n_y), spec.loop.latency_ticks
        keys = spec.identity | {"rate_hz": spec.loop.rate_hz, "limits": spec.loop.limits}
    return Compensator.from_arrays([], [], [], np.zeros(shape), latency_ticks=latency, **keys)


def judged_without_feedback(spec: "Spec | None", like: Compensator | None) -> Compensator:
    """The same with the plant's own verdict, so that only a stable plant is driven in open loop."""
    if spec is None:
        return without_feedback(spec, like)
    from offline_design.analysis.open_loop import idle_verdict

    verdict = idle_verdict(spec).verdict
    reason = f"The loop is open, and the plant by itself is {'' if verdict == 'stable' else 'not '}stable."
    notes = {"operating_point": spec.operating_point} if spec.operating_point else {}
    return without_feedback(spec, like).copy(verdict={"verdict": verdict, "reason": reason}, notes=notes)
