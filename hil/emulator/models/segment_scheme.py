"""Sets up one segment of the independent model: waves carried along their characteristics, with no damping.

The change of variables x = E(z) v with Lambda E' = -A_same E removes the part of A that joins equal speeds,
the diagonal included. That is the only part which acts on waves of any frequency. Each v_i is then a sum:

- The free wave is its inflow, delayed. It lives in a ring with one slot for each sub-step, and an all-pass
  filter supplies the fraction of a slot, so no frequency loses amplitude.
- The scattered wave is what the other waves and xi add on the way. It lives in coarser cells that move with
  the wave. Two cells are coupled by the integral of A over the z and t in which they overlap; coupling
  sampled at points would make waves of different speeds resonate near the Nyquist frequency.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hil.emulator.models.chunks import Array, Chunks, Indices
from hil.emulator.models.exponential import exponential
from runtime.errors import InputError

if TYPE_CHECKING:
    from offline_design.plant.segment import Segment

MOST_LOG_GAIN = 200.0


class Paths(NamedTuple):
    """A segment's characteristics, at the places `z`."""

    z: Array
    remaining: Array  # (z, n) the seconds until a wave leaves
    scaling: Array  # (z, n, n) E
    same: np.ndarray  # (n, n) whether two waves keep pace
    strength: float  # the rate at which waves of different speeds feed each other, in 1/s

    @classmethod
    def of(cls, segment: "Segment", intervals: int) -> "Paths":
        z = np.union1d(np.linspace(0, segment.length, intervals + 1), segment.breaks)
        middle = (z[1:] + z[:-1]) / 2
        speeds, A = segment.speeds(middle), segment.A(middle)
        same = _equal_speeds(speeds)
        scaling = _scaling(np.diff(z)[:, None, None] * np.where(same, -A, 0) / speeds[:, :, None])
        strength = np.abs(np.linalg.eigvals(np.abs(np.where(same, 0, A[:: intervals // 64])))).max()
        return cls(z, _remaining_times(segment, z), scaling, same, float(strength))

    @property
    def transits(self) -> Array:
        return np.asarray(self.remaining.max(axis=0))

    def at_ends(self) -> tuple[Array, Array]:
        """E where the waves enter, and where they leave."""
        enters_at_zero = (self.remaining[0] > 0)[:, None]
        first, last = self.scaling[0], self.scaling[-1]
        return np.where(enters_at_zero, first, last), np.where(enters_at_zero, last, first)


@dataclass(frozen=True)
class SegmentScheme:
    """All that the compiled `SegmentModel` needs, in sub-steps and on an even grid of the user's z."""

    cell_steps: int  # in a cell
    slots: Indices  # (n,) the length of each ring
    all_pass: Array  # (n,) the coefficient of each filter
    cells: Indices  # (n,) how many cells each wave has; the first is the one that leaves next
    coupling: Chunks  # (cells, xi) -> what each cell gains in its own duration
    remaining: Array  # (grid, n) the time until a wave leaves
    to_user: Array  # (grid, n, n) v -> w
    from_user: Array
    shares: Array  # (cells,) the weight of each cell's mean square in the norm
    mixed: bool  # whether the norm has products of two waves too
    w0: Array  # (grid, n)


def segment_scheme(
    segment: "Segment", paths: Paths, step: float, cell_steps: int, w0: Array
) -> SegmentScheme:
    """For a sub-step of `step` seconds, and on the grid of the initial profile `w0`."""
    transits = paths.transits
    slots = np.floor(transits / step - 0.5).astype(np.intp)
    fraction = transits / step - slots
    cells = np.ceil(transits / (step * cell_steps)).astype(np.intp) + 1
    z_grid, view = segment.user_view(np.linspace(0, segment.length, len(w0)))
    to_user = view @ _interpolate(z_grid, paths.z, paths.scaling)
    on_grid = _interpolate(z_grid, paths.z, paths.remaining) / step
    gram = to_user.swapaxes(1, 2) @ to_user
    return SegmentScheme(
        cell_steps=cell_steps,
        slots=slots,
        all_pass=(1 - fraction) / (1 + fraction),
        cells=cells,
        coupling=_coupling(segment, paths, cells, step * cell_steps),
        remaining=on_grid,
        to_user=to_user,
        from_user=np.linalg.inv(to_user).astype(float),
        shares=np.concatenate(
            [_shares(on_grid[:, i] / cell_steps, gram[:, i, i], cells[i]) for i in range(segment.n)]
        ),
        mixed=bool((gram * (1 - np.eye(segment.n))).any()),
        w0=w0,
    )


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


def _interpolate(at: Array, z: Array, table: Array) -> Array:
    columns = [np.interp(at, z, column) for column in table.reshape(len(z), -1).T]
    return np.stack(columns, axis=1).reshape(len(at), *table.shape[1:])


def _shares(position: Array, weight: Array, cells: int) -> Array:
    """Each cell's part of the mean of `weight` over the grid, whose points lie at `position`, in cells."""
    if position[0] > position[-1]:
        position, weight = position[::-1], weight[::-1]
    so_far = np.append(0, np.cumsum(weight[1:] + weight[:-1])) / (2 * (len(weight) - 1))
    return np.asarray(np.diff(np.interp(np.arange(cells + 1), position, so_far)))


def _coupling(segment: "Segment", paths: Paths, cells: Indices, duration: float) -> Chunks:
    """The overlap integrals, on pieces of z within which no wave's cell changes."""
    n, (z, remaining, scaling, same, _) = segment.n, paths
    position = remaining / duration
    order = [slice(None, None, 1 if i in segment.positive else -1) for i in range(n)]
    cuts = [np.interp(np.arange(cells[i]), position[order[i], i], z[order[i]]) for i in range(n)]
    edges = np.unique(np.concatenate([*cuts, z[::16], z[-1:], segment.breaks]))
    middle = (edges[1:] + edges[:-1]) / 2
    ends = _interpolate(edges, z, position)
    cell = np.minimum(np.floor((ends[1:] + ends[:-1]) / 2).astype(np.intp), cells - 2)
    left, right = ends[:-1] - cell, ends[1:] - cell
    mean, dwell = (left + right) / 2, np.abs(right - left) * duration
    cell += np.cumsum(cells) - cells

    E = _interpolate(middle, z, scaling)
    sources = np.concatenate([np.where(same, 0, segment.A(middle)) @ E, segment.C1(middle)], axis=2)
    gains = dwell[:, :, None] * np.linalg.solve(E, sources)
    entries = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
    for i, j in zip(*np.nonzero(gains.any(axis=0)), strict=True):
        if j < n:
            ahead = _mean_positive_part(left[:, i] - left[:, j], right[:, i] - right[:, j])
            behind = ahead - mean[:, i] + mean[:, j]
            shares = {
                (0, 0): 1 - mean[:, j] - ahead,
                (1, 0): ahead,
                (0, 1): behind,
                (1, 1): mean[:, i] - ahead,
            }
            column = cell[:, j]
        else:
            shares = {(0, 0): 1 - mean[:, i], (1, 0): mean[:, i]}
            column = np.full(len(middle), cells.sum() + j - n)
        band = np.full(len(middle), min(j, n))
        for (down, across), share in shares.items():
            share[np.abs(share) < 1e-11] = 0  # rounding, which would only widen the band
            entries.append((cell[:, i] + down, band, column + across, gains[:, i, j] * share))
    rows, bands, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return Chunks.from_entries(int(cells.sum()), rows, bands, columns, values)


def _mean_positive_part(start: Array, end: Array) -> Array:
    """The mean of max(f, 0) for an f that runs linearly from `start` to `end`."""
    above = np.maximum(start, 0) + np.maximum(end, 0)
    mean: Array = above**2 / (2 * np.maximum(np.abs(start) + np.abs(end), 1e-300))
    return mean
