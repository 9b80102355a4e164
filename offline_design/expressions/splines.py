"""Curves through sampled values, with NumPy alone so that loading a plant needs no SciPy."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from offline_design.expressions.profiles import Array

Interpolation = Literal["cubic", "linear", "step"]


@dataclass(frozen=True, eq=False)
class Spline:
    """A cubic in z - starts[k] on each cell k. `powers` is (4, cells, ...), the constant term first."""

    starts: Array
    powers: Array

    @classmethod
    def through(cls, z: Array, values: Array, interpolation: Interpolation = "cubic") -> "Spline":
        """The curve through `values` (len(z), ...). z ascends; where it repeats, a new curve begins."""
        cuts = np.flatnonzero(np.diff(z) == 0) + 1
        pieces = zip(np.split(z, cuts), np.split(values, cuts), strict=True)
        powers = [_powers(*piece, interpolation) for piece in pieces if len(piece[0]) > 1]
        return cls(z[:-1][np.diff(z) > 0], np.concatenate(powers, axis=1))

    def __call__(self, z: Array) -> Array:
        t, (a, b, c, d) = self._cells(z)
        return np.asarray(a + t * (b + t * (c + t * d)))

    def slope(self, z: Array) -> Array:
        """The derivative in z."""
        t, (_, b, c, d) = self._cells(z)
        return np.asarray(b + t * (2 * c + 3 * t * d))

    def _cells(self, z: Array) -> tuple[Array, Array]:
        cell = np.searchsorted(self.starts[1:], z, side="right")
        return (z - self.starts[cell]).reshape(-1, *[1] * (self.powers.ndim - 2)), self.powers[:, cell]


def _powers(z: Array, values: Array, interpolation: Interpolation) -> Array:
    h = np.diff(z).reshape(-1, *[1] * (values.ndim - 1))
    chord = np.diff(values, axis=0) / h
    if interpolation != "cubic" or len(z) == 2:
        return np.array([values[:-1], chord * (interpolation != "step"), 0 * chord, 0 * chord])
    slopes = _slopes(np.diff(z).tolist(), chord)
    left, right = slopes[:-1], slopes[1:]
    return np.array(
        [values[:-1], left, (3 * chord - 2 * left - right) / h, (left + right - 2 * chord) / h**2]
    )


def _slopes(h: list[float], chord: Array) -> Array:
    """The slopes of the not-a-knot spline, which is the parabola if there are just three points."""
    if len(h) == 2:
        middle = (h[1] * chord[0] + h[0] * chord[1]) / (h[0] + h[1])
        return np.array([2 * chord[0] - middle, middle, 2 * chord[1] - middle])

    def end(outer: int, inner: int) -> Array:
        a, b = h[outer], h[inner]
        return np.asarray(((3 * a + 2 * b) * b * chord[outer] + a * a * chord[inner]) / (a + b))

    inside = range(1, len(h))
    below = [0.0, *h[1:], h[-1] + h[-2]]
    diagonal = [h[1], *(2 * (h[k - 1] + h[k]) for k in inside), h[-2]]
    above = [h[0] + h[1], *h[:-1]]
    x = [end(0, 1), *(3 * (h[k] * chord[k - 1] + h[k - 1] * chord[k]) for k in inside), end(-1, -2)]
    for k in range(1, len(x)):
        factor = below[k] / diagonal[k - 1]
        diagonal[k] -= factor * above[k - 1]
        x[k] = x[k] - factor * x[k - 1]
    x[-1] = x[-1] / diagonal[-1]
    for k in reversed(range(len(h))):
        x[k] = (x[k] - above[k] * x[k + 1]) / diagonal[k]
    return np.array(x)
