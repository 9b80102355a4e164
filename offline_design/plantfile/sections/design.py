"""The [design] section: the method, and what it is to achieve."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field, PlainSerializer, ValidatorFunctionWrapHandler, WrapValidator

from offline_design.errors import PlantError, brief
from offline_design.expressions.profiles import Array
from offline_design.plant.network import Network
from offline_design.plantfile.sections.base import Integer, Matrix, Number, Poles, Section
from offline_design.rounding import denoised


def _word_or_matrix(given: Any, matrix: ValidatorFunctionWrapHandler) -> Any:
    if not isinstance(given, str):
        return matrix(given)
    if given not in ("auto", "continue", "zero"):
        raise PlantError(f'is {brief(given)}; give "auto", "continue", "zero" or a p x p matrix')
    return given


if TYPE_CHECKING:
    FreeBoundary = Literal["auto", "continue", "zero"] | Matrix
else:  # a union would report a bad matrix once for each of its members
    FreeBoundary = Annotated[Matrix, WrapValidator(_word_or_matrix), PlainSerializer(lambda given: given)]


class DesignSection(Section):
    """`order`, `effort` and `noise` are for the tuned methods, and the other keys for backstepping."""

    method: Literal["auto", "backstepping", "robust", "pi", "pid"] = "auto"

    order: Annotated[Integer, Field(ge=1, le=24)] | None = None
    effort: Annotated[Number, Field(ge=1e-4, le=1e4)] = 1.0
    noise: Annotated[Number, Field(ge=1e-4, le=1e4)] = 1.0

    controller_poles: Poles | None = None
    controller_Q: Matrix | None = None
    controller_R: Matrix | None = None
    K: Matrix | None = None
    controller_boundary: FreeBoundary = "auto"

    observer_poles: Poles | None = None
    observer_Q: Matrix | None = None
    observer_R: Matrix | None = None
    L_xi: Matrix | None = None
    observer_boundary: FreeBoundary = "auto"

    optimise: Literal["none", "margin"] = "none"
    tolerance: Annotated[Number, Field(ge=1e-8, le=1e-2)] = 1e-5

    def check(self, plant: Network) -> None:
        n_xi = plant.n_xi
        for side, gain, p in (("controller", "K", plant.n_u), ("observer", "L_xi", plant.n_y)):
            shape = (p, n_xi) if gain == "K" else (n_xi, p)
            poles, Q, R, boundary = (f"{side}_{key}" for key in ("poles", "Q", "R", "boundary"))
            given = [key for key in (poles, Q, gain) if getattr(self, key)]
            if given and not n_xi:
                raise PlantError(f"{given[0]}: is for the ODE, but the plant has no F; remove it")
            if len(given) > 1:
                raise PlantError(f"{given[1]}: cannot stand beside {given[0]}, as each sets {gain}; keep one")
            if getattr(self, R) and Q not in given:
                raise PlantError(f"{R}: is of no use without {Q}; add that, or remove this")
            _check_poles(poles, getattr(self, poles) or (), n_xi)
            if Q in given:
                self.weights(side, plant)
            if gain in given:
                self.matrix(gain, shape)
            if not isinstance(getattr(self, boundary), str):
                self.matrix(boundary, (p, p))

    def matrix(self, key: str, shape: tuple[int, int]) -> Array:
        """The value of a key, where a flat list may also stand for a column."""
        value = np.array(getattr(self, key), dtype=float)
        if value.shape != shape and (value.shape, shape[1]) != ((1, shape[0]), 1):
            raise PlantError(f"{key}: is {len(value)} x {value.shape[-1]}; make it {shape[0]} x {shape[1]}")
        return value.reshape(shape)

    def weights(self, side: str, plant: Network) -> tuple[Array, Array]:
        """Q and R of the "controller" or the "observer". R defaults to the identity."""
        Q, R = f"{side}_Q", f"{side}_R"
        return (
            _weight(Q, getattr(self, Q), plant.n_xi, definite=False),
            _weight(
                R,
                getattr(self, R) or [[1.0]],
                plant.n_u if side == "controller" else plant.n_y,
                definite=True,
            ),
        )


def _check_poles(key: str, poles: tuple[complex, ...], n_xi: int) -> None:
    if len(poles) > n_xi:
        raise PlantError(f"{key}: has {len(poles)} poles, but F has {n_xi} state(s); give one for each")
    counts = Counter(tidy_poles(poles))
    for pole in counts:
        if pole.real >= 0:
            raise PlantError(f"{key}: {pole_text(pole)} would not decay; give it a negative real part")
        if counts[pole] > counts[pole.conjugate()]:
            raise PlantError(
                f'{key}: {pole_text(pole)} lacks its conjugate; add "{pole_text(pole.conjugate())}"'
            )


def tidy_poles(poles: tuple[complex, ...]) -> list[complex]:
    """Makes poles exactly real, equal or conjugate where only rounding is in the way."""
    tidy: list[complex] = []
    for pole in poles:
        near = [complex(pole.real), *tidy, *(other.conjugate() for other in tidy), pole]
        tidy.append(next(other for other in near if abs(other - pole) <= 1e-12 * abs(pole)))
    return tidy


def pole_text(pole: complex) -> str:
    pole = complex(denoised(pole))
    return f"{pole.real:.6g}{pole.imag:+.6g}j" if pole.imag else f"{pole.real:.6g}"


def _weight(key: str, given: Any, size: int, *, definite: bool) -> Array:
    weight = np.array(given, dtype=float)
    if weight.shape in ((1, 1), (1, size)):
        weight = np.eye(size) * weight
    if weight.shape != (size, size):
        raise PlantError(
            f"{key}: has the wrong shape; give a number, a diagonal of {size} or {size} x {size}"
        )
    units = np.sqrt(np.abs(np.diag(weight))) + (np.diag(weight) == 0)
    scaled = weight / np.outer(units, units)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-9):
        raise PlantError(f"{key}: is not symmetric; make it equal to its transpose")
    if np.linalg.eigvalsh(scaled)[0] < (1e-12 if definite else -1e-9):
        wanted = "positive" if definite else "zero or positive"
        raise PlantError(f"{key}: is not a valid weight; make all its eigenvalues {wanted}")
    return np.asarray((weight + weight.T) / 2)
