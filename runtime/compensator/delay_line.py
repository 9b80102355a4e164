"""The delay-line realisation. With w = [y; applied u], N taps, and q the commands that wait for their tick:

    [free u; expected y][k] = sum over j = 1..N of taps[j - 1] w[k - j]  +  C x[k]
    u[k]     = free u[k] + D y[k] + D_q q[k]
    x[k + 1] = A x[k] + B w[k - N]

The observer forgets a sample in finite time, but for the modes of its ODE; x carries those.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from runtime.compensator.fir_response import fir_response
from runtime.compensator.kernels._delay_line import DelayLineStepper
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

MAX_LAGS = 1 << 17
MAX_TAPS = 1 << 22  # over all pairs of channels: 32 MB, and as many multiplications in a tick


def most_lags(channels: int) -> int:
    """The longest memory, in ticks, of a delay line with this many measurements and inputs together."""
    return min(MAX_LAGS, MAX_TAPS // channels**2)


@dataclass(frozen=True, eq=False, repr=False)
class DelayLine:
    """The arrays of the equations above. q is oldest first.

    A lost y is replaced by the expected one, plus the last innovation for up to BRIDGED_TICKS in a row.

    The estimate needs less detail than the control. The past w, newest first, is cut into spans of
    len(basis) ticks, and each is reduced to basis' w. `profile` and `xi` take these moments, ordered by
    span, column of basis and channel, and followed by x, to w at the places `z` and to xi.
    """

    kind: ClassVar[str] = "delay_line"

    taps: Array
    D: Array
    D_q: Array
    A: Array
    B: Array
    C: Array
    latency: int
    basis: Array
    z: Array
    profile: Array
    xi: Array

    def __post_init__(self) -> None:
        check_fields(self, D=(None, None), B=(None, None), basis=(None, None), z=(None,))
        check_count("the number of measurements", self.n_y, 1, MAX_CHANNELS)
        check_count("the number of inputs", self.n_u, 1, MAX_CHANNELS)
        check_count("the number of modes", modes := len(self.B), 0, MAX_STATES)
        check_count("latency_ticks", self.latency, 0, MAX_LATENCY)
        channels = self.n_y + self.n_u
        check_fields(self, taps=(None, channels, channels), D_q=(self.n_u, self.latency * self.n_u))
        check_fields(self, A=(modes, modes), B=(modes, channels), C=(channels, modes))
        check_count("the number of taps", lags := len(self.taps), 1, most_lags(channels))
        span, orders = self.basis.shape
        if not span or lags % span:
            raise InputError(f"basis: has {span} rows, which do not divide the {lags} taps")
        width = lags // span * orders * channels + modes
        check_fields(self, profile=(len(self.z), None, width), xi=(None, width))

    @property
    def n_states(self) -> int:
        """The numbers that it remembers."""
        return len(self.taps) * (self.n_y + self.n_u) + len(self.A)

    @property
    def n_y(self) -> int:
        return int(self.D.shape[1])

    @property
    def n_u(self) -> int:
        return len(self.D)

    @property
    def n_r(self) -> int:
        return 0

    def stepper(self) -> DelayLineStepper:
        return DelayLineStepper(self)

    @cached_property
    def _parts(self) -> tuple[Array, Resolvent]:
        """The map from [y; commanded u] without the ODE, as one filter; and the ODE."""
        n_y, n_u, lags, latency = self.n_y, self.n_u, len(self.taps), self.latency
        taps = np.zeros((1 + lags + latency, n_u + n_y, n_y + n_u))
        taps[0, :n_u, :n_y] = self.D
        taps[1 : 1 + lags, :, :n_y] = self.taps[:, :, :n_y]
        taps[1 : 1 + latency, :n_u, n_y:] = self.D_q.reshape(n_u, latency, n_u).transpose(1, 0, 2)[::-1]
        taps[1 + latency :, :, n_y:] = self.taps[:, :, n_y:]
        return taps, Resolvent(self.A, self.B, self.C)

    def response(self, z: ComplexArray) -> ComplexArray:
        taps, ode = self._parts
        late = ode(z) * np.exp(-len(self.taps) * np.log(z))[:, None, None]
        late[:, :, self.n_y :] *= z[:, None, None] ** -self.latency
        return np.asarray(fir_response(taps, z) + late)

    def poles(self) -> ComplexArray:
        return np.linalg.eigvals(self.A).astype(complex)

    def estimate(self, stepper: DelayLineStepper) -> tuple[Array, Array, Array]:
        spans = stepper.past.reshape(-1, len(self.basis), self.n_y + self.n_u)
        summary = np.append(self.basis.T @ spans, stepper.state)
        return self.z, self.profile @ summary, self.xi @ summary
