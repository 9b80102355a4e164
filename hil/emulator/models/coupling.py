"""What the cells of a segment gain from each other and from xi, while they move on by one.

Two cells are coupled by the integral of A over the z and t in which they overlap. Coupling sampled at points
would make waves of different speeds resonate near the Nyquist frequency.

As a rule v is taken as constant in a cell. In a very lossy segment, such as a heat exchanger, a wave gets
back from the others nearly all that it loses, and the least error in that balance adds up along the line.
There x is taken as constant instead, so that a uniform state with A x = 0 stays exactly as it is.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hil.emulator.models.chunks import Array, Chunks, Indices
from hil.emulator.models.paths import Paths, interpolate

if TYPE_CHECKING:
    from offline_design.plant.segment import Segment


class Pieces(NamedTuple):
    """Stretches of z within which no wave's cell changes. All but `middle` are (piece, wave)."""

    middle: Array
    cell: Indices  # the one that is there at the start of a block; the next takes its place
    left: Array  # the share of the block for which that next cell is at each end of the piece
    right: Array
    dwell: Array  # the seconds in which the wave crosses it

    @property
    def mean(self) -> Array:
        return (self.left + self.right) / 2


def couple(segment: "Segment", paths: Paths, cells: Indices, duration: float) -> tuple[Chunks, Array | None]:
    """The map from (cells, xi) to each cell's gain in a block of `duration` seconds.

    For a very lossy segment, also the factor by which each cell's v grows in half a block if x is uniform.
    """
    pieces = _pieces(segment, paths, cells, duration)
    A, E = segment.A(pieces.middle), interpolate(pieces.middle, paths.z, paths.scaling)
    between, balanced = np.where(paths.same, 0, A), paths.very_lossy
    sources = np.concatenate([between if balanced else between @ E, segment.C1(pieces.middle)], axis=2)
    gains = pieces.dwell[:, :, None] * np.linalg.solve(E, sources)
    rows, bands, columns, values = _overlaps(pieces, gains, int(cells.sum()))
    growth = None
    if balanced:
        growths = -np.einsum("kii->ki", A) * pieces.dwell / np.einsum("kii->ki", E)
        start, halfway = _uniform_state(pieces, growths, 1 / np.diag(paths.at_ends()[0]), cells)
        values = values / np.append(halfway, np.ones(sources.shape[2] - segment.n))[columns]
        growth = halfway / start
    return Chunks.from_entries(int(cells.sum()), rows, bands, columns, values), growth


def _pieces(segment: "Segment", paths: Paths, cells: Indices, duration: float) -> Pieces:
    z, position = paths.z, paths.remaining / duration
    order = [slice(None, None, 1 if i in segment.positive else -1) for i in range(segment.n)]
    cuts = [np.interp(np.arange(cells[i]), position[order[i], i], z[order[i]]) for i in range(segment.n)]
    edges = np.unique(np.concatenate([*cuts, z[::16], z[-1:], segment.breaks]))
    ends = interpolate(edges, z, position)
    cell = np.minimum(np.floor((ends[1:] + ends[:-1]) / 2).astype(np.intp), cells - 2)
    left, right = ends[:-1] - cell, ends[1:] - cell
    middle, first = (edges[1:] + edges[:-1]) / 2, np.cumsum(cells) - cells
    return Pieces(middle, cell + first, left, right, np.abs(right - left) * duration)


def _overlaps(pieces: Pieces, gains: Array, n_cells: int) -> tuple[Indices, Indices, Indices, Array]:
    """Shares the `gains` (piece, wave, wave or xi) among the cells: rows, bands, columns and values."""
    (middle, cell, left, right, _), mean, n = pieces, pieces.mean, gains.shape[1]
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
            column = np.full(len(middle), n_cells + j - n)
        band = np.full(len(middle), min(j, n))
        for (down, across), share in shares.items():
            share[np.abs(share) < 1e-11] = 0  # rounding, which would only widen the band
            entries.append((cell[:, i] + down, band, column + across, gains[:, i, j] * share))
    rows, bands, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    return rows, bands, columns, values


def _mean_positive_part(start: Array, end: Array) -> Array:
    """The mean of max(f, 0) for an f that runs linearly from `start` to `end`."""
    above = np.maximum(start, 0) + np.maximum(end, 0)
    mean: Array = above**2 / (2 * np.maximum(np.abs(start) + np.abs(end), 1e-300))
    return mean


def _uniform_state(pieces: Pieces, growths: Array, entering: Array, cells: Indices) -> tuple[Array, Array]:
    """Each cell's v where x = 1, at the start of a block and halfway, from v's `growths` over each piece."""
    gained = np.zeros(cells.sum())
    np.add.at(gained, pieces.cell, growths * (1 - pieces.mean))
    np.add.at(gained, pieces.cell + 1, growths * pieces.mean)
    waves = zip(entering, np.split(gained, np.cumsum(cells)[:-1]), strict=True)
    end = np.concatenate([first + np.cumsum(own[::-1])[::-1] for first, own in waves])
    return end - gained, end - gained / 2
