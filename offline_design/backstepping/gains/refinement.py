"""How finely the kernels are solved, and which modes of the ODE the gains move."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from offline_design.backstepping.gains.ode_gains import OdeGain
from offline_design.backstepping.kernels.fast_modes import SlowModes
from offline_design.backstepping.kernels.kernel import level_count
from offline_design.backstepping.kernels.normal_form import NormalForm
from offline_design.errors import PlantError

FIRST_CELLS = 128
USUAL_ORDER = 3.3
HEADROOM = 3  # refinement aims this far below the tolerance,
CHEAP_CELLS = 320  # and insists on it below this resolution
MOST_CELLS = 2048
MOST_VALUES = 60_000_000  # in one kernel, at 8 bytes each
USELESS = 1e-2  # the residual of gains that are about 1 % wrong


class _Solved(Protocol):
    """The controller's or the observer's half of a design, at one resolution."""

    @property
    def residual(self) -> float: ...
    @property
    def ode(self) -> OdeGain: ...


Half = TypeVar("Half", bound=_Solved)


def with_most_modes(solve: Callable[[SlowModes], Half], choices: list[SlowModes], enough: float) -> Half:
    """Leaves fast modes alone only if they spoil the residual, or hide other modes."""
    halves: list[Half] = []
    for slow in choices:
        try:
            halves.append(solve(slow))
        except (PlantError, np.linalg.LinAlgError):
            if slow is choices[-1] and not any(half.residual <= USELESS for half in halves):
                raise
            continue
        if halves[-1].residual <= enough and not halves[-1].ode.hidden:
            break
    least = min(half.residual for half in halves)
    bar = enough if least <= enough else HEADROOM * least
    return min((half for half in halves if half.residual <= bar), key=lambda half: half.ode.hidden)


def refined(solve: Callable[[int], Half], form: NormalForm, tolerance: float) -> Half:
    """Raises the resolution while that is needed, affordable, and has a chance of giving usable gains."""
    values_per_cell = form.p * (form.n + form.C1.shape[2]) * level_count(form, FIRST_CELLS) / FIRST_CELLS
    most = min(MOST_CELLS, int(np.sqrt(MOST_VALUES / values_per_cell)))
    cells, best = FIRST_CELLS, solve(FIRST_CELLS)
    aim = tolerance / HEADROOM
    while best.residual > (aim if cells < CHEAP_CELLS else tolerance) and cells < most:
        if best.residual * (cells / most) ** 5 > USELESS:
            break
        cells = min(most, int(cells * np.clip((best.residual / aim) ** (1 / USUAL_ORDER), 1.5, 4)))
        best = min(solve(cells), best, key=lambda half: half.residual)
    return best
