"""Where the poles are: the slowest of the closed loop, and the unstable ones of the plant."""

import math
from dataclasses import dataclass

import numpy as np

from offline_design.analysis.counting.closed_loop import MARGINAL, MAX_COST, ClosedLoop, Count
from offline_design.analysis.counting.contour import Logs, PhasePath, distinct, line, polish, trace
from offline_design.analysis.counting.sampled_plant import WavePlant
from offline_design.plant.response.magnus import Complex
from offline_design.rounding import denoised

_PRECISION, _ROUGH = 0.02, 0.4
_AFFORDABLE = 40_000
_STARTS = 48
# Further from the axis than these, in the plant's time scale, exponentials swamp the working precision.
_LEFTMOST, _RIGHTMOST = 8.0, 20.0


@dataclass(frozen=True)
class Slowest:
    """The decay rate, and the pole that sets it. Without a pole, the true rate is further from zero."""

    rate: float
    pole: complex | None
    trace: PhasePath | None


def slowest(loop: ClosedLoop, first: Count, effort: float = 1) -> Slowest:
    """Close in on the rightmost pole from `first`, a sure count along the axis.

    The dips along each line lead to poles, and a count just right of the best shows that none was missed.
    That of a stable loop must hold in all its readings. `effort` multiplies what a count may cost.
    """
    stable = first.poles == 0
    floor, ceiling = (_floor(loop, effort), loop.axis) if stable else (loop.axis, _limit(loop, _RIGHTMOST))
    low, high, pole = floor, ceiling, None
    bounded, count, sigma = False, first, loop.axis
    readings = loop.readings if stable else [loop]
    precision = _PRECISION if loop.cost(loop.axis) < 2 * effort * _AFFORDABLE else _ROUGH
    for _ in range(24):
        found = nearby(readings[0], count.trace, floor, ceiling) if count.trace else np.zeros(0, complex)
        found = found[(found.real > low) & (found.real < high)]
        if len(found):
            pole, low, bounded = complex(found[0]), float(found[0].real), True
        if high - low <= precision * abs(low) + abs(loop.axis):
            break
        if len(found) and stable and (count.poles or 0) > 2 * _STARTS:
            sigma = low + (high - low) / 3  # Among so many poles, the best that was found is seldom the last.
        elif len(found):
            sigma = low + precision / 2 * abs(low) + abs(loop.axis) / 2
        elif stable:
            sigma = (low + high) / 2 if bounded else max(floor, high - 2 / loop.plant.time)
        else:
            sigma = min((low + high) / 2, 2 * low + 1 / loop.plant.time)
        count = readings[0].count(sigma)
        for k in range(1, len(readings)):
            if count.poles == 0 and (other := readings[k].count(sigma)).poles != 0:
                count, readings[0], readings[k] = other, readings[k], readings[0]
        # A count in doubt must not carry the bound away from the axis.
        if count.poles == 0 or (count.poles is None and not stable):
            high = sigma
        else:
            low, pole, bounded = sigma, None, True
    if high - low > _PRECISION * abs(low) + abs(loop.axis):
        pole = None
    return Slowest(-(pole.real if pole is not None else high if stable else low), pole, count.trace)


def nearby(loop: ClosedLoop, path: PhasePath, least: float, most: float, starts: int = _STARTS) -> Complex:
    """Closed-loop poles near a traced line, from right to left: the likeliest rightmost and the slowest."""
    reach = 2 / loop.plant.time
    dips, guesses = path.dips()
    moves = guesses - dips
    guesses = dips + moves / np.maximum(1, np.abs(moves) / reach)
    by_distance = np.argsort(np.abs(moves))
    trusted = by_distance[: max(starts, np.count_nonzero(np.abs(moves) < reach))]
    rightmost = trusted[np.argsort(-guesses[trusted].real)]
    chosen = np.unique([*rightmost[:starts], *by_distance[: starts // 2], *range(len(dips))[: starts // 2]])
    function, slack = loop.function(loop.exact(path.s[0].real)), reach / 8
    poles = polish(function, guesses[chosen], reach, least - slack, most + slack)
    # Beyond the Nyquist frequency the same poles come round again.
    folded = poles.real + 1j * np.angle(np.exp(1j * poles.imag * loop.plant.period)) / loop.plant.period
    return without_noise(distinct(folded, reach), loop.plant.slow_time)


def without_idle_aliases(loop: ClosedLoop, path: PhasePath, poles: Complex) -> Complex:
    """`poles`, less the plant's own modes above the Nyquist frequency, unless one is the rightmost."""
    if not len(poles) or not (exact := loop.exact(path.s[0].real)):
        return poles
    with np.errstate(all="ignore"):
        at, beside = (loop.plant.sample(poles + step, exact, 0.0)[0] for step in (0, 0.2 / loop.plant.time))
    idle = ((at - beside).real[:, 1:] < -4).any(axis=1)
    return np.asarray(poles[~idle | (poles.real == poles.real.max())])


def without_noise(poles: Complex, slow_time: float) -> Complex:
    """`poles`, with zero for each part that is below the precision to which they were found."""
    return np.array([denoised(pole, 1e-7 / slow_time, 1e-10) for pole in poles], complex)


def floor_of_search(loop: ClosedLoop) -> float:
    """The leftmost line along which poles are sought."""
    return -min(0.95 * loop.plant.fast_decay, _limit(loop, _LEFTMOST))


def _limit(loop: ClosedLoop, exponent: float) -> float:
    return exponent / max(loop.plant.time, 2 * loop.plant.period, loop.controller.latency)


def _floor(loop: ClosedLoop, effort: float) -> float:
    """The leftmost line along which a count is affordable."""
    sigma, budget = floor_of_search(loop), min(MAX_COST, max(effort * _AFFORDABLE, 2 * loop.cost(loop.axis)))
    for shrink in (1, 0.95, 0.85, 0.7, 0.55, 0.4, 0.25, 0.1):
        if loop.cost(shrink * sigma) <= budget:
            return min(shrink * sigma, loop.axis)
    return loop.axis


def open_loop_poles(plant: WavePlant) -> tuple[int | None, Complex]:
    """How many poles the plant has on or right of the axis (None: no end), and those of low frequency."""
    axis, reach = -MARGINAL / plant.slow_time, 1 / plant.time

    def function(s: Complex) -> Complex:
        return plant.transfer.logarithmic(s)[0][:, None]

    band, count = plant.band(axis), None
    top = band.settled if band else math.inf
    if band and (cells := max(32, math.ceil(top * plant.memory))) < MAX_COST:
        path = trace(function, line(axis, top, cells, -axis))
        count = round((plant.end_phase(path.s[-1]) - path.turn) / np.pi) if path.sure else None
    poles = np.zeros(0, complex)
    for density in (1, 4):
        if count == len(poles):
            break
        omega = np.arange(0, min(top, 60 * reach), 1 / (density * plant.memory))
        starts = np.add.outer(reach * np.array([0.02, 1, 4, 12]), 1j * omega).ravel()
        starts = np.concatenate([starts, plant.ode_poles + axis * 1j, -axis * 10.0 ** np.arange(4)])
        found = polish(function, starts, 2 * reach, -3 * reach, 3 * _RIGHTMOST * reach)
        found = without_noise(found[found.real > axis], plant.slow_time)
        found = np.repeat(found, [_multiplicity(function, pole, -axis) for pole in found])
        poles = np.concatenate([found, found[found.imag > 0].conj()])
    return count, poles[np.lexsort((-poles.imag, np.abs(poles.imag), -poles.real))]


def _multiplicity(function: Logs, zero: complex, radius: float) -> int:
    circle = np.asarray(zero + radius * np.exp(2j * np.pi * np.arange(17) / 16), complex)
    return round(trace(function, circle).turn / (2 * np.pi))
