"""What a segment's wave speeds must satisfy, checked along its whole length."""

import itertools
from collections.abc import Callable

import numpy as np

from offline_design.errors import PlantError
from offline_design.expressions.profiles import Array
from offline_design.plant.domain import Domain

# Relative differences: speeds nearer than EQUAL are one speed, and any others must stay APART.
EQUAL = 1e-9
APART = 1e-6


def check_speeds(speeds: Callable[[Array], Array], domain: Domain) -> list[int]:
    """Refuse speeds that vanish, jump or cross.

    Returns, for each component, the first that has the same speed.
    """
    values = speeds(domain.grid)
    n = values.shape[1]
    for i in range(n):
        _check_moving(speeds, values, i, domain)
    _check_continuous(speeds, domain)
    twins = list(range(n))
    for i, j in itertools.combinations(range(n), 2):
        if values[0, i] * values[0, j] > 0 and _are_equal(speeds, values, i, j, domain):
            twins[j] = twins[i]
    return twins


def _check_moving(speeds: Callable[[Array], Array], values: Array, i: int, domain: Domain) -> None:
    size = np.abs(values[:, i])
    turns = np.flatnonzero(values[:, i] * np.sign(values[0, i]) <= 0)
    z, least = 0.0, size[0]
    if np.ptp(values[:, i]):
        z, least = domain.least(lambda z: np.abs(speeds(z)[:, i]), size)
    if least > max(APART * size.max(), 1e-30 * domain.length):
        if not len(turns):
            return
        z = domain.grid[turns[0]]
    raise PlantError(
        f"Lambda: speed {i + 1} vanishes or changes sign at z = {z:.6g}, "
        "so its wave never crosses the plant; "
        "keep each speed away from zero, or leave that part out of the model"
    )


def _check_continuous(speeds: Callable[[Array], Array], domain: Domain) -> None:
    step = 1e-12 * domain.length
    left, right = speeds(domain.breaks - step), speeds(domain.breaks + step)
    for k, i in np.argwhere(np.abs(left - right) > APART * np.abs(left)):
        raise PlantError(
            f"Lambda: speed {i + 1} jumps from {left[k, i]:.7g} to {right[k, i]:.7g} at z = "
            f"{domain.breaks[k]:.6g}, "
            "which a `Plant` cannot hold; use physical_plant or a plant file, which cut the line there"
        )


def _are_equal(speeds: Callable[[Array], Array], values: Array, i: int, j: int, domain: Domain) -> bool:
    def gap(v: Array) -> Array:
        return np.asarray((v[:, i] - v[:, j]) / np.maximum(np.abs(v[:, i]), np.abs(v[:, j])))

    gaps = gap(values)
    if np.abs(gaps).max() <= EQUAL:
        return True
    z, least = 0.0, abs(gaps[0])
    if np.ptp(gaps):
        z, least = domain.least(lambda z: np.abs(gap(speeds(z))), np.abs(gaps))
    if least > APART:
        return False
    near = domain.grid[np.abs(gaps) <= EQUAL]
    if np.abs(gaps).max() <= APART:
        what = "are almost, but not quite, equal"
    elif len(near) > 16:
        what = f"coincide on a part of the length only (z = {near[0]:.3g} to {near[-1]:.3g})"
    else:
        what = f"{'cross' if gaps.min() < -APART and gaps.max() > APART else 'coincide'} at z = {z:.6g}"
    raise PlantError(
        f"Lambda: speeds {i + 1} and {j + 1} {what}; two speeds must stay apart, "
        "or else be equal along the whole length"
    )
