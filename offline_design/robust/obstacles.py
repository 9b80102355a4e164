"""Why no controller was found for a plant."""

import numpy as np

from offline_design.analysis import Judge
from offline_design.analysis.counting.poles import open_loop_poles
from offline_design.plantfile.spec import Spec
from offline_design.rounding import pole_list

_HIDDEN = 1e-4  # of a pole's expected effect on the response, below which y or u does not reach it


def obstacle(spec: Spec, judge: Judge) -> str:
    """The likeliest cause and what to do about it, as a refusal."""
    assert judge.plants
    if not judge.fast_decay > 0:
        return (
            "plant: its waves do not decay at high frequency (the reflection gain is "
            f"{judge.reflection_gain:.3g}), "
            "so no sampled controller can stabilise it at any rate; "
            "give the model the friction that the rig has, "
            "or let an end absorb some of each wave"
        )
    plant = judge.plants.sampled(judge.plants.member(judge.plants.nominal), 1 / spec.loop.rate_hz)
    poles = open_loop_poles(plant)[1]
    for pole in poles[poles.imag >= 0]:
        near, nearer = np.abs(spec.plant.frequency_response(pole + np.array([1e-2, 1e-6]) / plant.slow_time))
        if not (_HIDDEN * nearer > 1e-3 * near).any():
            return (
                f"plant: its mode at s = {pole_list(np.array([pole]), 1)[0]} does not decay, "
                "and either u cannot "
                "move it or y does not show it, so no controller can; "
                "add a sensor or an input that reaches it, "
                "or give it damping"
            )
    worst = pole_list(poles, 1)[0] if len(poles) else "0"
    if len(poles) and np.abs(poles).max() * plant.period * (spec.loop.latency_ticks + 1) > 0.3:
        return f"loop.rate_hz: none was found, as the mode at s = {worst} is quick for this rate; raise it"
    kind = {"pi": "PI", "pid": "PID"}.get(spec.design.method)
    if kind:
        return f'design.method: no {kind} was found that holds the mode at s = {worst}; try method = "robust"'
    return (
        f"plant: no controller of up to {spec.design.order or 12} states was found for its mode at s = "
        f"{worst}, "
        "which grows too fast for the waves' delay; bring the sensor or the input nearer to where it grows"
    )
