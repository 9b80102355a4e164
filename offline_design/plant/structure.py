"""Segments, and the one linear system that joins their ends to each other, to the ODE, to u and to y.

    xi'      = F xi + B leaving + B_u u
    entering = C xi + Q leaving + G u
    y        = N xi + M leaving + D u

`entering` and `leaving` have an entry for each wave: those of the first segment, then of the second, and so
on.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from offline_design.expressions.coefficients import frozen
from offline_design.expressions.profiles import Array
from offline_design.plant.segment import Segment


@dataclass(frozen=True, eq=False, repr=False)
class BoundarySystem:
    """The matrices of the equations above."""

    F: Array
    B: Array
    B_u: Array
    C: Array
    Q: Array
    G: Array
    N: Array
    M: Array
    D: Array

    @classmethod
    def split(cls, S: Array, n_xi: int, n: int) -> "BoundarySystem":
        """From S, the map from [xi; leaving; u] to [xi'; entering; y]."""
        cuts = [n_xi, n_xi + n]
        return cls(*(frozen(block) for rows in np.vsplit(S, cuts) for block in np.hsplit(rows, cuts)))


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """A plant in its waves alone. `Network` adds the user's view of it."""

    segments: tuple[Segment, ...]
    boundary: BoundarySystem

    @property
    def n(self) -> int:
        """The number of waves."""
        return len(self.boundary.Q)

    @property
    def n_xi(self) -> int:
        """The number of ODE states."""
        return len(self.boundary.F)

    @property
    def n_u(self) -> int:
        """The number of inputs."""
        return int(self.boundary.D.shape[1])

    @property
    def n_y(self) -> int:
        """The number of measurements."""
        return len(self.boundary.D)

    @cached_property
    def waves(self) -> tuple[slice, ...]:
        """Each segment's place among all the waves.

        :meta private:
        """
        ends = np.cumsum([segment.n for segment in self.segments]).tolist()
        return tuple(slice(end - segment.n, end) for end, segment in zip(ends, self.segments, strict=True))

    @cached_property
    def transit_times(self) -> Array:
        """The seconds that each wave takes through its segment."""
        return frozen(np.concatenate([segment.transit_times for segment in self.segments]))

    @cached_property
    def round_trip(self) -> float:
        """The time there and back between the two segments that are furthest apart."""
        b, owner = self.boundary, np.repeat(np.eye(len(self.segments)), [s.n for s in self.segments], axis=0)
        through_ode = (b.C != 0) @ reachable(b.F != 0) @ (b.B != 0)
        joined = owner.T @ ((b.Q != 0) | through_ode) @ owner > 0
        own = np.array([segment.round_trip for segment in self.segments])
        times = shortest_paths(np.where(joined | joined.T, own[:, None], np.inf)) + own
        return float(times[np.isfinite(times)].max())


def shortest_paths(steps: Array) -> Array:
    """The least sum of `steps[i, j]`, each from j to i, from each node to each other; zero to itself."""
    total = steps.copy()
    np.fill_diagonal(total, 0)
    for k in range(len(total)):
        total = np.minimum(total, total[:, k, None] + total[k])
    return total


def reachable(feeds: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether node j is node i, or feeds it through any others."""
    return np.isfinite(shortest_paths(np.where(feeds, 0.0, np.inf)))
