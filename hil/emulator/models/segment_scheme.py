"""Sets up one segment of the independent model: waves carried along their characteristics, with no damping.

Each wave, in the variable v of paths.py, is a sum:

- The free wave is its inflow, delayed. It lives in a ring with one slot for each sub-step, and an all-pass
  filter supplies the fraction of a slot, so no frequency loses amplitude.
- The scattered wave is what the other waves and xi add on the way. It lives in coarser cells that move with
  the wave, and coupling.py works out what they gain.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hil.emulator.models.chunks import Array, Chunks, Indices
from hil.emulator.models.coupling import couple
from hil.emulator.models.nonlinear.source_scheme import SourceScheme, source_scheme
from hil.emulator.models.paths import Paths, interpolate

if TYPE_CHECKING:
    from offline_design.plant.nonlinear.linearisation import LineRemainder
    from offline_design.plant.segment import Segment


@dataclass(frozen=True)
class SegmentScheme:
    """All that the compiled `SegmentModel` needs, in sub-steps and on an even grid of the user's z."""

    cell_steps: int  # in a cell
    slots: Indices  # (n,) the length of each ring
    all_pass: Array  # (n,) the coefficient of each filter
    cells: Indices  # (n,) how many cells each wave has; the first is the one that leaves next
    coupling: Chunks  # (cells, xi) -> what each cell gains in its own duration
    growth: Array | None  # (cells,) of a very lossy segment's v in half that time
    remaining: Array  # (grid, n) the time until a wave leaves
    to_user: Array  # (grid, n, n) v -> w
    from_user: Array
    shares: Array  # (cells,) the weight of each cell's mean square in the norm
    mixed: bool  # whether the norm has products of two waves too
    w0: Array  # (grid, n)
    sources: SourceScheme | None


def segment_scheme(
    segment: "Segment",
    paths: Paths,
    step: float,
    cell_steps: int,
    w0: Array,
    line: "LineRemainder | None",
    start: float,
) -> SegmentScheme:
    """For a sub-step of `step` seconds, and on the grid of the initial profile `w0`.

    If the plant is nonlinear, the segment begins at `start` along that `line`.
    """
    transits = paths.transits
    slots = np.floor(transits / step - 0.5).astype(np.intp)
    fraction = transits / step - slots
    cells = np.ceil(transits / (step * cell_steps)).astype(np.intp) + 1
    z_grid, view = segment.user_view(np.linspace(0, segment.length, len(w0)))
    to_user = view @ interpolate(z_grid, paths.z, paths.scaling)
    on_grid = interpolate(z_grid, paths.z, paths.remaining) / step
    gram = to_user.swapaxes(1, 2) @ to_user
    coupling, growth = couple(segment, paths, cells, step * cell_steps)
    return SegmentScheme(
        cell_steps=cell_steps,
        slots=slots,
        all_pass=(1 - fraction) / (1 + fraction),
        cells=cells,
        coupling=coupling,
        growth=growth,
        remaining=on_grid,
        to_user=to_user,
        from_user=np.linalg.inv(to_user).astype(float),
        shares=np.concatenate(
            [_shares(on_grid[:, i] / cell_steps, gram[:, i, i], cells[i]) for i in range(segment.n)]
        ),
        mixed=bool((gram * (1 - np.eye(segment.n))).any()),
        w0=w0,
        sources=source_scheme(line, start, segment, paths, cells, step * cell_steps)
        if line and line.rows
        else None,
    )


def _shares(position: Array, weight: Array, cells: int) -> Array:
    """Each cell's part of the mean of `weight` over the grid, whose points lie at `position`, in cells."""
    if position[0] > position[-1]:
        position, weight = position[::-1], weight[::-1]
    so_far = np.append(0, np.cumsum(weight[1:] + weight[:-1])) / (2 * (len(weight) - 1))
    return np.asarray(np.diff(np.interp(np.arange(cells + 1), position, so_far)))
