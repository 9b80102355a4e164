"""The plant as very fast waves see it: delays and reflections, with the couplings and the ODE averaged away.

With D1 and D2 the delays of x1 and x2, a round trip multiplies x1(0) by M = D1 far D2 near. Over all high
frequencies, the delays of different speeds take every combination of phases, or do so after the least change
of the speeds. No sampled controller reaches these waves, so the worst combination limits every one.
"""

from functools import cached_property

import numpy as np
from scipy import optimize

from offline_design.models import _transfer
from offline_design.models.magnus import Complex, Real
from offline_design.models.transfer import Transfer, same_speed


class HighFrequencyLimit:
    """The limit of `transfer` at high frequency."""

    def __init__(self, transfer: Transfer) -> None:
        self.plant = plant = transfer.plant
        self.inward, outward = transfer.fast_gains
        self.near, self.far = plant.Q0, self.inward @ plant.Q1 @ outward
        self.times = transfer.transit_times
        self.down, self.up = self.times[plant.positive], self.times[plant.negative]
        self.round_trip = float(self.down.max() + self.up.max())
        self._leader = same_speed(plant).argmax(axis=1)
        self.reflection_gain = float(radius(self._bound(0.0)))

    def trip(self, s: Complex) -> Complex:
        """M at the points `s`."""
        return self._trip(np.exp(-np.outer(s, self.times)))

    def __call__(self, s: Complex) -> tuple[Complex, Complex]:
        """det(I - M), and the transfer matrix from G_u u to x1(0)."""
        delayed = np.exp(-np.outer(s, self.down))[:, :, None] * self.inward
        return _transfer.solve(np.eye(self.plant.p) - self.trip(s), delayed)

    def worst(self, sigma: float) -> float:
        """The largest spectral radius of M at Re s = sigma, over all phases."""
        return float(radius(self._trip(np.exp(1j * self._worst_phases(sigma) - sigma * self.times)))[0])

    @cached_property
    def decay(self) -> float:
        """The rate at which the slowest of these waves die away; negative if they grow."""
        limit, sigma = 40 / self.round_trip, 0.0
        for _ in range(3):
            phases = self._worst_phases(sigma)

            def excess(sigma: float, phases: Real = phases) -> float:
                return float(radius(self._trip(np.exp(1j * phases - sigma * self.times)))[0] - 1)

            if excess(-limit) < 0:
                return np.inf
            top = limit
            while excess(top) > 0:
                top *= 2
            sigma = optimize.brentq(excess, -limit, top, xtol=1e-12 * limit)
        return -sigma

    def floor(self, sigma: float) -> float:
        """A lower bound on |det(I - M)| at Re s = sigma, which must be right of the waves' poles."""
        bound = self._bound(sigma)
        if radius(bound) < 1:
            return float(np.linalg.det(np.eye(self.plant.p) - bound))
        return max(0.0, 1 - self.worst(sigma)) ** self.plant.p

    def envelope(self, sigma: float) -> Real | None:
        """A bound on each entry of the transfer matrix from u to y, sampled or not, where there is one."""
        plant, bound = self.plant, self._bound(sigma)
        if radius(bound) >= 1:
            return None
        direct = np.exp(-sigma * self.down)[:, None] * np.abs(self.inward @ plant.G_u)
        return np.asarray(np.abs(plant.M_y) @ np.linalg.solve(np.eye(plant.p) - bound, direct))

    def _trip(self, delays: Complex) -> Complex:
        down, up = delays[:, self.plant.positive], delays[:, self.plant.negative]
        return np.asarray(down[:, :, None] * np.tensordot(up, self.far.T[:, :, None] * self.near[:, None], 1))

    def _bound(self, sigma: float) -> Real:
        down, up = np.exp(-sigma * self.down), np.exp(-sigma * self.up)
        return np.asarray(down[:, None] * (np.abs(self.far) * up) @ np.abs(self.near))

    def _worst_phases(self, sigma: float) -> Real:
        """(1, n), from a seeded search that stops early if it reaches the bound that the moduli give."""
        random, n = np.random.default_rng(0), self.plant.n
        bound = radius(self._bound(sigma))
        trials = np.vstack(
            [np.pi * random.integers(0, 2, (8 * n, n)), random.uniform(0, 2 * np.pi, (16 * n, n))]
        )
        for spread in 0.6 ** np.arange(10):
            trials = trials[:, self._leader]
            radii = radius(self._trip(np.exp(1j * trials - sigma * self.times)))
            best = trials[[radii.argmax()]]
            if radii.max() >= bound * (1 - 1e-9):
                break
            trials = np.vstack([best, best + spread * random.normal(size=(8 * n, n))])
        return np.asarray(best)


def radius(matrices: Real | Complex) -> Real:
    """The spectral radius of a matrix, or of each in a stack."""
    return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=-1))
