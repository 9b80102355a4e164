"""Following the phase of an analytic function along a line, and finding its zeros.

A function here returns logarithms, (len s, factors), so that neither overflow nor a product of many factors
can hide a turn. The function itself is the product of its factors.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from offline_design.plant.response.magnus import Complex, Real

Logs = Callable[[Complex], Complex]

MAX_SAMPLES = 1 << 22
_CHUNK = 1 << 16


@dataclass(frozen=True)
class PhasePath:
    """Samples along a line, close enough together that the phase cannot slip between them if it is `sure`."""

    s: Complex
    log: Complex  # of the product, with a continuous phase
    sure: bool

    @property
    def turn(self) -> float:
        """The change of phase from the first sample to the last."""
        return float((self.log[-1] - self.log[0]).imag)

    def dips(self) -> tuple[Complex, Complex]:
        """The samples at which the modulus is least, and the zeros that the slopes there point to."""
        size = np.pad(self.log.real, 1, constant_values=np.inf)
        index = np.flatnonzero((size[1:-1] <= size[:-2]) & (size[1:-1] < size[2:]))
        before, after = np.maximum(index - 1, 0), np.minimum(index + 1, len(self.s) - 1)
        with np.errstate(all="ignore"):
            rise = np.exp(self.log[after] - self.log[index]) - np.exp(self.log[before] - self.log[index])
            zeros = self.s[index] - (self.s[after] - self.s[before]) / rise
        return self.s[index], np.where(np.isfinite(zeros), zeros, self.s[index])


def trace(function: Logs, grid: Complex, step: float = 1.0) -> PhasePath:
    """Halve the cells of `grid` until no factor's logarithm moves by more than `step` across any.

    A cell must also pass at the slopes of its neighbours. Two zeros in one cell can turn the phase full
    circle and leave its ends alike, but the modulus still dips in the cells beside it.
    """
    s, logs = grid, _evaluate(function, grid)
    while True:
        with np.errstate(invalid="ignore"):
            change = wrapped(np.diff(logs, axis=0))
        width = np.abs(np.diff(s))
        slope = np.pad(np.abs(change).max(axis=1) / width, 1)
        coarse = np.flatnonzero(np.maximum(slope[1:-1], np.maximum(slope[:-2], slope[2:])) * width > step)
        finite = bool(np.isfinite(change).all())
        stuck = np.any(width[coarse] < 1e-12 * np.abs(s[coarse])) or logs.size > MAX_SAMPLES
        if not len(coarse) or stuck or not finite:
            total = logs[0].sum() + np.append(
                0, np.cumsum(np.nan_to_num(change, posinf=0, neginf=0).sum(axis=1))
            )
            return PhasePath(s, total, finite and not len(coarse))
        middles = (s[coarse] + s[coarse + 1]) / 2
        s = np.insert(s, coarse + 1, middles)
        logs = np.insert(logs, coarse + 1, _evaluate(function, middles), axis=0)


def wrapped(logs: Complex) -> Complex:
    """`logs`, with the phase brought within half a turn."""
    return np.asarray(logs - 2j * np.pi * np.round(logs.imag / (2 * np.pi)))


def polish(function: Logs, starts: Complex, reach: float, least: float, most: float) -> Complex:
    """The distinct zeros, with Im s >= 0 and least < Re s < most, that the secant method finds from `starts`.

    No move is longer than `reach`.
    """
    s = np.clip(starts.real, least, most) + 1j * np.maximum(np.abs(starts.imag), 1e-3 * np.abs(starts))
    move = np.minimum(1e-3 * reach, 0.1 * np.abs(s)).astype(complex)
    before, found = function(s - move).sum(axis=1), []
    for _ in range(40):
        if not len(s):
            break
        now = function(s).sum(axis=1)
        with np.errstate(all="ignore"):
            move = np.where(now.real == -np.inf, 0, move / np.expm1(before - now))
            move /= np.maximum(1, np.abs(move) / reach)
        s = s + move
        inside = (least < s.real) & (s.real < most)
        done = np.abs(move) < 1e-6 * np.minimum(np.abs(s), reach) + 1e-10 * reach
        found.append(s[inside & done])
        s, move, before = (values[inside & ~done] for values in (s, move, now))
    return distinct(np.concatenate([s[:0], *found]), reach)


def distinct(zeros: Complex, reach: float) -> Complex:
    """Each of `zeros` once, in the upper half-plane, from right to left."""
    kept: list[complex] = []
    for zero in sorted(zeros.real + 1j * np.abs(zeros.imag), key=lambda s: -s.real):
        near = 1e-4 * min(abs(zero), reach) + 1e-8 * reach
        if all(abs(zero - other) > near for other in kept):
            kept.append(zero.real if zero.imag < near else zero)
    return np.array(kept, complex)


def line(sigma: float, top: float, cells: int, finest: float, end: float = np.inf) -> Complex:
    """Points from `sigma` to `sigma + j top`, or to the first past `end`, crowded near the real axis."""
    width = top / cells
    halvings = max(1, int(np.ceil(np.log2(width / finest))))
    last = int(np.ceil(min(cells, end / width)))
    steps: Real = np.concatenate([[0], 2.0 ** np.arange(-halvings, 0), np.arange(1, last + 1)])
    return vertical(sigma, width * steps)


def vertical(sigma: float, omega: Real) -> Complex:
    """The points sigma + j omega."""
    return np.asarray(sigma + 1j * omega, complex)


def _evaluate(function: Logs, s: Complex) -> Complex:
    with np.errstate(all="ignore"):
        return np.concatenate([function(s[k : k + _CHUNK]) for k in range(0, len(s), _CHUNK)])
