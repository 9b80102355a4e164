"""How long a simulation lasts if the user does not say."""

import math

import numpy as np

from offline_design.models.elements import TERMS, meshes
from offline_design.models.galerkin import Galerkin
from offline_design.plant.response.magnus import Complex
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator

LINEAR_S = 10.0  # the least for a plant without waves
MOST_TICKS = 500_000  # that a slow mode may ask for
_STILL = 1e-7  # in a round trip or a tick: a slower pole is an integrator, moved by rounding


def default_duration(
    spec: Spec | None, compensator: Compensator | None = None, open_loop: bool = False
) -> float:
    """Long enough to see the plant settle: five round trips, and eight of the design's time constants.

    A tuned controller has no chosen poles, so it gets three of its slowest mode, after its last set point.
    An open loop also gets the time that the plant's own modes need.
    """
    least = _designed(spec, compensator) if spec else LINEAR_S
    if open_loop or not compensator:
        least = max(least, _left_alone(spec, compensator))
    decade = 10.0 ** math.floor(math.log10(least))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= least * (1 - 1e-9))


def _designed(spec: Spec, compensator: Compensator | None) -> float:
    poles, trip = spec.design.controller_poles or (), spec.plant.round_trip
    least = max([5 * trip, *(-8 / pole.real for pole in poles if pole.real < 0)])
    if compensator and "tuning" in compensator.notes:
        rate = (compensator.verdict or {}).get("decay_rate") or 0
        last = compensator.schedule.times[-1] if compensator.schedule else 0
        least = max(least, last + 3 / max(rate, 0.03 / trip))
    return least


def _left_alone(spec: Spec | None, compensator: Compensator | None) -> float:
    """Four time constants or twenty periods of the mode that lasts longest, or three of one that grows."""
    if spec:
        poles, rate_hz = _slow_poles(spec), spec.loop.rate_hz
    elif compensator and compensator.plant_model:
        rate_hz, factors = compensator.rate_hz, np.linalg.eigvals(compensator.plant_model.A).astype(complex)
        poles = rate_hz * np.log(factors[(factors != 0) & (np.abs(factors - 1) > _STILL)])
    else:
        return 0.0
    slowest = np.maximum(np.abs(poles.real) / 4, np.abs(poles.imag) / (40 * np.pi)).min(initial=np.inf)
    return float(min(1 / max(slowest, poles.real.max(initial=0) / 3), MOST_TICKS / rate_hz))


def _slow_poles(spec: Spec) -> Complex:
    """From a coarse Galerkin model, which has the slow modes right."""
    plant = spec.plant
    poles = np.linalg.eigvals(Galerkin(plant, meshes(plant, TERMS * (plant.n + 6))).A).astype(complex)
    return np.asarray(poles[np.abs(poles) * plant.round_trip > _STILL])
