"""Vectors and matrices, constant or varying in z, from whatever a user gives for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offline_design.errors import PlantError, brief, located
from offline_design.expressions.profiles import Array, Profile
from offline_design.expressions.scope import Scope

Shape = tuple[int, ...]

MAX_TOTAL_COST = 20_000


@dataclass(frozen=True, eq=False)
class Coefficient:
    """An array that may vary in z. Calling it gives (len(z), *shape); a single z counts as one point."""

    base: Array
    entries: dict[Shape, Profile] = field(default_factory=dict)
    function: Callable[[Array], Array] | None = None

    @property
    def shape(self) -> Shape:
        return self.base.shape

    @property
    def is_constant(self) -> bool:
        """True if it was given as numbers alone."""
        return not self.entries and self.function is None

    def __call__(self, z: ArrayLike) -> Array:
        points = np.asarray(z, dtype=float).reshape(-1)
        values = np.empty((len(points), *self.shape))
        with np.errstate(all="ignore"):
            values[:] = self.base if self.function is None or not len(points) else self.function(points)
            for index, profile in self.entries.items():
                np.moveaxis(values, 0, -1)[index] = profile(points)
        return values

    def times(self, factor: float) -> "Coefficient":
        """The same array, multiplied by `factor`."""
        function = None if self.is_constant else _Scaled(self, factor)
        return Coefficient(frozen(factor * self.base), function=function)

    def breaks(self, length: float) -> set[float]:
        """The z inside (0, length) at which an entry is known to jump or kink."""
        profiles = self.entries.values()
        knots = frozenset[float]().union(*(x.knots for x in profiles))
        switches = frozenset[Profile]().union(*(x.switches for x in profiles))
        return Profile(np.positive, (), knots, switches).breaks(length)


@dataclass(frozen=True)
class _Scaled:
    source: Coefficient
    factor: float

    def __call__(self, z: Array) -> Array:
        return self.factor * self.source(z)


def coefficient(key: str, given: Any, scope: Scope, shape: Shape | None = None, why: str = "") -> Coefficient:
    """Read an array, a function of z, or nested lists of numbers, expressions and functions of z.

    None gives zeros. If a `shape` is asked for, `why` says where it comes from.
    """
    if given is None and shape is not None:
        return Coefficient(np.zeros(shape))
    if isinstance(given, Coefficient):
        result = given
    elif callable(given) and not isinstance(given, Profile):
        with located(f"{key}: "):
            function = _Vectorised.of(given, scope)
        _fit(key, function.shape, shape, why)
        shape = function.shape if shape is None else shape
        result = Coefficient(np.zeros(shape), function=_Vectorised(given, shape, function.takes_arrays))
    else:
        result = _from_entries(key, given, scope, shape, why)
    _fit(key, result.shape, shape, why)
    return result


def matrix(key: str, given: Any, scope: Scope, shape: Shape | None = None, why: str = "") -> Array:
    """Like `coefficient`, for an array that may not depend on z. The result is read-only."""
    result = coefficient(key, given, scope, shape, why)
    if not result.is_constant:
        raise PlantError(f"{key}: depends on z; give constants, such as name(0) for a parameter at z = 0")
    return frozen(result.base)


def frozen(array: Any) -> NDArray[Any]:
    """A read-only copy."""
    copy = np.array(array)
    copy.flags.writeable = False
    return copy


def entry_key(key: str, index: Sequence[int]) -> str:
    """How a message names one entry, counted from 1."""
    return (
        f"{key}, row {index[0] + 1}, column {index[1] + 1}"
        if len(index) == 2
        else f"{key}, entry {index[0] + 1}"
    )


def _fit(key: str, found: Shape, wanted: Shape | None, why: str) -> None:
    """A single row or column may be a flat list, and a 1 x 1 matrix a number."""
    if wanted is None or found == wanted:
        return
    size = int(np.prod(found))
    if size == np.prod(wanted) and (size == 0 or (len(found) < 2 and size == max(wanted))):
        return
    raise PlantError(f"{key}: is {_describe(found)}; it must be {_describe(wanted)}{why and f' ({why})'}")


def _describe(shape: Shape) -> str:
    return (
        " x ".join(map(str, shape)) if len(shape) > 1 else f"a list of {shape[0]}" if shape else "one value"
    )


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)


def _flatten(key: str, given: Any) -> tuple[Shape, list[Any]]:
    if isinstance(given, np.ndarray):
        return given.shape, np.asarray(given).ravel().tolist()
    if not _is_list(given):
        return (), [given]
    if not any(map(_is_list, given)):
        return (len(given),), list(given)
    for number, row in enumerate(given, 1):
        if not _is_list(row):
            raise PlantError(f"{key}: row {number} is {brief(row)}; write each row as a list in [ ]")
        if len(row) != len(given[0]):
            raise PlantError(
                f"{key}: row {number} has {len(row)} entries and row 1 has {len(given[0])}; "
                "make them equal, and write decimals with a point"
            )
    return (len(given), len(given[0])), [item for row in given for item in row]


def _from_entries(key: str, given: Any, scope: Scope, shape: Shape | None, why: str) -> Coefficient:
    found, items = _flatten(key, given)
    _fit(key, found, shape, why)
    base = np.zeros((found or (1,)) if shape is None else shape)
    entries, cost = {}, 0
    for index, item in zip(np.ndindex(base.shape), items, strict=True):
        with located(f"{entry_key(key, index)}: "):
            if callable(item) and not isinstance(item, Profile):
                function = _Vectorised.of(item, scope)
                _fit("its value", function.shape, (1,), "")
                item = Profile(_Vectorised(item, (), function.takes_arrays))
            value = scope.entry(item)
        if isinstance(value, Profile):
            entries[index] = value
            cost += value.cost
        else:
            base[index] = value
        if cost > MAX_TOTAL_COST:
            raise PlantError(f"{key}: is over the limit of {MAX_TOTAL_COST} operations on z; simplify it")
    return Coefficient(frozen(base), entries)


@dataclass(frozen=True)
class _Vectorised:
    """A user's function, which may take one z or many."""

    function: Callable[..., Any]
    shape: Shape
    takes_arrays: bool

    @classmethod
    def of(cls, function: Callable[..., Any], scope: Scope) -> "_Vectorised":
        # More points than a plant has components, so that the axis of z cannot be mistaken.
        z = np.linspace(0, scope.number(scope.names.get("length", 1.0)), 67)
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(function(z))
                takes_arrays = values.shape[:1] == z.shape
            except (TypeError, ValueError):
                takes_arrays = False
            if not takes_arrays:
                try:
                    values = np.array([function(point) for point in z.tolist()])
                except (ArithmeticError, TypeError, ValueError) as error:
                    raise PlantError(f"the function fails on 0 <= z <= {z[-1]:g} ({error}); fix it") from None
        if values.dtype.kind not in "fiu":
            raise PlantError(f"the function returns {values.dtype}; return real numbers")
        return cls(function, values.shape[1:], takes_arrays)

    def __call__(self, z: Array) -> Array:
        values = self.function(z) if self.takes_arrays else [self.function(point) for point in z.tolist()]
        return np.asarray(values, dtype=float).reshape(len(z), *self.shape)
