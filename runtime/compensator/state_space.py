"""The state-space realisation. With e = y - C_y x, and q the commands that wait for their tick:

    u  = C x + D_e e + D_r r + D_q q
    x+ = A x + B_e e + B_r r + B_u applied + B_c commanded

An observer has a model in A, B_u and C_y. A plain controller has C_y = 0, so that e is y. It may have a B_0:
the first y after rest adds B_0 y to x before that tick's u, so that its filters start settled.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from runtime.compensator.kernels._stepper import StateSpaceStepper
from runtime.compensator.realisation import (
    MAX_CHANNELS,
    MAX_LATENCY,
    MAX_STATES,
    Array,
    ComplexArray,
    check_count,
    check_fields,
)
from runtime.compensator.resolvent import Resolvent
from runtime.errors import InputError

ZEROS: Any = None


@dataclass(frozen=True, eq=False, repr=False)
class StateSpace:
    """The matrices of the equations above; those left out are zero.

    q is oldest first, so it starts with the input held over this tick. When y is lost, e keeps its last
    value; if the form `coasts`, e is zero after BRIDGED_TICKS such ticks in a row. If it does not, e and r
    are zero until the first y. B_0 has no rows if x starts from zero.
    `profile @ x` is w at the places `z`, and `xi @ x` is xi.
    """

    kind: ClassVar[str] = "state_space"

    A: Array
    B_e: Array
    C: Array
    D_e: Array = ZEROS
    C_y: Array = ZEROS
    B_u: Array = ZEROS
    B_c: Array = ZEROS
    B_r: Array = ZEROS
    D_r: Array = ZEROS
    D_q: Array = ZEROS
    latency: int = 0
    coasts: bool = False
    z: Array = ZEROS
    profile: Array = ZEROS
    xi: Array = ZEROS
    B_0: Array = ZEROS

    def __post_init__(self) -> None:
        check_fields(self, B_e=(None, None), z=(None,))
        n, n_y = self.B_e.shape
        check_count("the number of states", n, 0, MAX_STATES)
        check_fields(self, A=(n, n), C=(None, n))
        check_count("the number of measurements", n_y, 1, MAX_CHANNELS)
        check_count("the number of inputs", n_u := self.n_u, 1, MAX_CHANNELS)
        check_count("latency_ticks", self.latency, 0, MAX_LATENCY)
        check_count("coasts", self.coasts, 0, 1)
        check_fields(self, D_r=(n_u, None))
        check_count("the number of references", self.n_r, 0, MAX_CHANNELS)
        check_fields(self, D_e=(n_u, n_y), D_q=(n_u, self.latency * n_u), C_y=(n_y, n))
        check_fields(self, B_u=(n, n_u), B_c=(n, n_u), B_r=(n, self.n_r))
        check_fields(self, profile=(len(self.z), None, n), xi=(None, n), B_0=(None, n_y))
        if len(self.B_0) and (len(self.B_0) != n or self.C_y.any()):
            raise InputError(f"B_0: needs a row for each of the {n} states, and a form with no C_y")

    @property
    def n_states(self) -> int:
        return len(self.A)

    @property
    def n_y(self) -> int:
        return int(self.B_e.shape[1])

    @property
    def n_u(self) -> int:
        return len(self.C)

    @property
    def n_r(self) -> int:
        return int(self.D_r.shape[1])

    def stepper(self) -> StateSpaceStepper:
        return StateSpaceStepper(self)

    @cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(
            self.A - self.B_e @ self.C_y,
            np.hstack([self.B_e, self.B_u, self.B_c]),
            np.vstack([self.C - self.D_e @ self.C_y, self.C_y]),
        )

    def response(self, z: ComplexArray) -> ComplexArray:
        n_y, n_u = self.n_y, self.n_u
        through_x, z = self._resolvent(z), z[:, None, None]
        result = through_x[:, :, : n_y + n_u].copy()
        result[:, :, n_y:] = result[:, :, n_y:] * z**-self.latency + through_x[:, :, n_y + n_u :]
        result[:, :n_u, :n_y] += self.D_e
        for slot in range(self.latency):
            result[:, :n_u, n_y:] += self.D_q[:, slot * n_u : (slot + 1) * n_u] * z ** (slot - self.latency)
        return result

    def poles(self) -> ComplexArray:
        return self._resolvent.poles

    def estimate(self, stepper: StateSpaceStepper) -> tuple[Array, Array, Array]:
        x = stepper.state
        return self.z, self.profile @ x, self.xi @ x

    def closed_form(self) -> tuple[Array, Array, Array, Array]:
        """(A, B, C, D) from [y; r] to u when every command is applied; the state is [x; q]."""
        n, n_u = self.n_states, self.n_u
        queued = self.latency * n_u if self.B_u.any() or self.D_q.any() else 0
        C = np.hstack([self.C - self.D_e @ self.C_y, self.D_q[:, :queued]])
        D = np.hstack([self.D_e, self.D_r])
        A, from_u = np.zeros((n + queued, n + queued)), np.zeros((n + queued, n_u))
        A[:n, :n], from_u[:n] = self.A - self.B_e @ self.C_y, self.B_c
        if queued:
            A[:n, n : n + n_u], A[n:, n:], from_u[-n_u:] = self.B_u, np.eye(queued, k=n_u), np.eye(n_u)
        else:
            from_u += self.B_u
        B = np.vstack([np.hstack([self.B_e, self.B_r]), np.zeros((queued, D.shape[1]))])
        return A + from_u @ C, B + from_u @ D, C, D


def require_state_space(form: object, purpose: str) -> StateSpace:
    """`form`, if it is a state space."""
    if not isinstance(form, StateSpace):
        raise InputError(f'{purpose} needs a state space; set realisation = "state_space" under [loop]')
    return form
