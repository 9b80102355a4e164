"""Scalar functions of z that know where they jump or kink."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offline_design.errors import PlantError

Array = NDArray[np.float64]

MAX_COST = 5000
MAX_DEPTH = 150


@dataclass(frozen=True, eq=False)
class Profile:
    """`operation` applied to its `operands`, or to z if it has none. At a jump it has its right-hand value.

    It may jump or kink at the `knots`, and wherever one of the `switches` changes sign.
    """

    operation: Callable[..., Any]
    operands: tuple["Entry", ...] = ()
    knots: frozenset[float] = frozenset()
    switches: frozenset["Profile"] = frozenset()
    cost: int = 1
    depth: int = 1

    def __call__(self, z: Array) -> Array:
        arguments = [x(z) if isinstance(x, Profile) else x for x in self.operands] or [z]
        return np.asarray(self.operation(*arguments), dtype=float)

    def breaks(self, length: float) -> set[float]:
        """The z inside (0, length) at which it may jump or kink."""
        found = self.knots.union(*(_crossings(switch, length) for switch in self.switches))
        return {z for z in found if 0 < z < length}


Entry = float | Profile
Z = Profile(np.positive)


def combined(
    operation: Callable[..., Any],
    operands: Sequence[Entry],
    *,
    knots: Sequence[float] = (),
    switch: Entry = 0.0,
) -> Profile:
    """The profile `operation(*operands)`, which inherits the breaks and the cost of its operands."""
    parts = [x for x in operands if isinstance(x, Profile)]
    own = [switch] if isinstance(switch, Profile) else []
    # Finding where a switch turns takes several evaluations of it.
    cost = 1 + sum(x.cost for x in parts + own)
    depth = 1 + max(x.depth for x in parts)
    if cost > MAX_COST or depth > MAX_DEPTH:
        raise PlantError(
            f"is over the limit of {MAX_COST} operations on z, or {MAX_DEPTH} in a row, once its parameters "
            "are filled in; simplify it, or give it as a table"
        )
    return Profile(
        operation,
        tuple(operands),
        frozenset(knots).union(*(x.knots for x in parts)),
        frozenset(own).union(*(x.switches for x in parts)),
        cost,
        depth,
    )


def values_at(entry: Entry, z: Array) -> Array:
    """The values of a number or a profile at each z."""
    with np.errstate(all="ignore"):
        return entry(z) if isinstance(entry, Profile) else np.full(z.shape, entry)


def _crossings(switch: Profile, length: float) -> set[float]:
    z = np.linspace(0, length, 2049)
    side = values_at(switch, z) >= 0
    cells = np.flatnonzero(side[1:] != side[:-1])
    low, high, rows = z[cells], z[cells + 1], np.arange(len(cells))
    for _ in range(9 if len(cells) else 0):
        fine = np.linspace(low, high, 65, axis=1)
        turned = (values_at(switch, fine.ravel()).reshape(fine.shape) >= 0) != side[cells, None]
        first = np.maximum(turned.argmax(axis=1), 1)
        low, high = fine[rows, first - 1], fine[rows, first]
    return set(high.tolist())
