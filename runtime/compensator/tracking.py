"""Set points and integral action, as a layer over any realisation. With e = y - expected y:

    u  = (the realisation's u) + N (r + w)
    w+ = w + step (S [e; y; applied] - w)

w estimates the offset that the outputs would have. It is a stable filter of what was measured and applied,
so it cannot wind up; yet S is such that the compensator as a whole has exact poles at 1.
"""

from dataclasses import dataclass, replace

import numpy as np

from runtime.compensator.realisation import (
    MAX_CHANNELS,
    Array,
    ComplexArray,
    Realisation,
    check_count,
    check_fields,
)
from runtime.compensator.state_space import StateSpace
from runtime.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Tracking:
    """The matrices of the equations above. A `step` of zero leaves the feedforward alone."""

    N: Array
    S: Array
    step: float = 0.0

    def __post_init__(self) -> None:
        check_fields(self, N=(None, None))
        check_count("the number of references", self.n_r, 1, MAX_CHANNELS)
        check_fields(self, S=(self.n_r, None))
        if not isinstance(self.step, float) or not 0 <= self.step <= 1:
            raise InputError(f"step: is {self.step}; it must be from 0 to 1")

    @property
    def n_r(self) -> int:
        return int(self.N.shape[1])

    def check_fit(self, form: Realisation) -> None:
        """Refuse a realisation that this layer was not made for."""
        if form.n_r or len(self.N) != form.n_u or self.S.shape[1] != 2 * form.n_y + form.n_u:
            raise InputError("the set-point gains do not fit the realisation's channels")

    def poles(self) -> ComplexArray:
        return np.full(self.n_r if self.step else 0, 1 - self.step, dtype=complex)

    def addition(self, form: Realisation, z: ComplexArray, response: ComplexArray) -> ComplexArray:
        """What the layer adds to the rows of u in `response`, the open form of `form` at `z`."""
        S_e, S_y, S_u = np.split(self.S, [form.n_y, 2 * form.n_y], axis=1)
        z = z[:, None, None]
        seen = -S_e @ response[:, form.n_u :]
        seen[:, :, : form.n_y] += S_e + S_y
        seen[:, :, form.n_y :] += S_u * z**-form.latency
        return np.asarray(self.N @ seen * (self.step / (z - 1 + self.step)))

    def merged(self, form: StateSpace) -> StateSpace:
        """One state space for both layers. It differs only while y is lost: w then goes on moving."""
        if not self.step:
            return replace(form, B_r=np.zeros((form.n_states, self.n_r)), D_r=self.N)
        n, n_r = form.n_states, self.n_r
        S_e, S_y, S_u = np.split(self.step * self.S, [form.n_y, 2 * form.n_y], axis=1)

        def widened(matrix: Array) -> Array:
            return np.concatenate([matrix, np.zeros((*matrix.shape[:-1], n_r))], axis=-1)

        return replace(
            form,
            A=np.block([[widened(form.A)], [S_y @ form.C_y, (1 - self.step) * np.eye(n_r)]]),
            B_e=np.vstack([form.B_e, S_e + S_y]),
            B_u=np.vstack([form.B_u, S_u]),
            B_c=widened(form.B_c.T).T,
            B_r=np.zeros((n + n_r, n_r)),
            C=np.hstack([form.C, self.N]),
            D_r=self.N,
            C_y=widened(form.C_y),
            profile=widened(form.profile),
            xi=widened(form.xi),
        )
