"""One segment in the frequency domain: leaving waves = scattering matrix [entering waves; xi].

That matrix has poles where the segment would ring between two absorbing ends. They are the zeros of the
segment's own characteristic function, which is scaled to approach 1 as s grows.
"""

from functools import cached_property

import numpy as np

from offline_design.plant.response import _transfer
from offline_design.plant.response.magnus import Complex, Real, make_steps
from offline_design.plant.response.sweep import Sweep
from offline_design.plant.segment import Segment
from offline_design.plant.structure import reachable


class Scattering:
    """Called at points s, gives a logarithm of that function, and the matrix as (len s, n, n + forcing).

    `pattern` marks the entries that can differ from zero. xi has its columns only if it forces the segment.
    """

    def __init__(self, segment: Segment, tolerance: float) -> None:
        self.segment, n = segment, segment.n
        coupled, forced = segment.sources[:, :n] & ~np.eye(n, dtype=bool), segment.sources[:, n:]
        reach = reachable(coupled)
        self.pattern = np.hstack([reach, reach @ forced]) if forced.any() else reach
        self._sweep = Sweep(segment, segment.C1 if forced.any() else None, tolerance=tolerance)
        uniform = segment.speeds.is_constant and segment.A.is_constant
        self._evaluate = self._integrated
        if not (coupled.any() or forced.any()):
            self._evaluate = self._delays
        elif uniform and not forced.any() and len(segment.positive) == len(segment.negative) == 1:
            self._evaluate = self._two_port

    def __call__(self, s: Complex) -> tuple[Complex, Complex]:
        return self._evaluate(s)

    @cached_property
    def fast_gain(self) -> Real:
        """What one transit multiplies very fast waves by. Only waves that share a speed stay coupled."""
        segment, n = self.segment, self.segment.n
        if not (segment.sources[:, :n] & segment.same_speed & ~np.eye(n, dtype=bool)).any():
            return np.diag(np.exp(segment.log_gains))

        def coefficients(z: Real) -> tuple[Real, Real]:
            return np.zeros((len(z), n)), -(segment.A(z) * segment.same_speed) / segment.speeds(z)[..., None]

        steps = make_steps(coefficients, segment.length, np.asarray(segment.breaks), self._sweep.slow_count)
        gain = steps.carry(np.zeros(1, complex), np.eye(n))[0].real
        backwards = np.ix_(segment.positive, segment.positive)
        gain[backwards] = np.linalg.inv(gain[backwards])
        return np.asarray(gain * segment.same_speed)

    def _delays(self, s: Complex) -> tuple[Complex, Complex]:
        delays = np.exp(self.segment.log_gains - np.outer(s, self.segment.transit_times))
        return np.zeros(len(s), complex), np.asarray(delays[:, :, None] * np.eye(self.segment.n), complex)

    def _two_port(self, s: Complex) -> tuple[Complex, Complex]:
        """The closed form for a uniform pair of opposite waves, in which no exponential is large."""
        segment = self.segment
        (p,), (m,), times = segment.positive, segment.negative, segment.transit_times
        coupling = segment.A.base * times[:, None]
        own_p, own_m = s * times[p] - coupling[p, p], s * times[m] - coupling[m, m]
        mean, product = (own_p + own_m) / 2, coupling[p, m] * coupling[m, p]
        root = np.sqrt(mean * mean - product)
        root = np.where((root * mean.conj()).real < 0, -root, root)
        root[root == 0] = 1e-150
        shift = -product / (root + mean)  # root - mean
        spread = -np.expm1(-2 * root) / (2 * root)
        own = 1 - spread * shift
        result = np.empty((len(s), 2, 2), complex)
        result[:, p, p], result[:, p, m] = np.exp(-own_p - shift), spread * coupling[p, m]
        result[:, m, m], result[:, m, p] = np.exp(-own_m - shift), spread * coupling[m, p]
        return shift + np.log(own), result / own[:, None, None]

    def _integrated(self, s: Complex) -> tuple[Complex, Complex]:
        segment, (n, columns) = self.segment, self.pattern.shape
        back, forth = segment.positive, segment.negative
        result = self._sweep(s, np.eye(columns))  # x(length) from [x(0); xi]
        right = -result[:, back]
        right[:, :, back] = np.eye(len(back))
        determinant, leaving = _transfer.solve(result[:, back[:, None], back], right)
        scattered = result[:, forth[:, None], back]
        result[:, :, back] = 0
        for k in range(len(back)):  # a stack of tiny matrix products is slower
            result[:, forth] += scattered[:, :, k, None] * leaving[:, None, k]
        result[:, back] = leaving
        transit = s * segment.transit_times[back].sum() - segment.log_gains[back].sum()
        return np.log(determinant) - transit, result[:, :n]
