"""A compensator in the frequency domain, with every command applied and the latency included."""

from functools import cached_property

import numpy as np

from offline_design.analysis.counting.memo import Memo, Values
from offline_design.analysis.counting.sampled_plant import log_polynomial
from offline_design.plant.response import _transfer
from offline_design.plant.response.magnus import Complex, Real
from runtime.compensator import Compensator
from runtime.compensator.resolvent import Resolvent


class ControllerResponse:
    """Called at points s, gives the logarithm of its characteristic function and its map from y to u."""

    def __init__(self, compensator: Compensator) -> None:
        self.compensator, self.period = compensator, 1 / compensator.rate_hz
        self.latency = compensator.latency_ticks * self.period
        self._memo = Memo(self._evaluate)
        # The poles with the loop through the applied input closed; a delay line has too many to list.
        self.poles: Complex | None = None
        self._matrices: tuple[Real, ...] = ()  # from y to u; a delay line has none
        self.memory = self.latency * compensator.n_u
        if compensator.realisation == "state_space":
            A, B, C, D = compensator.state_space().closed_form()
            B, self._D = B[:, : compensator.n_y], D[:, : compensator.n_y]
            self._resolvent, self._matrices = Resolvent(A, B, C), (A, B, C, self._D)
            self.poles = self._resolvent.poles
            self.memory += len(A) * self.period
        else:
            # A delay line's states are its past y and u, and its determinant multiplies the filters on u.
            self.memory += compensator.n_states * self.period / 2

    def __call__(self, s: Complex) -> Values:
        return self._memo(s)

    def equals(self, other: "ControllerResponse") -> bool:
        """Whether both are the same state space from y to u, to the bit, at the same rate and latency."""
        return (
            bool(self._matrices and other._matrices)
            and (self.period, self.latency) == (other.period, other.latency)
            and all(map(np.array_equal, self._matrices, other._matrices))
        )

    def landmarks(self, lowest: float) -> Real:
        """Frequencies above `lowest` among which a state space shows all its peaks."""
        nyquist = np.pi / self.period
        steps = np.arange(max(0, int(16 * np.log2(nyquist / lowest))) + 1)
        return np.union1d(nyquist * 2.0 ** (-steps / 16), self._resonances[self._resonances > lowest])

    def phase_to_nyquist(self, s: complex) -> float:
        """How far the characteristic function of a state space turns from `s` up to the Nyquist frequency."""
        assert self.poles is not None
        z = np.exp(s * self.period)
        inside, outside = self.poles[np.abs(self.poles) < abs(z)], self.poles[np.abs(self.poles) >= abs(z)]

        def phase(z: complex) -> float:
            return float(np.angle(1 - inside / z).sum() + np.angle(1 - z / outside).sum())

        return phase(-abs(z)) - phase(z) - len(outside) * (np.pi - s.imag * self.period)

    @cached_property
    def _resonances(self) -> Real:
        return np.zeros(0) if self.poles is None else np.angle(self.poles[self.poles.imag > 0]) / self.period

    def _evaluate(self, s: Complex) -> Values:
        z, late = np.exp(s * self.period), np.exp(-s * self.latency)[:, None, None]
        if self.poles is not None:
            return log_polynomial(self.poles, z), (self._resolvent(z) + self._D) * late
        H_y, H_u = self.compensator.open_response(z)
        determinant, response = _transfer.solve(np.eye(self.compensator.n_u) - H_u, H_y)
        return np.log(determinant) + log_polynomial(self.compensator.open_poles(), z), response * late
