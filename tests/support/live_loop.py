"""A small loop with a control socket, for the tests of live control and of the scope."""

import math
import sys
from contextlib import contextmanager

from hil.running import runs
from runtime.compensator import Compensator
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.state_space import StateSpace
from tests.support.scripted_rig import until

# `pdeloop` as on a lab PC, where an import of SciPy or Matplotlib fails.
_LIGHT = "import sys; sys.modules.update(scipy=None, matplotlib=None); from hil.cli import main; main()"
LIGHT_COMMAND = (sys.executable, "-c", _LIGHT)


def follower(gain=2.0, rate_hz=1000, **keys):
    """An observer and a gain that take the plant x+ = x + 0.01 u to y = r. Its profile is x (1 + z)."""
    form = StateSpace(
        [[1.0]], [[0.05]], [[-gain]], C_y=[[1.0]], B_u=[[0.01]], D_r=[[gain]], latency=1,
        z=[0.0, 1.0], profile=[[[1.0]], [[2.0]]],
    )  # fmt: skip
    plant = DiscretePlant([[1.0]], [[0.01]], [[1.0]], x0=[1.0])
    return Compensator(form, rate_hz, **{"name": "follower", "plant_model": plant, **keys})


@contextmanager
def served(compensator=None, **options):
    """A run without an end, in lockstep against the emulator."""
    usual = {"clock": "lockstep", "duration": math.inf, "thread": True, "control": True, "signals": False}
    with runs.start(compensator or follower(), **usual | options) as running:
        yield running


def pass_ticks(loop, count):
    goal = loop.status()["ticks"] + count
    until(lambda: loop.status()["ticks"] >= goal)
