"""Checks and reshapes the coefficients of a PDE, in whichever form it is given."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from offline_design.errors import PlantError, located
from offline_design.expressions.coefficients import Coefficient, frozen
from offline_design.expressions.profiles import Array
from offline_design.expressions.scope import Scope
from offline_design.plant.domain import MAX_COMPONENTS, Domain, check_finite
from offline_design.plant.speeds import APART


def with_length(length: object, scope: Scope | None) -> Scope:
    """A copy of `scope` in which `length` is defined."""
    scope = scope or Scope()
    with located("length: "):
        value = scope.number(length)
        if not 1e-30 < value < 1e30:
            raise PlantError(f"is {value:g}; give a positive length, from 1e-30 to 1e30")
    return Scope({**scope.names, "length": value}, scope.measured, scope.local - {"length"})


def checked_domain(scope: Scope, breaks: Iterable[float], **coefficients: Coefficient) -> Domain:
    """The domain, cut wherever one of the coefficients breaks, on which all of them are finite."""
    length = scope.number(scope.names["length"])
    with located("breaks: "):
        is_list = isinstance(breaks, Iterable) and not isinstance(breaks, str | Mapping)
        points = {scope.number(z) for z in (breaks if is_list else [breaks])}
        if any(not 0 <= z <= length for z in points):
            raise PlantError(f"must lie within 0 <= z <= {length:g}; give them in the units of the length")
    domain = Domain.of(length, points.union(*(c.breaks(length) for c in coefficients.values())))
    for key, values in coefficients.items():
        check_finite(key, values, domain)
    return domain


def check_size(Lambda: Coefficient) -> int:
    """The number of components, if Lambda is a list of speeds or a square matrix within the limit."""
    n = Lambda.shape[0] if Lambda.shape else 1
    if not 1 <= n <= MAX_COMPONENTS:
        raise PlantError(f"Lambda: has {n} component(s); give from 1 to the limit of {MAX_COMPONENTS}")
    if Lambda.shape not in ((n,), (n, n)):
        raise PlantError("Lambda: is not square; give a list of speeds, or a square matrix")
    return n


@dataclass(frozen=True)
class Picked:
    source: Callable[[Array], Array]
    index: tuple[list[int], ...]

    def __call__(self, z: Array) -> Array:
        return np.moveaxis(self.source(z), 0, -1)[self.index].T


def diagonal_of(Lambda: Coefficient, domain: Domain) -> Coefficient | None:
    """Lambda as a list of speeds, or None if it is a matrix that is not diagonal."""
    n = check_size(Lambda)
    if Lambda.shape == (n,):
        return Lambda
    if Lambda(domain.grid)[:, ~np.eye(n, dtype=bool)].any():
        return None
    if Lambda.function:
        return Coefficient(np.zeros(n), function=Picked(Lambda, ([*range(n)], [*range(n)])))
    return Coefficient(np.diag(Lambda.base), {(i,): x for (i, j), x in Lambda.entries.items() if i == j})


def jumps(Lambda: Coefficient, domain: Domain) -> Array:
    """The breaks at which Lambda jumps, so that waves are reflected or change their speed."""
    step = 1e-12 * domain.length
    left, right = Lambda(domain.breaks - step), Lambda(domain.breaks + step)
    apart = np.abs(left - right) > APART * np.abs(Lambda(domain.grid)).max(axis=0)
    return np.asarray(domain.breaks[apart.any(axis=tuple(range(1, apart.ndim)))])


def restricted(whole: Coefficient, start: float, part: Domain) -> Coefficient:
    """`whole` on the `part` that begins at `start`, in the part's own z. Its ends have the inner values."""
    if whole.is_constant:
        return whole
    shifted = _Shifted(whole, start, part.length)
    values = shifted(part.grid)
    return Coefficient(frozen(values[0]), function=shifted if (values != values[0]).any() else None)


@dataclass(frozen=True)
class _Shifted:
    whole: Coefficient
    start: float
    length: float

    def __call__(self, z: Array) -> Array:
        clear = 1e-12 * (self.start + self.length)
        return self.whole(self.start + np.clip(z, clear, self.length - clear))
