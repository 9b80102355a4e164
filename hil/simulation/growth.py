"""Whether a plant norm is plainly growing at the end of a simulation, as opposed to answering a change."""

from typing import NamedTuple

import numpy as np

from hil.emulator.models.chunks import Array
from offline_design.plantfile.sections.scenario import Scenario
from runtime.compensator.kernels._stepper import Schedule

LEAST_ROWS = 40
ROUNDING = 1e-9  # of the peak: what wanders below this is not growth


class Growth(NamedTuple):
    """The norm's envelope rose by `factor` from the time `start` to the end."""

    start: float
    factor: float


def last_change(scenario: Scenario, schedule: Schedule | None, end: float) -> float:
    """The last time before `end` at which a fault began or ended, or the set point moved."""
    times = [t for fault in scenario.faults for t in (fault.start, fault.end or 0.0) if t < end]
    if schedule is not None:
        moves = (np.diff(schedule.values, axis=0) != 0).any(axis=1) & (schedule.times[:-1] < end)
        times += np.minimum(schedule.times[1:][moves], end).tolist()
    return max(times, default=0.0)


def find_growth(t: Array, norm: Array, quiet_from: float, transient_s: float) -> Growth | None:
    """Look at the time since `quiet_from`, if it is longer than a transient, and at its second half.

    The peaks of the four quarters must each be higher than the last, double in all, and not be levelling off.
    """
    if t[-1] - quiet_from < transient_s:
        return None
    for start in (quiet_from, (quiet_from + t[-1]) / 2):
        first = int(np.searchsorted(t, start))
        if len(t) - first < LEAST_ROWS:
            break
        quarters = np.array_split(np.arange(first, len(t)), 4)
        a, b, c, d = (float(norm[rows].max()) for rows in quarters)
        if 0 < a < b < c and d > max(2 * a, 1.25 * c, ROUNDING * norm.max()):
            return Growth(float(t[quarters[0][-1]]), d / a)
    return None
