"""Chooses the independent model's sub-step, which all segments share, and each segment's cell."""

import math
from collections.abc import Sequence

import numpy as np

from hil.emulator.models.chunks import Array
from runtime.errors import InputError

SUB_STEPS = 16  # in a tick
# What refine = 1 aims to stay within.
CELL_BUDGET = 4096
CELL_STEPS_BUDGET = 8192  # in a tick
SLOT_BUDGET = 2**21
GRID_BUDGET = 8192
# What is refused.
MOST_CELLS = 2**18
MOST_SLOTS = 2**25
MOST_SUB_STEPS = 2**14
MOST_GRID_INTERVALS = 2048
FEWEST_CELLS = 4  # of a short segment's fastest wave


def grid_intervals(segments: int, refine: int) -> int:
    """Of each segment's grid, which holds its initial state and the state that a model hands to another."""
    return min(refine << int(math.log2(GRID_BUDGET / segments)), MOST_GRID_INTERVALS)


def resolution(
    transits: Sequence[Array], strengths: Array, refine: int, names: Sequence[str]
) -> tuple[int, list[int]]:
    """Sub-steps in a tick, and in a cell of each segment, from transit times in ticks and coupling per tick.

    The cells suit the longest segment. A short one has finer cells of its own, which cost the rest nothing.
    """
    totals, fastest = np.array([[own.sum(), own.min()] for own in transits]).T
    total, longest, strengths = float(totals.sum()), float(fastest.max()), np.maximum(strengths, 1e-300)
    wanted = np.minimum(min(1.0, longest / 64), 0.02 / strengths)
    affordable = max(total / CELL_BUDGET, math.sqrt(total / CELL_STEPS_BUDGET))
    cells = np.minimum(np.maximum(wanted, affordable), np.minimum(longest / 8, 0.1 / strengths)) / refine
    fitting = fastest / (FEWEST_CELLS * refine)
    needed = np.maximum(2 / cells, 1 / fitting)
    sub_steps = max(refine * max(2, min(SUB_STEPS, int(SLOT_BUDGET / total))), math.ceil(needed.max()))
    cells = np.minimum(cells, fitting)
    if len(names) > 1 and sub_steps == math.ceil(needed.max()):
        _check_finest(names[int(needed.argmax())], sub_steps, total)
    _check_size(sub_steps, total, float((totals / cells).sum()))
    return sub_steps, [max(1, round(cell * sub_steps)) for cell in cells.tolist()]


def _check_finest(name: str, sub_steps: int, total: float) -> None:
    """Name the segment whose need for sub-steps is past what the plant can have."""
    most = min(MOST_SUB_STEPS, int(MOST_SLOTS / total))
    if sub_steps > most >= SUB_STEPS:
        raise InputError(
            f"{name} is too short or too strongly coupled for the independent model: a tick would need "
            f"{sub_steps} sub-steps, and this plant can have {most}; lump it into the ODE, or lower "
            "emulator.refine"
        )


def _check_size(sub_steps: int, total: float, cells: float) -> None:
    if sub_steps > MOST_SUB_STEPS:
        raise InputError(
            f"the plant is too fast for the independent model: a tick would need {sub_steps} sub-steps, "
            f"and the limit is {MOST_SUB_STEPS}; raise loop.rate_hz or lower emulator.refine"
        )
    if total * sub_steps > MOST_SLOTS:
        raise InputError(
            f"the plant is too slow for the independent model: its waves would fill {total * sub_steps:.3g} "
            f"slots, and the limit is {MOST_SLOTS}; lower loop.rate_hz or emulator.refine"
        )
    if cells > MOST_CELLS:
        raise InputError(
            f"the independent model needs {cells:.3g} cells, and the limit is {MOST_CELLS}; lower "
            'emulator.refine, or set emulator.model = "matched" if the speeds are thousands of times apart'
        )
