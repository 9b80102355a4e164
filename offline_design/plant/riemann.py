"""The plant in Riemann form, on 0 <= z <= length, with the actuator at z = length:

    x_t = Lambda(z) x_z + A(z) x + C1(z) xi
    x2(0) = Q0 x1(0) + C2 xi            x1(length) = Q1 x2(length) + G_u u
    xi' = F xi + B x1(0)                y = M_y x1(0) + N_y xi

x1 holds the p components of positive speed and x2 the m of negative speed, each in the order of x.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offline_design.errors import PlantError, located
from offline_design.expressions.coefficients import Coefficient, coefficient, frozen, matrix
from offline_design.expressions.profiles import Array
from offline_design.expressions.scope import Scope
from offline_design.plant.domain import (
    MAX_COMPONENTS,
    MAX_ODE_STATES,
    Domain,
    check_finite,
    check_speeds,
    is_singular,
)


@dataclass(frozen=True)
class View:
    """The user's variables: w(z) = basis(z) x(z), or basis(z) x(length - z) if `mirrored`.

    `origin` holds the sections of the physical form that the plant was made from.
    """

    basis: Coefficient
    mirrored: bool = False
    origin: dict[str, Any] | None = None


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Plant:
    """A validated plant, in the user's order and units.

    `Lambda` (n speeds), `A` (n x n) and `C1` (n x n_xi) are arrays, functions of z, or nested lists of
    numbers, expressions and functions of z. `breaks` lists the z at which such a function jumps or kinks.

    >>> plant = Plant(Lambda=[2, "-1 - z"], A=[[0, np.sin], [1.5, 0]], Q0=0.5, Q1=0.3)
    >>> plant.A([0.0, 0.5, 1.0]).shape
    (3, 2, 2)
    """

    n: int
    p: int
    m: int
    n_xi: int
    length: float
    positive: NDArray[np.intp]
    negative: NDArray[np.intp]
    speeds: Coefficient
    A: Coefficient
    C1: Coefficient
    Q0: Array
    Q1: Array
    F: Array
    B: Array
    C2: Array
    G_u: Array
    M_y: Array
    N_y: Array
    breaks: Array
    transit_times: Array
    view: View

    def __init__(
        self,
        *,
        Lambda: Any,
        Q0: Any,
        Q1: Any,
        A: Any = None,
        C1: Any = None,
        F: Any = None,
        B: Any = None,
        C2: Any = None,
        G_u: Any = None,
        M_y: Any = None,
        N_y: Any = None,
        length: float = 1.0,
        breaks: Iterable[float] = (),
        scope: Scope | None = None,
        view: View | None = None,
    ) -> None:
        scope = with_length(length, scope)
        F = ode_matrix(F, scope, B=B, C1=C1, C2=C2, N_y=N_y)
        self._set(length=scope.names["length"], F=F, n_xi=len(F))
        self._set_interior(coefficient("Lambda", Lambda, scope), A, C1, breaks, scope)
        p, m, n_xi = self.p, self.m, self.n_xi
        if n_xi and B is None:
            raise PlantError(f"B: is missing; give the {n_xi} x {p} matrix by which x1(0) drives the ODE")
        counts = f"{p} positive and {m} negative speeds, {n_xi} ODE states"
        for key, given, shape, why in (
            ("Q0", Q0, (m, p), "m x p"),
            ("Q1", Q1, (p, m), "p x m"),
            ("B", B, (n_xi, p), "n_xi x p"),
            ("C2", C2, (m, n_xi), "m x n_xi"),
            ("G_u", np.eye(p) if G_u is None else G_u, (p, p), "p x p"),
            ("M_y", np.eye(p) if M_y is None else M_y, (p, p), "p x p"),
            ("N_y", N_y, (p, n_xi), "p x n_xi"),
        ):
            self._set(**{key: matrix(key, given, scope, shape, f"{why}, for {counts}")})
        if is_singular(self.G_u):
            raise PlantError(
                "G_u: is singular, but the inputs must set all of x1(length); make it invertible"
            )
        if is_singular(self.M_y):
            raise PlantError("M_y: is singular, but all of x1(0) must follow from y; make it invertible")
        self._set(view=view or View(Coefficient(np.eye(self.n))))

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def _set_interior(
        self, Lambda: Coefficient, A: Any, C1: Any, breaks: Iterable[float], scope: Scope
    ) -> None:
        n = check_size(Lambda)
        A = coefficient("A", A, scope, (n, n), f"n x n, for {n} speeds")
        C1 = coefficient("C1", C1, scope, (n, self.n_xi), "a row for each speed, a column for each ODE state")
        domain = checked_domain(scope, breaks, Lambda=Lambda, A=A, C1=C1)
        speeds = diagonal_of(Lambda, domain)
        if speeds is None:
            raise PlantError(
                "Lambda: is not diagonal, as it must be beside Q0 and Q1; use the physical form, "
                "with `boundary` and `sensor` in their place (in Python, physical_plant)"
            )
        twins = check_speeds(speeds, domain)
        if speeds.is_constant:
            speeds = Coefficient(frozen(speeds.base[twins]))
        elif twins != list(range(n)):
            speeds = Coefficient(np.zeros(n), function=_Picked(speeds, (twins,)))
        positive, negative = (frozen(np.flatnonzero(sign * speeds(0.0)[0] > 0)) for sign in (1, -1))
        self._set(n=n, p=len(positive), m=len(negative), positive=positive, negative=negative)
        self._set(speeds=speeds, A=A, C1=C1, breaks=domain.breaks)
        self._set(transit_times=frozen(domain.integral(lambda z: 1 / np.abs(speeds(z)))))

    def user_view(self, z_user: ArrayLike) -> tuple[Array, Array]:
        """(z, T), such that the user's variables at z_user[k] are T[k] @ x(z[k]). T is (len(z), n, n).

        The map from z_user to z is its own inverse.
        """
        points = np.asarray(z_user, dtype=float).reshape(-1)
        return self.length - points if self.view.mirrored else points, self.view.basis(points)

    def __repr__(self) -> str:
        return f"Plant(p={self.p}, m={self.m}, n_xi={self.n_xi}, length={self.length:g})"


def with_length(length: object, scope: Scope | None) -> Scope:
    """A copy of `scope` in which `length` is defined."""
    scope = scope or Scope()
    with located("length: "):
        value = scope.number(length)
        if not 1e-30 < value < 1e30:
            raise PlantError(f"is {value:g}; give a positive length, from 1e-30 to 1e30")
    return Scope({**scope.names, "length": value}, scope.measured)


def ode_matrix(F: Any, scope: Scope, **couplings: Any) -> Array:
    """F as a square matrix, which is 0 x 0 without an ODE."""
    if F is None:
        for key, given in couplings.items():
            if given is not None and not (isinstance(given, np.ndarray) and given.size == 0):
                raise PlantError(f"{key}: couples to an ODE, but there is no F; give F, or remove {key}")
        return matrix("F", None, scope, (0, 0))
    found = matrix("F", F, scope)
    if len(found) > MAX_ODE_STATES:
        raise PlantError(f"F: has {len(found)} states, over the limit of {MAX_ODE_STATES}; reduce the ODE")
    return matrix("F", found, scope, (len(found), len(found)), "square")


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
    if not 2 <= n <= MAX_COMPONENTS:
        raise PlantError(f"Lambda: has {n} component(s); give from 2 to the limit of {MAX_COMPONENTS}")
    if Lambda.shape not in ((n,), (n, n)):
        raise PlantError("Lambda: is not square; give a list of speeds, or a square matrix")
    return n


@dataclass(frozen=True)
class _Picked:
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
        return Coefficient(np.zeros(n), function=_Picked(Lambda, ([*range(n)], [*range(n)])))
    return Coefficient(np.diag(Lambda.base), {(i,): x for (i, j), x in Lambda.entries.items() if i == j})
