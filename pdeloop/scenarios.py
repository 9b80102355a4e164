"""Faults and disturbances: `Scenario(seed=1, faults=[Noise(std=0.01, start=2)])`."""

from hil.scenarios import *  # noqa: F403
from hil.scenarios import __all__ as __all__
