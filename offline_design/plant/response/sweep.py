"""Integrates a segment's equations along z in the frequency domain, to a given tolerance."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offline_design.plant.response.magnus import Complex, Real, Steps, make_steps
from offline_design.plant.segment import Segment

MAX_STEPS = 2048
_LOWEST, _HIGHEST = 3, 16
_PROBES = np.arange(8) * (5**0.5 - 1) / 2 % 1


class Sweep:
    """Solves Lambda x' = (s - A) x - forcing(z) c for many s, with c constant, and integrates weights(z) x.

    `forcing(z)` is (len z, n, q) and `weights(z)` is (len z, r, n); `breaks` adds the places where they jump
    or kink to the segment's own. The steps are halved until the relative error is about `tolerance`.
    """

    def __init__(
        self,
        segment: Segment,
        forcing: Callable[[Real], Real] | None = None,
        weights: Callable[[Real], Real] | None = None,
        breaks: ArrayLike = (),
        *,
        tolerance: float = 1e-5,
    ) -> None:
        self.segment = segment
        self._forcing = forcing or (lambda z: np.zeros((len(z), segment.n, 0)))
        self._weights = weights or (lambda z: np.zeros((len(z), 0, segment.n)))
        self._breaks = np.union1d(segment.breaks, np.asarray(breaks, float))
        self._tables: dict[int, Steps] = {}
        self._transit = float(np.max(segment.transit_times))
        self._tolerance = tolerance
        self._counts: dict[int, int] = {}

    def __call__(self, s: ArrayLike, start: ArrayLike) -> Complex:
        """[x(length); integrals], (len s, n + r, columns), from `start` = [x(0); c], (n + q, columns)."""
        points = np.atleast_1d(np.asarray(s, complex))
        octaves, index = np.unique(self._octaves(points), return_inverse=True)
        counts = np.array([self.count(int(octave)) for octave in octaves], int)[index]
        # The series in a step holds only while the real exponentials in it stay modest.
        least = np.minimum(4 * np.abs(points.real) * self._transit, MAX_STEPS - 1)
        counts = np.maximum(counts, 2 ** np.frexp(least)[1].clip(0))
        rows, padded = self.steps(2).mean.shape[1], self._padded(start)
        result = np.empty((len(points), rows, padded.shape[1]), complex)
        for count in np.unique(counts):
            chosen = counts == count
            result[chosen] = self.steps(int(count)).carry(points[chosen], padded)[:, :rows]
        return result

    def along(self, s: ArrayLike, start: ArrayLike, z: ArrayLike) -> Complex:
        """x at the places `z`, (len s, len z, n, columns), from `start` = [x(0); c]."""
        points, places = np.atleast_1d(np.asarray(s, complex)), np.asarray(z, float)
        count = max(map(self.count, range(_LOWEST, self._octaves(points).max() + 1)))
        steps = make_steps(self._coefficients, self.segment.length, self._breaks, count, places)
        stops, index = np.unique(np.searchsorted(steps.edges, places), return_inverse=True)
        x, states = self._padded(start).astype(complex), []
        for first, last in zip([0, *stops], stops, strict=False):
            x = steps.part(first, last).carry(points, np.eye(x.shape[-2])) @ x
            states.append(x[:, : self.segment.n])
        return np.stack(states, axis=1)[:, index]

    @property
    def slow_count(self) -> int:
        """The number of steps for the slowest s."""
        return self.count(_LOWEST)

    def _octaves(self, s: Complex) -> NDArray[np.intc]:
        return np.asarray(np.frexp(np.abs(s) * self._transit)[1].clip(_LOWEST, _HIGHEST))

    def _padded(self, start: ArrayLike) -> Real:
        """`start`, with zeros for the integrals."""
        n, rows = self.segment.n, self.steps(2).mean.shape[1]
        return np.insert(np.asarray(start, float), [n] * (rows - n), 0, axis=0)

    def steps(self, count: int) -> Steps:
        """The integrator's tables for about `count` steps."""
        if count not in self._tables:
            steps = make_steps(self._coefficients, self.segment.length, self._breaks, count)
            # The least difference in transit time between two tables would be a large phase for a fast wave.
            delays = steps.delays[:, : self.segment.n]
            delays *= self.segment.transit_times / np.abs(delays.sum(axis=0))
            self._tables[count] = steps
        return self._tables[count]

    def _coefficients(self, z: Real) -> tuple[Real, Real]:
        n = self.segment.n
        slowness = 1 / self.segment.speeds(z)
        forcing, weights = self._forcing(z), self._weights(z)
        rows = n + weights.shape[1]
        r = np.zeros((len(z), rows + forcing.shape[2]))
        B = np.zeros((len(z), rows, r.shape[1]))
        r[:, :n] = slowness
        B[:, :n, :n] = -slowness[..., None] * self.segment.A(z)
        B[:, :n, rows:] = -slowness[..., None] * forcing
        B[:, n:, :n] = weights
        return r, B

    @cached_property
    def _scale(self) -> Real:
        """What the error of each entry is measured against: all that can reach it, in whatever units."""
        steps = self.steps(32)
        reach = np.abs(steps.carry(8j * _PROBES / self._transit, np.eye(steps.delays.shape[1]))).max(axis=0)
        return np.asarray(reach @ (reach / np.diag(reach)[:, None]))

    def count(self, octave: int) -> int:
        """The fewest steps that agree with twice as many, for |s| up to 2**octave per transit time.

        The error peaks where a step holds about one wavelength, so fast waves need fewer steps again.
        """
        if octave not in self._counts:
            top = 2.0**octave / self._transit
            s = 1j * top * (_PROBES if octave == _LOWEST else (1 + _PROBES) / 2)
            # Slow poles decide most verdicts, and accuracy is cheap there.
            tolerance = self._tolerance * np.clip(3.0 ** (octave - 7), 0.01, 1)
            count, start = 2, np.eye(self.steps(2).delays.shape[1])
            fine = self.steps(count).carry(s, start)
            while count < MAX_STEPS:
                coarse, fine = fine, self.steps(2 * count).carry(s, start)
                if np.all(np.abs(coarse - fine) <= tolerance * self._scale):
                    break
                count *= 2
            self._counts[octave] = count
        return self._counts[octave]
