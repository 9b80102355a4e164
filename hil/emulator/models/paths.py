"""A segment's characteristics: how long each wave is under way, and what it gains or loses by itself.

The change of variables x = E(z) v with Lambda E' = -A_same E removes the part of A that joins equal speeds,
the diagonal included. That is the only part which acts on waves of any frequency.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hil.emulator.models.chunks import Array
from hil.emulator.models.exponential import exponential
from runtime.errors import InputError

if TYPE_CHECKING:
    from offline_design.plant.segment import Segment

MOST_LOG_GAIN = 200.0
VERY_LOSSY = 5.0  # the logarithm of what a wave is divided by in one transit


class Paths(NamedTuple):
    """A segment's characteristics, at the places `z`."""

    z: Array
    remaining: Array  # (z, n) the seconds until a wave leaves
    scaling: Array  # (z, n, n) E
    same: np.ndarray  # (n, n) whether two waves keep pace
    strength: float  # the rate of the coupling that the cells must resolve, in 1/s
    very_lossy: bool  # and coupled

    @classmethod
    def of(cls, segment: "Segment", intervals: int) -> "Paths":
        z = np.union1d(np.linspace(0, segment.length, intervals + 1), segment.breaks)
        middle = (z[1:] + z[:-1]) / 2
        speeds, A = segment.speeds(middle), segment.A(middle)
        same = _equal_speeds(speeds)
        scaling = _scaling(np.diff(z)[:, None, None] * np.where(same, -A, 0) / speeds[:, :, None])
        between, rates = np.where(same, 0, A), -np.einsum("kii->ki", A)
        strength = np.abs(np.linalg.eigvals(np.abs(between[:: intervals // 64]))).max()
        very_lossy = between.any() and _is_very_lossy(np.diff(z)[:, None] * rates / np.abs(speeds), scaling)
        if very_lossy:  # the cells' errors cancel only between waves that lose alike
            strength = max(strength, 2 * np.sqrt(np.ptp(rates**2, axis=1).max()))
        return cls(z, _remaining_times(segment, z), scaling, same, float(strength), bool(very_lossy))

    @property
    def transits(self) -> Array:
        return np.asarray(self.remaining.max(axis=0))

    def at_ends(self) -> tuple[Array, Array]:
        """E where the waves enter, and where they leave."""
        enters_at_zero = (self.remaining[0] > 0)[:, None]
        first, last = self.scaling[0], self.scaling[-1]
        return np.where(enters_at_zero, first, last), np.where(enters_at_zero, last, first)


def interpolate(at: Array, z: Array, table: Array) -> Array:
    columns = [np.interp(at, z, column) for column in table.reshape(len(z), -1).T]
    return np.stack(columns, axis=1).reshape(len(at), *table.shape[1:])


def _equal_speeds(speeds: Array) -> np.ndarray:
    """Which pairs of waves keep pace along the whole length."""
    same: np.ndarray = np.abs(speeds[:, :, None] / speeds[:, None, :] - 1).max(axis=0) < 1e-9
    return same


def _remaining_times(segment: "Segment", z: Array) -> Array:
    """The time that each wave needs from each z to the end where it leaves, by two-point Gauss rules."""
    middle, half = (z[1:] + z[:-1]) / 2, np.diff(z) / 2
    slowness = sum(1 / np.abs(segment.speeds(middle + side * half / math.sqrt(3))) for side in (-1, 1))
    times = np.vstack([np.zeros(segment.n), np.cumsum(half[:, None] * slowness, axis=0)])
    times[:, segment.negative] = times[-1, segment.negative] - times[:, segment.negative]
    return times


def _is_very_lossy(losses: Array, E: Array) -> bool:
    """Whether a wave loses that much, while none gains much and none feeds another of its own speed."""
    lost, gained = losses.sum(axis=0).max(), np.maximum(-losses, 0).sum(axis=0).max()
    return bool(lost > VERY_LOSSY and gained < 1 and not (E * (1 - np.eye(E.shape[1]))).any())


def _scaling(exponents: Array) -> Array:
    """E at the ends of the intervals, from the logarithm of its factor over each."""
    if np.abs(np.cumsum(np.einsum("kii->ki", exponents), axis=0)).max() > MOST_LOG_GAIN:
        raise InputError(
            f"the diagonal of A changes a wave by more than exp({MOST_LOG_GAIN:g}) in one transit, which the "
            'independent model cannot carry; check the units of A, or set emulator.model = "matched"'
        )
    products = np.concatenate([np.eye(exponents.shape[1])[None], exponential(exponents)])
    reach = 1
    while reach < len(products):
        products[reach:] = products[reach:] @ products[:-reach]
        reach *= 2
    return products
