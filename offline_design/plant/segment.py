"""A segment: a stretch on which waves travel without a reflection, in Riemann variables.

    x_t = Lambda(z) x_z + A(z) x + C1(z) xi          0 <= z <= length

Lambda is diagonal. A wave of positive speed enters at z = length and leaves at z = 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offline_design.expressions.coefficients import Coefficient, frozen
from offline_design.expressions.profiles import Array
from offline_design.plant.coefficients import Picked
from offline_design.plant.domain import Domain
from offline_design.plant.speeds import check_speeds

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class View:
    """The user's variables: w(z) = basis(z) x(z), or basis(z) x(length - z) if `mirrored`."""

    basis: Coefficient
    mirrored: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Segment:
    """The coefficients above, which are smooth between the `breaks`. `speeds` is the diagonal of Lambda."""

    length: float
    speeds: Coefficient
    A: Coefficient
    C1: Coefficient
    breaks: Array
    transit_times: Array
    view: View

    @classmethod
    def of(
        cls, speeds: Coefficient, A: Coefficient, C1: Coefficient, domain: Domain, view: View | None
    ) -> "Segment":
        """Check the speeds, and make those that differ by rounding alone exactly equal."""
        n, twins = speeds.shape[0], check_speeds(speeds, domain)
        if speeds.is_constant:
            speeds = Coefficient(frozen(speeds.base[twins]))
        elif twins != list(range(n)):
            speeds = Coefficient(np.zeros(n), function=Picked(speeds, (twins,)))
        times = frozen(domain.integral(lambda z: 1 / np.abs(speeds(z))))
        return cls(domain.length, speeds, A, C1, domain.breaks, times, view or View(Coefficient(np.eye(n))))

    @property
    def n(self) -> int:
        return len(self.transit_times)

    @cached_property
    def positive(self) -> Indices:
        return frozen(np.flatnonzero(self.speeds(0.0)[0] > 0))

    @cached_property
    def negative(self) -> Indices:
        return frozen(np.flatnonzero(self.speeds(0.0)[0] < 0))

    @property
    def round_trip(self) -> float:
        """The time there and back of the slowest waves; only there, if they all run one way."""
        return float(sum(self.transit_times[way].max(initial=0) for way in (self.positive, self.negative)))

    @cached_property
    def same_speed(self) -> NDArray[np.bool_]:
        """(n, n): whether two waves have one speed along the whole length."""
        speeds = self.speeds(np.linspace(0, self.length, 17))
        return np.asarray((speeds[:, :, None] == speeds[:, None]).all(axis=0))

    @cached_property
    def sources(self) -> NDArray[np.bool_]:
        """(n, n + n_xi): whether a wave or an ODE state feeds a wave anywhere along the segment."""
        constant = self.A.is_constant and self.C1.is_constant
        z = np.zeros(1) if constant else Domain(self.length, self.breaks).grid
        return np.hstack([self.A(z).any(axis=0), self.C1(z).any(axis=0)])

    @cached_property
    def log_gains(self) -> Array:
        """The logarithm of what the diagonal of A multiplies each wave by in one transit."""
        if self.A.is_constant:
            return np.asarray(np.diag(self.A.base) * self.transit_times)
        domain = Domain(self.length, self.breaks)
        return domain.integral(lambda z: np.einsum("kii->ki", self.A(z)) / np.abs(self.speeds(z)))

    def user_view(self, z_user: ArrayLike) -> tuple[Array, Array]:
        """(z, T), such that the user's variables at z_user[k] are T[k] @ x(z[k]). T is (len(z), n, n).

        The map from z_user to z is its own inverse.
        """
        points = np.asarray(z_user, dtype=float).reshape(-1)
        return self.length - points if self.view.mirrored else points, self.view.basis(points)

    def faster(self, factor: float) -> "Segment":
        """The same segment with all of Lambda multiplied by `factor`."""
        return replace(
            self, speeds=self.speeds.times(factor), transit_times=frozen(self.transit_times / factor)
        )
