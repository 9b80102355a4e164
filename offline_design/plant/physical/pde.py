"""The PDE of one line in physical variables, w_t = Lambda(z) w_z + A(z) w + C1(z) xi, and its segments."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_design.errors import PlantError, located
from offline_design.expressions.coefficients import Coefficient, coefficient, frozen
from offline_design.expressions.profiles import Array
from offline_design.expressions.scope import Scope
from offline_design.plant.coefficients import check_size, checked_domain, diagonal_of, jumps, restricted
from offline_design.plant.domain import Domain
from offline_design.plant.physical.eigenbasis import Eigenbasis, diagonalise
from offline_design.plant.segment import Segment, View


@dataclass(frozen=True, eq=False)
class Pde:
    """The coefficients above, as the user gave them."""

    Lambda: Coefficient
    A: Coefficient
    C1: Coefficient
    domain: Domain

    @classmethod
    def read(cls, keys: Mapping[str, Any], scope: Scope, n: int, n_xi: int, names: str) -> "Pde":
        """From the keys of a plant file, for the `n` variables that the key `names` lists."""
        Lambda = coefficient("Lambda", keys["Lambda"], scope)
        if (rows := check_size(Lambda)) != n:
            raise PlantError(f"Lambda: has {rows} rows, but {names} names {n}; give a row for each")
        A = coefficient("A", keys.get("A"), scope, (n, n), "like Lambda")
        C1 = coefficient("C1", keys.get("C1"), scope, (n, n_xi), "a row for each w, a column for each xi")
        return cls(Lambda, A, C1, checked_domain(scope, keys.get("breaks", ()), Lambda=Lambda, A=A, C1=C1))

    @property
    def keys(self) -> dict[str, Any]:
        """The keys of a plant file that say the same."""
        coefficients = {"Lambda": self.Lambda, "A": self.A, "C1": self.C1}
        return {"length": self.domain.length, **coefficients, "breaks": self.domain.breaks}

    def edges(self, read_at: Iterable[float]) -> Array:
        """Both ends, and where the line must be cut: at each jump, and at each point that is read."""
        return Domain.of(self.domain.length, [*jumps(self.Lambda, self.domain), *read_at]).edges

    def segments(self, edges: Array, mirrored: bool) -> list[Segment]:
        """The parts between the `edges`. A line that is not cut may be `mirrored`."""
        if len(edges) == 2:
            return [self._segment(-1 if mirrored else 1)]
        segments = []
        for start, end in itertools.pairwise(edges.tolist()):
            part = Domain.of(end - start, self.domain.breaks - start)
            Lambda, A, C1 = (restricted(whole, start, part) for whole in (self.Lambda, self.A, self.C1))
            with located(f"Lambda, with z counted from {start:g}: " if start else ""):
                segments.append(Pde(Lambda, A, C1, part)._segment(1))
        return segments

    def _segment(self, direction: int) -> Segment:
        domain = self.domain
        waves = diagonalise(diagonal_of(self.Lambda, domain) or self.Lambda, domain, direction)
        riemann = _Riemann(waves, self.A, self.C1, domain.length, direction)
        return Segment.of(
            _coefficient(riemann.speeds, waves.speeds.is_constant),
            _coefficient(riemann.A, waves.is_constant and self.A.is_constant),
            _coefficient(riemann.C1, _stays_constant(self.C1, waves)),
            Domain.of(domain.length, riemann.position(domain.breaks)),
            View(_coefficient(waves.basis, waves.is_constant), direction < 0),
        )


def _stays_constant(C1: Coefficient, waves: Eigenbasis) -> bool:
    return C1.is_constant and (waves.is_constant or not C1.base.any())


def _coefficient(function: Callable[[Array], Array], is_constant: bool) -> Coefficient:
    return Coefficient(frozen(function(np.zeros(1))[0]), function=None if is_constant else function)


@dataclass(frozen=True)
class _Riemann:
    """The coefficients in Riemann variables, with z running backwards if `direction` is -1."""

    waves: Eigenbasis
    physical_A: Coefficient
    physical_C1: Coefficient
    length: float
    direction: int

    def position(self, z: Array) -> Array:
        return z if self.direction > 0 else self.length - z

    def speeds(self, z: Array) -> Array:
        return self.direction * self.waves.speeds(self.position(z))

    def A(self, z: Array) -> Array:
        return self.waves.coupling(self.position(z), self.physical_A(self.position(z)))

    def C1(self, z: Array) -> Array:
        return self.waves.transformed(self.position(z), self.physical_C1(self.position(z)))
