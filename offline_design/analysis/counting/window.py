"""The Gaussian window that ends the sum over the aliases. In time, it blurs y by `blur`."""

import math

import numpy as np

from offline_design.analysis.counting.arrivals import first_arrival
from offline_design.analysis.counting.contour import vertical
from offline_design.models.high_frequency import HighFrequencyLimit
from offline_design.models.scaling import radius
from offline_design.plant.response.magnus import Complex, Real
from offline_design.plant.segment import Segment
from offline_design.plant.structure import BoundarySystem, Structure

TOO_MANY_ALIASES = 1 << 16
_FEWEST_ALIASES, _USUAL_ALIASES = 12, 48


def blur(period: float, aliases: int) -> float:
    """The standard deviation in time of the window that has died away after `aliases` on each side."""
    return 3.7 * period / (2 * np.pi * (aliases + 0.5))


def fewest_aliases(plant: Structure, period: float) -> int:
    """The window must not blur a wave's arrival into the tick at which it left, even in a late reading."""
    return math.ceil(4.3 * period / first_arrival(plant))


def aliases_needed(limit: HighFrequencyLimit, ode_poles: Complex, period: float) -> int:
    """The aliases on each side, so that the window hides nothing that a sample would show."""
    plant = limit.plant
    affordable = int(np.clip(10_000 * period / plant.transit_times.sum(), _FEWEST_ALIASES, _USUAL_ALIASES))
    aliases = max(affordable, fewest_aliases(plant, period))
    coupling = max(map(_coupling_rate, plant.segments))

    def hides(width: float) -> bool:
        ode_rings = (np.abs(ode_poles.imag) * width > 0.07) & (-ode_poles.real * width < 1)
        return coupling * width > 0.02 or bool(ode_rings.any()) or _waves_ring(limit, width)

    while aliases < TOO_MANY_ALIASES and hides(blur(period, aliases)):
        aliases *= 2
    return min(aliases, TOO_MANY_ALIASES)


def blurred_step(b: BoundarySystem, width: float, time: float) -> Real:
    """What y shows through the window, by way of the ODE alone, at a `time` of up to a few widths."""
    spacing = 0.25 / width
    s = vertical(1 / width, spacing * (np.arange(32) + 0.5))
    response = b.N @ np.linalg.solve(s[:, None, None] * np.eye(len(b.F)) - b.F, b.B_u[None])
    weights = np.exp((width * s) ** 2 / 2 + time * s) / s
    return np.asarray(np.tensordot(weights, response, 1).real * spacing / np.pi)


def _coupling_rate(segment: Segment) -> float:
    """How fast the waves of a segment scatter into each other."""
    A = np.abs(segment.A(np.linspace(0, segment.length, 5))).max(axis=0)
    return float(radius(A - np.diag(np.diag(A))))


def _waves_ring(limit: HighFrequencyLimit, width: float) -> bool:
    """Whether waves too short for the window to resolve can echo among themselves for longer than it."""
    b, short = limit.plant.boundary, np.flatnonzero(limit.times < 20 * width)
    if not len(short):
        return False
    reflections = b.Q + b.C @ np.linalg.solve(np.eye(len(b.F)) / width - b.F, b.B)
    return bool(
        radius(np.abs(reflections @ limit.W)[np.ix_(short, short)] * np.exp(limit.times[short] / width)) > 1
    )
