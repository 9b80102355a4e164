"""A loop finds its compensator's eigenvalues only if a tick may need them, and then before it starts."""

import numpy as np
import pytest

from runtime.compensator import Compensator
from tests.support.scripted_rig import ScriptedRig, rigged, until


@pytest.fixture
def solved(monkeypatch):
    """The matrices whose eigenvalues have been asked for."""
    matrices = []
    for name in ("eig", "eigvals"):
        solve = getattr(np.linalg, name)
        monkeypatch.setattr(np.linalg, name, lambda A, solve=solve: matrices.append(A) or solve(A))
    return matrices


def integrator():
    return Compensator.from_arrays([[1.0]], [[0.01]], [[-1.0]], [[0.0]], rate_hz=1000)


@pytest.mark.parametrize("armed", [True, False])
def test_a_lockstep_loop_that_ends_at_a_trip_finds_none(solved, armed):
    with rigged(integrator(), ScriptedRig(y_at={20: np.nan}), armed=armed) as loop, loop:
        if not armed:
            loop.arm()
        assert loop.wait(30)
    assert loop.close()["stop_reason"] == "y_not_finite" and solved == []


def test_a_loop_that_stays_finds_them_once_before_it_starts(solved):
    with rigged(integrator(), stay=True) as loop:
        assert len(solved) == 1
        with loop:
            until(lambda: loop.status()["ticks"] > 5)
            loop.disarm()
            safe_at = loop.status()["ticks"]
            until(lambda: loop.status()["ticks"] > safe_at + 5)
            assert loop.recent(1)["demand"] == 0  # the integrator rests
    assert len(solved) == 1


@pytest.mark.realtime
@pytest.mark.parametrize("clock", ["host", "board"])
def test_a_real_clock_needs_them_since_it_ticks_until_its_arming_is_confirmed(solved, clock):
    with rigged(integrator(), clock=clock, check_speed=False) as loop:
        assert len(solved) == 1
        loop.close()
