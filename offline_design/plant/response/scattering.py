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
        # Uncoupled waves, and uniform pairs of opposite waves, have closed forms.
        linked, uniform = reachable(coupled | coupled.T), segment.speeds.is_constant and segment.A.is_constant
        self._pairs = [(p, m) for p in segment.positive for m in segment.negative if linked[p, m]]
        self._alone = np.flatnonzero(linked.sum(axis=1) == 1)
        simple = len(self._alone) == n or (uniform and len(self._alone) + 2 * len(self._pairs) == n)
        self._in_closed_form = simple and linked.sum(axis=1).max() <= 2 and not forced.any()

    def __call__(self, s: Complex) -> tuple[Complex, Complex]:
        if not self._in_closed_form:
            return self._integrated(s)
        segment, alone = self.segment, self._alone
        log, result = np.zeros(len(s), complex), np.zeros((len(s), segment.n, segment.n), complex)
        result[:, alone, alone] = np.exp(segment.log_gains[alone] - np.outer(s, segment.transit_times[alone]))
        for p, m in self._pairs:
            log += self._two_port(s, p, m, result)
        return log, result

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

    def _two_port(self, s: Complex, p: int, m: int, result: Complex) -> Complex:
        """Fill in the entries of a pair, by a form in which no exponential is large.

        Returns its logarithm.
        """
        times = self.segment.transit_times
        coupling = self.segment.A.base * times[:, None]
        own_p, own_m = s * times[p] - coupling[p, p], s * times[m] - coupling[m, m]
        mean, product = (own_p + own_m) / 2, coupling[p, m] * coupling[m, p]
        root = np.sqrt(mean * mean - product)
        root = np.where((root * mean.conj()).real < 0, -root, root)
        root[root == 0] = 1e-150
        shift = -product / (root + mean)  # root - mean
        spread = -np.expm1(-2 * root) / (2 * root)
        own = 1 - spread * shift
        result[:, p, p], result[:, p, m] = np.exp(-own_p - shift) / own, spread / own * coupling[p, m]
        result[:, m, m], result[:, m, p] = np.exp(-own_m - shift) / own, spread / own * coupling[m, p]
        return np.asarray(shift + np.log(own))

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
