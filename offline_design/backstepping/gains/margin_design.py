"""`optimise = "margin"`: spends what the poles leave free on margin.

With p > 1, many K and L_xi give the same poles, and each kernel has p (p - 1) / 2 free boundary values.
A seeded local search over all of them lowers the cost of `sensitivity`, on coarse kernels. What the file
sets outright (K, L_xi or a boundary) stays as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from offline_design.backstepping.gains.certificate import Complex
from offline_design.backstepping.gains.ode_gains import CONTROLLER, OBSERVER, ode_gain
from offline_design.backstepping.gains.placement import SamePoles
from offline_design.backstepping.gains.sensitivity import Response, Sensitivity
from offline_design.backstepping.kernels.fast_modes import SlowModes
from offline_design.backstepping.kernels.free_data import FreeData
from offline_design.backstepping.kernels.mesh import Array
from offline_design.backstepping.kernels.normal_form import normal_form
from offline_design.backstepping.kernels.sensing import error_model
from offline_design.backstepping.kernels.sides import FINER, ControllerSide, ObserverSide
from offline_design.backstepping.requirements import covered
from offline_design.errors import PlantError
from offline_design.plantfile.spec import Spec

CELLS = 32
MOST_UNKNOWNS = 64
RANDOM_STARTS = 60
ITERATIONS = 30

Step = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Tuning:
    """The free choices of a design. L_xi, if chosen, is a function of C_xi, which refinement will change."""

    controller_boundary: FreeData
    observer_boundary: FreeData
    K: Array | None = None
    L_xi: Callable[[Array], Array] | None = None
    notes: tuple[str, ...] = ()


def tune_for_margin(spec: Spec, plain: Tuning, moved: SlowModes, seen: SlowModes) -> Tuning:
    """The best choices that the search finds, or `plain` if it finds none better.

    K acts on the modes `moved`, and L_xi on the modes `seen`.
    """
    from scipy.optimize import minimize

    search = _MarginSearch(spec, plain, moved, seen)
    if not search.unknowns:
        return replace(plain, notes=("the poles leave nothing free here, so there is no margin to be won",))
    if search.unknowns > MOST_UNKNOWNS:
        raise PlantError(
            f"design.optimise: would search {search.unknowns} unknowns, over the limit of {MOST_UNKNOWNS}; "
            "remove it, or give K or L_xi outright"
        )
    # Infinite gains wall the choices off from each other, so each half first looks further afield.
    rng, best = np.random.default_rng(0), np.zeros(search.unknowns)
    for free in search.gain_slices:
        trials = np.tile(best, (RANDOM_STARTS, 1))
        trials[1:, free] = rng.normal(size=trials[1:, free].shape)
        best = min(trials, key=search.cost)
    options = {"maxiter": ITERATIONS, "eps": 1e-5, "ftol": 1e-4}
    found = minimize(search.cost, best, method="L-BFGS-B", options=options)  # type: ignore[call-overload]
    won = np.exp(search.plain_cost - found.fun)
    if not won > 1.01:
        return replace(plain, notes=("the search found no gains with more margin than the plain ones",))
    return replace(
        search.tuning(found.x), notes=(f"the search raised its bound on the margins {won:.2f} times",)
    )


class _MarginSearch:
    """The unknowns are four steps: in K, in L_xi, and in the controller's and the observer's boundary."""

    def __init__(self, spec: Spec, plain: Tuning, moved: SlowModes, seen: SlowModes) -> None:
        plant, settings = covered(spec.plant), spec.design
        self._plant, self._plain, self._moved, self._seen = plant, plain, moved, seen
        self._plain_K = ode_gain(spec, CONTROLLER, plant.F, plant.B, moved).K
        self._form = normal_form(plant, FINER * CELLS)
        # A finite difference changes one unknown at a time, so most of these are asked for again.
        self._controller, self._observer = (
            lru_cache(4)(self._new_controller),
            lru_cache(4)(self._new_observer),
        )
        self._feedback, self._error = lru_cache(4)(self._new_feedback), lru_cache(4)(self._new_error)

        side = ObserverSide(plant, self._form, plain.observer_boundary, CELLS, seen)
        F = error_model(plant).F
        self._L_xi = ode_gain(spec, OBSERVER, F.T, side.C_xi.T, seen.dual()).K.T
        self._sensitivity = Sensitivity(plant, side.L_0.mesh.breaks)
        self.plain_cost = self._sensitivity.cost(*self._feedback((), ()), self._error((), ()))

        sizes = [
            0 if given or plant.p == 1 else plant.p * len(slow.W)
            for given, slow in ((settings.K, moved), (settings.L_xi, seen))
        ]
        if sizes[0]:
            self._same_K = SamePoles(moved.block(plant.F), moved.rows(plant.B), moved.columns(self._plain_K))
        if sizes[1]:
            self._same_L = SamePoles(seen.block(F).T, seen.columns(side.C_xi).T, seen.rows(self._L_xi).T)
        back = np.argsort(self._form.order)
        self._faster = self._form.faster[np.ix_(back, back)]
        sizes.append(self._faster.sum() if plain.controller_boundary == "auto" else 0)
        # A given L_xi keeps its poles only with the C_xi that it was meant for.
        sizes.append(self._faster.sum() if plain.observer_boundary == "auto" and not settings.L_xi else 0)
        self._ends = np.cumsum(sizes)
        self.unknowns = int(self._ends[-1])
        self.gain_slices = [slice(self._ends[0], self._ends[1]), slice(0, self._ends[0])]

    def cost(self, unknowns: Array) -> float:
        K, L_xi, controller, observer = self._steps(unknowns)
        try:
            cost = self._sensitivity.cost(*self._feedback(controller, K), self._error(observer, L_xi))
        except np.linalg.LinAlgError:
            cost = np.inf
        return cost if cost < self.plain_cost + 20 else self.plain_cost + 20

    def tuning(self, unknowns: Array) -> Tuning:
        K, L_xi, controller, observer = self._steps(unknowns)
        return Tuning(
            self._boundary(controller, self._plain.controller_boundary, transposed=False),
            self._boundary(observer, self._plain.observer_boundary, transposed=True),
            self._K(K),
            (lambda C_xi: self._L(C_xi, L_xi)) if L_xi else None,
        )

    def _steps(self, unknowns: Array) -> list[Step]:
        return [tuple(part) for part in np.split(unknowns, self._ends[:-1])]

    def _K(self, step: Step) -> Array:
        if not step:
            return self._plain_K
        return self._same_K.gain(self._moved.rows(self._plant.B), np.array(step)) @ self._moved.W

    def _L(self, C_xi: Array, step: Step) -> Array:
        if not step:
            return self._L_xi
        return self._seen.V @ self._same_L.gain(self._seen.columns(C_xi).T, np.array(step)).T

    def _boundary(self, step: Step, plain: FreeData, *, transposed: bool) -> FreeData:
        """A step is in units of the largest coupling per length that the entry's own wave meets."""
        if not step:
            return plain
        plant, z = self._plant, np.linspace(0, self._plant.length, 17)
        coupling = np.abs(plant.A(z) / plant.speeds(z)[:, :, None]).max(axis=0)
        unit = coupling[np.ix_(plant.positive, plant.positive)]
        matrix = np.zeros_like(unit)
        matrix[self._faster.T if transposed else self._faster] = step
        return tuple(map(tuple, matrix * np.where(unit > 0, unit, 1 / plant.length)))

    def _new_controller(self, step: Step) -> ControllerSide:
        boundary = self._boundary(step, self._plain.controller_boundary, transposed=False)
        return ControllerSide(self._plant, self._form, boundary, CELLS)

    def _new_observer(self, step: Step) -> tuple[ObserverSide, Complex]:
        boundary = self._boundary(step, self._plain.observer_boundary, transposed=True)
        side = ObserverSide(self._plant, self._form, boundary, CELLS, self._seen)
        return side, self._sensitivity.wave_error(side)

    def _new_feedback(self, boundary: Step, gain: Step) -> tuple[Array, Array]:
        K_xi, K_x = self._controller(boundary).gains(self._K(gain))
        return K_xi, self._sensitivity.feedback(K_x)

    def _new_error(self, boundary: Step, gain: Step) -> Response:
        side, theta = self._observer(boundary)
        return self._sensitivity.error(side, theta, self._L(side.C_xi, gain))
