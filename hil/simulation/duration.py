"""How long a simulation lasts if the user does not say, and how long the plant's own modes need."""

import math

import numpy as np

from offline_design.models.elements import TERMS, meshes
from offline_design.models.galerkin import Galerkin
from offline_design.plant.response.magnus import Complex
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator

LINEAR_S = 10.0  # for a plant without waves
MOST_TICKS = 500_000  # that a slow mode may ask for
_STILL = 1e-7  # in a round trip or a tick: a slower pole is an integrator, moved by rounding


def default_duration(spec: Spec | None, compensator: Compensator | None = None) -> float:
    """Long enough to see the plant settle: five round trips, and eight of the design's time constants.

    A tuned controller has no chosen poles, so it gets three of its slowest mode, after its last set point.
    """
    if spec is None:
        return LINEAR_S
    poles, trip = spec.design.controller_poles or (), spec.plant.round_trip
    least = max([5 * trip, *(-8 / pole.real for pole in poles if pole.real < 0)])
    if compensator and "tuning" in compensator.notes:
        rate = (compensator.verdict or {}).get("decay_rate") or 0
        last = compensator.schedule.times[-1] if compensator.schedule else 0
        least = max(least, last + 3 / max(rate, 0.03 / trip))
    return _rounded_up(least)


def open_loop_duration(spec: Spec | None, compensator: Compensator | None = None) -> float:
    """Four time constants or twenty periods of the mode that lasts longest, or three of one that grows."""
    if spec:
        poles, rate_hz = _slow_poles(spec), spec.loop.rate_hz
    elif compensator and compensator.plant_model:
        rate_hz, factors = compensator.rate_hz, np.linalg.eigvals(compensator.plant_model.A).astype(complex)
        poles = rate_hz * np.log(factors[(factors != 0) & (np.abs(factors - 1) > _STILL)])
    else:
        return 0.0
    slowest = np.maximum(np.abs(poles.real) / 4, np.abs(poles.imag) / (40 * np.pi)).min(initial=np.inf)
    seconds = min(1 / max(slowest, poles.real.max(initial=0) / 3), MOST_TICKS / rate_hz)
    return _rounded_up(seconds) if seconds else 0.0


def _rounded_up(seconds: float) -> float:
    decade = 10.0 ** math.floor(math.log10(seconds))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= seconds * (1 - 1e-9))


def _slow_poles(spec: Spec) -> Complex:
    """From a coarse Galerkin model, which has the slow modes right."""
    plant = spec.plant
    poles = np.linalg.eigvals(Galerkin(plant, meshes(plant, TERMS * (plant.n + 6))).A).astype(complex)
    return np.asarray(poles[np.abs(poles) * plant.round_trip > _STILL])
