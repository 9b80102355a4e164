"""How long a compensator remembers, which decides how it waits and how it is swapped in."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from runtime.compensator.compensator import Compensator
from runtime.compensator.delay_line import DelayLine
from runtime.compensator.state_space import StateSpace

FORGOTTEN = 0.01
ROUNDING = 1e-10  # an integrator's pole may be this far inside the unit circle
WOUND_UP = 4  # a steady gain over the immediate one. Replay depends on it, so it cannot change.

_memories: WeakKeyDictionary[Compensator, float] = WeakKeyDictionary()
_wind_up: WeakKeyDictionary[Compensator, bool] = WeakKeyDictionary()


def memory_ticks(compensator: Compensator) -> float:
    """How many ticks of y and u it takes until all but FORGOTTEN of the compensator's start has died away."""
    if compensator not in _memories:
        _memories[compensator] = _from_poles(compensator)
    return _memories[compensator]


def winds_up(compensator: Compensator) -> bool:
    """Whether an error that it cannot act on builds up in it. The loop rests such a one while not armed."""
    if compensator not in _wind_up:
        _wind_up[compensator] = memory_ticks(compensator) == math.inf or _is_a_lag(compensator)
    return _wind_up[compensator]


def has_observer(compensator: Compensator) -> bool:
    """Whether it has a model of the plant. If not, it takes the commanded u only for its anti-windup."""
    return not isinstance(compensator.form, StateSpace) or bool(compensator.form.C_y.any())


def _is_a_lag(compensator: Compensator) -> bool:
    """A lead is better left running, since from rest it would see y as a step. So is an observer."""
    form = compensator.form
    if not isinstance(form, StateSpace) or has_observer(compensator):
        return False
    immediate = np.hstack([form.D_e, form.D_r])
    settled = np.linalg.solve(np.eye(form.n_states) - form.A, np.hstack([form.B_e, form.B_r]))
    return bool(np.linalg.norm(immediate + form.C @ settled) > WOUND_UP * np.linalg.norm(immediate))


def _from_poles(compensator: Compensator) -> float:
    form, tracking = compensator.form, compensator.tracking
    # StateSpace.poles needs SciPy, which a lab PC may lack.
    poles = np.linalg.eigvals(form.A - form.B_e @ form.C_y) if isinstance(form, StateSpace) else form.poles()
    radius = np.abs([0, *poles, *(tracking.poles() if tracking else ())]).max()
    if radius >= 1 - ROUNDING:
        return math.inf
    lags = len(form.taps) if isinstance(form, DelayLine) else 0
    return lags + (math.log(FORGOTTEN) / math.log(radius) if radius else 0)
