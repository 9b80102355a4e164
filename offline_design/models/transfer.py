"""The exact plant in the frequency domain, from integrating Lambda x' = (s - A) x - C1 xi along z."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offline_design.models import _transfer
from offline_design.models.magnus import Complex, Real, Steps, make_steps
from offline_design.plant.riemann import Plant

MAX_STEPS = 2048
_LOWEST, _HIGHEST = 3, 16
_PROBES = np.arange(8) * (5**0.5 - 1) / 2 % 1


class Sweep:
    """Solves Lambda x' = (s - A) x - forcing(z) c for many s, with c constant, and integrates weights(z) x.

    `forcing(z)` is (len z, n, q) and `weights(z)` is (len z, r, n); `breaks` adds the places where they jump
    or kink to the plant's own. The steps are halved until the relative error is about `tolerance`.
    `speed_factor` multiplies every speed.
    """

    def __init__(
        self,
        plant: Plant,
        forcing: Callable[[Real], Real] | None = None,
        weights: Callable[[Real], Real] | None = None,
        breaks: ArrayLike = (),
        *,
        tolerance: float = 1e-5,
        speed_factor: float = 1.0,
    ) -> None:
        self.plant = plant
        self._forcing = forcing or (lambda z: np.zeros((len(z), plant.n, 0)))
        self._weights = weights or (lambda z: np.zeros((len(z), 0, plant.n)))
        self._breaks = np.union1d(plant.breaks, np.asarray(breaks, float))
        self._speed_factor = speed_factor
        self._tables: dict[int, Steps] = {}
        self._transit = float(np.max(plant.transit_times)) / speed_factor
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
        steps = make_steps(self._coefficients, self.plant.length, self._breaks, count, places)
        stops, index = np.unique(np.searchsorted(steps.edges, places), return_inverse=True)
        x, states = self._padded(start).astype(complex), []
        for first, last in zip([0, *stops], stops, strict=False):
            x = steps.part(first, last).carry(points, np.eye(x.shape[-2])) @ x
            states.append(x[:, : self.plant.n])
        return np.stack(states, axis=1)[:, index]

    def _octaves(self, s: Complex) -> NDArray[np.intc]:
        return np.asarray(np.frexp(np.abs(s) * self._transit)[1].clip(_LOWEST, _HIGHEST))

    def _padded(self, start: ArrayLike) -> Real:
        """`start`, with zeros for the integrals."""
        n, rows = self.plant.n, self.steps(2).mean.shape[1]
        return np.insert(np.asarray(start, float), [n] * (rows - n), 0, axis=0)

    def steps(self, count: int) -> Steps:
        """The integrator's tables for about `count` steps."""
        if count not in self._tables:
            steps = make_steps(self._coefficients, self.plant.length, self._breaks, count)
            # The least difference in transit time between two tables would be a large phase for a fast wave.
            delays = steps.delays[:, : self.plant.n]
            delays *= self.plant.transit_times / self._speed_factor / np.abs(delays.sum(axis=0))
            self._tables[count] = steps
        return self._tables[count]

    def _coefficients(self, z: Real) -> tuple[Real, Real]:
        n = self.plant.n
        slowness = 1 / (self._speed_factor * self.plant.speeds(z))
        forcing, weights = self._forcing(z), self._weights(z)
        rows = n + weights.shape[1]
        r = np.zeros((len(z), rows + forcing.shape[2]))
        B = np.zeros((len(z), rows, r.shape[1]))
        r[:, :n] = slowness
        B[:, :n, :n] = -slowness[..., None] * self.plant.A(z)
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


class Transfer:
    """The plant's transfer matrix from u to y, and the entire function whose zeros are its poles."""

    def __init__(self, plant: Plant, *, tolerance: float = 1e-5, speed_factor: float = 1.0) -> None:
        self.plant = plant
        self.speed_factor = speed_factor
        # Without C1, xi only sets x2(0), and the integration need not carry it.
        self._forced = not plant.C1.is_constant or bool(plant.C1(0.0).any())
        forcing = plant.C1 if self._forced else None
        self.sweep = Sweep(plant, forcing, tolerance=tolerance, speed_factor=speed_factor)
        steps = self.sweep.steps(self.sweep.count(_LOWEST))
        self.transit_times: Real = plant.transit_times / speed_factor
        self._ode_rate = np.abs(np.linalg.eigvals(plant.F)).max(initial=1 / self.transit_times.max())
        self._log_growth = 2 * np.log(steps.growth).sum(axis=0)[: plant.n]

    def __call__(self, s: ArrayLike) -> tuple[Complex, Complex]:
        """The characteristic function, (len s,), and the transfer matrix, (len s, p, p).

        The first is scaled to approach det(sI - F) as s grows along the real axis.
        """
        log, P = self.logarithmic(s)
        return np.exp(log), P

    def logarithmic(self, s: ArrayLike) -> tuple[Complex, Complex]:
        """The same, with a logarithm of the characteristic function, which a large ODE cannot overflow."""
        plant, p = self.plant, self.plant.p
        s = np.atleast_1d(np.asarray(s, complex))
        size = p + plant.n_xi
        start = np.zeros((plant.n + plant.n_xi, size))
        start[plant.positive, :p] = np.eye(p)
        start[plant.negative] = np.hstack([plant.Q0, plant.C2])
        start[plant.n :, p:] = np.eye(plant.n_xi)
        end = self.sweep(s, start if self._forced else start[: plant.n])
        matrix = np.empty((len(s), size, size), complex)
        matrix[:, :p] = end[:, plant.positive] - premultiply(plant.Q1, end[:, plant.negative])
        matrix[:, p:, :p] = -plant.B
        matrix[:, p:, p:] = s[:, None, None] * np.eye(plant.n_xi) - plant.F
        rate = np.abs(s) + self._ode_rate
        matrix[:, p:] /= rate[:, None, None]
        determinant, state = _transfer.solve(matrix, np.vstack([plant.G_u, np.zeros((plant.n_xi, p))]))
        transit = s * self.transit_times[plant.positive].sum() + self._log_growth[plant.positive].sum()
        with np.errstate(divide="ignore"):
            log = np.log(determinant) + plant.n_xi * np.log(rate) - transit
        return log, premultiply(np.hstack([plant.M_y, plant.N_y]), state)

    @cached_property
    def fast_gains(self) -> tuple[Real, Real]:
        """What one transit multiplies a very fast wave by, for x1 and for x2.

        The matrices are diagonal, except among components that share a speed: those stay coupled.
        """
        plant = self.plant
        together = same_speed(plant)

        def coefficients(z: Real) -> tuple[Real, Real]:
            B = -(plant.A(z) * together) / (self.speed_factor * plant.speeds(z))[..., None]
            return np.zeros((len(z), plant.n)), B

        steps = make_steps(coefficients, plant.length, np.asarray(plant.breaks), self.sweep.count(_LOWEST))
        across = steps.carry(np.zeros(1, complex), np.eye(plant.n))[0].real
        down, up = np.ix_(plant.positive, plant.positive), np.ix_(plant.negative, plant.negative)
        return np.linalg.inv(across[down]), across[up]


def same_speed(plant: Plant) -> Real:
    """(n, n): 1 where two components have one speed along the whole length, else 0."""
    speeds = plant.speeds(np.linspace(0, plant.length, 17))
    return np.asarray((speeds[:, :, None] == speeds[:, None]).all(axis=0), float)


def premultiply(matrix: Real, stack: Complex) -> Complex:
    """matrix @ stack, as one product instead of one for each item of the stack."""
    return np.moveaxis(np.tensordot(matrix, stack, (1, 1)), 0, 1)
