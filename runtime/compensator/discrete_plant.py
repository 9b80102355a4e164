"""A sampled linear plant, as a compensator file carries it for the emulator:

x+ = A x + B u + E_far d_far + E_ode d_ode        y = C x + D u
"""

import math
from dataclasses import dataclass

import numpy as np

from runtime.compensator.realisation import (
    MAX_CHANNELS,
    MAX_STATES,
    Array,
    check_count,
    check_fields,
    checked,
)
from runtime.compensator.state_space import ZEROS
from runtime.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class DiscretePlant:
    """The matrices above, for inputs held over a tick; those left out are zero.

    y is sampled just before u changes, so D acts on the input held over the tick that has just ended.
    For a wave plant, d_far adds to x2(0) and d_ode to xi'; `profile @ x` is w at the places `z`.
    `xi @ x` is xi, and the length of `norm @ x` is the plant norm (by default, that of x).
    `rate_hz` is the rate at which it was sampled. Left at 0, it serves a loop of any rate.
    """

    A: Array
    B: Array
    C: Array
    D: Array = ZEROS
    x0: Array = ZEROS
    E_far: Array = ZEROS
    E_ode: Array = ZEROS
    norm: Array = ZEROS
    z: Array = ZEROS
    profile: Array = ZEROS
    xi: Array = ZEROS
    rate_hz: float = 0.0

    def __post_init__(self) -> None:
        check_fields(self, B=(None, None), z=(None,))
        n = len(self.B)
        check_count("the number of plant states", n, 0, MAX_STATES)
        check_fields(self, A=(n, n), C=(None, n))
        check_count("the number of plant inputs", self.n_u, 1, MAX_CHANNELS)
        check_count("the number of plant outputs", self.n_y, 1, MAX_CHANNELS)
        if self.norm is None:
            object.__setattr__(self, "norm", np.eye(n))
        check_fields(self, D=(self.n_y, self.n_u), x0=(n,), E_far=(n, None), E_ode=(n, None), norm=(n, n))
        check_fields(self, profile=(len(self.z), None, n), xi=(None, n))
        if checked("rate_hz", self.rate_hz) < 0:
            raise InputError(f"rate_hz: is {self.rate_hz}; it must be above zero")

    def check_rate(self, rate_hz: float) -> None:
        """Refuse a loop at another rate than this plant was sampled at."""
        if self.rate_hz and not math.isclose(self.rate_hz, rate_hz, rel_tol=1e-6):
            raise InputError(
                f"the plant was sampled at {self.rate_hz:.9g} Hz, and the controller runs at {rate_hz:.9g}; "
                "give both the same rate, or give the continuous system as the plant"
            )

    @property
    def n_states(self) -> int:
        return len(self.A)

    @property
    def n_u(self) -> int:
        return int(self.B.shape[1])

    @property
    def n_y(self) -> int:
        return len(self.C)
