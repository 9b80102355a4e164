"""The plant in Riemann form, on 0 <= z <= length, with the actuator at z = length:

    x_t = Lambda(z) x_z + A(z) x + C1(z) xi
    x2(0) = Q0 x1(0) + C2 xi            x1(length) = Q1 x2(length) + G_u u
    xi' = F xi + B x1(0)                y = M_y x1(0) + N_y xi

x1 holds the p components of positive speed and x2 the m of negative speed, each in the order of x.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offline_design.errors import PlantError
from offline_design.expressions.coefficients import Coefficient, coefficient, frozen, matrix
from offline_design.expressions.profiles import Array
from offline_design.expressions.scope import Scope
from offline_design.plant.coefficients import check_size, checked_domain, diagonal_of, with_length
from offline_design.plant.domain import MAX_ODE_STATES, is_singular
from offline_design.plant.network import Line, Network
from offline_design.plant.segment import Indices, Segment, View
from offline_design.plant.structure import BoundarySystem


class Plant(Network):
    r"""A plant in Riemann form, in the user's order and units. `physical_plant` makes plants of any shape.

    On :math:`0 \le z \le \ell`, with the actuator at :math:`z = \ell`,

    .. math::

        x_t &= \Lambda(z)\, x_z + A(z)\, x + C_1(z)\, \xi, &
        \dot\xi &= F \xi + B\, x_1(0), \\
        x_2(0) &= Q_0\, x_1(0) + C_2\, \xi, &
        x_1(\ell) &= Q_1\, x_2(\ell) + G_u\, u, \\
        y &= M_y\, x_1(0) + N_y\, \xi.

    Of the n components of x, :math:`x_1` holds the p of positive speed, and :math:`x_2` the m others.
    A coefficient is an array, a function of z, or nested lists of numbers, expressions and functions of z.

    Parameters
    ----------
    Lambda : coefficient, shape ``(n,)``
        The wave speeds, in units of length per second.
    Q0 : array_like, shape ``(m, p)``
        The reflection at the far end, z = 0.
    Q1 : array_like, shape ``(p, m)``
        The reflection at the actuator's end.
    A : coefficient, shape ``(n, n)``, optional
        The coupling of the waves, in 1/s.
    C1 : coefficient, shape ``(n, n_xi)``, optional
        How the ODE drives the waves along the domain.
    F : array_like, shape ``(n_xi, n_xi)``, optional
        The ODE's matrix, in 1/s. Without it there is no ODE.
    B : array_like, shape ``(n_xi, p)``, optional
        How the arriving waves drive the ODE. It is needed with `F`.
    C2 : array_like, shape ``(m, n_xi)``, optional
        How the ODE drives the waves at the far end.
    G_u, M_y : array_like, shape ``(p, p)``, optional
        The invertible matrices of the actuator and the sensor. Each defaults to the identity.
    N_y : array_like, shape ``(p, n_xi)``, optional
        The ODE's part in the measurement.
    length : float, default 1
        The length of the domain.
    breaks : iterable of float, optional
        The z at which a function of z jumps or kinks.
    scope, view : optional
        For the reader of plant files, which passes the parameters and the user's variables.

    Attributes
    ----------
    p, m : int
        The numbers of positive and negative speeds.
    positive, negative : ndarray of int
        Their places in x.
    A, C1 : callable
        Each takes the points z, and gives a matrix for each point.
    Q0, Q1, F, B, C2, G_u, M_y, N_y : ndarray
        The matrices above, which cannot be changed.

    Raises
    ------
    PlantError
        If a shape does not fit, a speed changes its sign, or `G_u` or `M_y` is singular.

    Examples
    --------
    >>> import numpy as np
    >>> import pdeloop
    >>> plant = pdeloop.Plant(Lambda=[2, "-1 - z"], A=[[0, np.sin], [1.5, 0]], Q0=0.5, Q1=0.3)
    >>> plant.A([0.0, 0.5, 1.0]).shape
    (3, 2, 2)
    """

    p: int
    m: int
    positive: Indices
    negative: Indices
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
        segment = _segment(coefficient("Lambda", Lambda, scope), A, C1, len(F), breaks, scope, view)
        boundary = _boundary(segment, F, scope, Q0=Q0, Q1=Q1, B=B, C2=C2, G_u=G_u, M_y=M_y, N_y=N_y)
        line = Line("", np.array([0, segment.length]), range(1), slice(0, segment.n))
        self._adopt(Network((segment,), boundary, (line,), None))

    def _adopt(self, network: Network) -> None:
        """Become `network`, which has this form, and name its blocks as the equations above do."""
        (segment,), b = network.segments, network.boundary
        x1, x2 = segment.positive, segment.negative
        blocks = {"Q0": b.Q[np.ix_(x2, x1)], "Q1": b.Q[np.ix_(x1, x2)], "F": b.F, "B": b.B[:, x1]}
        blocks |= {"C2": b.C[x2], "G_u": b.G[x1], "M_y": b.M[:, x1], "N_y": b.N}
        vars(self).update(vars(network), p=len(x1), m=len(x2), positive=x1, negative=x2)
        vars(self).update(A=segment.A, C1=segment.C1, breaks=segment.breaks, view=segment.view)
        vars(self).update({key: frozen(np.ascontiguousarray(block)) for key, block in blocks.items()})

    @property
    def segment(self) -> Segment:
        """The plant's only segment.

        :meta private:
        """
        return self.segments[0]

    @property
    def speeds(self) -> Coefficient:
        """The diagonal of Lambda, as a function of z that gives the shape (len(z), n)."""
        return self.segment.speeds

    def user_view(self, z_user: ArrayLike) -> tuple[Array, Array]:
        """The change from the Riemann variables to the user's, which is ``w(z_user[k]) = T[k] @ x(z[k])``.

        Parameters
        ----------
        z_user : array_like
            Positions in the user's direction of z.

        Returns
        -------
        z : ndarray, shape ``(len(z_user),)``
            The same positions in the Riemann form's direction.
        T : ndarray, shape ``(len(z_user), n, n)``
            The basis at each.
        """
        return self.segment.user_view(z_user)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Plant cannot be changed; make another with the new {name}")


def narrowed(network: Network) -> Network:
    """`network` as a `Plant` if it has that form, and else as it is."""
    if departure(network):
        return network
    plant = Plant.__new__(Plant)
    plant._adopt(network)
    return plant


def departure(network: Network) -> tuple[str, str] | None:
    """The first way in which `network` is not in Riemann form: what that form has, and what it has."""
    b, segment, line = network.boundary, network.segments[0], network.lines[0]
    x1, x2 = segment.positive, segment.negative
    ends = ("z = 0", "z = length")
    far, near = ends[::-1] if segment.view.mirrored else ends
    if len(network.lines) > 1:
        return "one segment", f"has {len(network.lines)}"
    if len(network.segments) > 1:
        return "no jump in Lambda and no inner point that is read", f"has one at z = {line.edges[1]:.6g}"
    if not (len(x1) and len(x2)):
        return "waves that travel both ways", "has speeds of the same sign only"
    if b.B_u.any():
        return "inputs that act on a boundary condition alone", "has an input in its ODE"
    if b.Q[np.ix_(x1, x1)].any() or b.Q[np.ix_(x2, x2)].any():
        return "each boundary condition at one end", "joins the two ends"
    if b.G[x2].any():
        return "inputs at one end", "has inputs at both ends"
    if b.C[x1].any() or b.B[:, x2].any():
        return f"its ODE at the far end, {far}", f"couples the ODE to the actuator's end, {near}"
    if network.n_u != len(x1) or is_singular(b.G[x1]):
        wanted = f"an independent input for each of the {len(x1)} wave(s) that enter at {near}"
        return wanted, f"has {network.n_u} input(s)" + ", which act alike" * (network.n_u == len(x1))
    if b.M[:, x2].any() or b.D.any():
        return f"its sensor at the far end, {far}", f"reads the actuator's end, {near}"
    if network.n_y != len(x1):
        return f"a reading for each of the {len(x1)} wave(s) that arrive at {far}", f"has {network.n_y}"
    if is_singular(b.M[:, x1]):
        wanted = f"a sensor from which the waves that arrive at {far} follow"
        return wanted, "reads only what the ODE or the boundary condition fixes there, or one thing twice"
    return None


def _segment(
    Lambda: Coefficient, A: Any, C1: Any, n_xi: int, breaks: Iterable[float], scope: Scope, view: View | None
) -> Segment:
    n = check_size(Lambda)
    A = coefficient("A", A, scope, (n, n), f"n x n, for {n} speeds")
    C1 = coefficient("C1", C1, scope, (n, n_xi), "a row for each speed, a column for each ODE state")
    domain = checked_domain(scope, breaks, Lambda=Lambda, A=A, C1=C1)
    physical = (
        "use the physical form, with `boundary` and `sensor` in their place (in Python, physical_plant)"
    )
    speeds = diagonal_of(Lambda, domain)
    if speeds is None:
        raise PlantError(f"Lambda: is not diagonal, as it must be beside Q0 and Q1; {physical}")
    segment = Segment.of(speeds, A, C1, domain, view)
    if not (len(segment.positive) and len(segment.negative)):
        raise PlantError(f"Lambda: all speeds have the same sign, so there is no Q0 or Q1; {physical}")
    return segment


def _boundary(segment: Segment, F: Array, scope: Scope, **given: Any) -> BoundarySystem:
    x1, x2, n, n_xi = segment.positive, segment.negative, segment.n, len(F)
    p, m = len(x1), len(x2)
    if n_xi and given["B"] is None:
        raise PlantError(f"B: is missing; give the {n_xi} x {p} matrix by which x1(0) drives the ODE")
    counts = f"{p} positive and {m} negative speeds, {n_xi} ODE states"
    xi, x1, x2, io = np.arange(n_xi), n_xi + x1, n_xi + x2, n_xi + n + np.arange(p)
    S = np.zeros((n_xi + n + p, n_xi + n + p))
    S[:n_xi, :n_xi] = F
    for key, rows, columns, why in (
        ("Q0", x2, x1, "m x p"),
        ("Q1", x1, x2, "p x m"),
        ("B", xi, x1, "n_xi x p"),
        ("C2", x2, xi, "m x n_xi"),
        ("G_u", x1, io, "p x p"),
        ("M_y", io, x1, "p x p"),
        ("N_y", io, xi, "p x n_xi"),
    ):
        value = np.eye(p) if given[key] is None and key in ("G_u", "M_y") else given[key]
        S[np.ix_(rows, columns)] = matrix(
            key, value, scope, (len(rows), len(columns)), f"{why}, for {counts}"
        )
    otherwise = "make it invertible, or use the physical form"
    if is_singular(S[np.ix_(x1, io)]):
        raise PlantError(f"G_u: is singular, but the inputs must set all of x1(length); {otherwise}")
    if is_singular(S[np.ix_(io, x1)]):
        raise PlantError(f"M_y: is singular, but all of x1(0) must follow from y; {otherwise}")
    return BoundarySystem.split(S, n_xi, n)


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
