"""The design: from a plant and its [design] section to certified gains."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from offline_design import progress
from offline_design.backstepping.gains.certificate import Certificate, controller_residual, observer_residual
from offline_design.backstepping.gains.diagnosis import obstacle
from offline_design.backstepping.gains.margin_design import Tuning, tune_for_margin
from offline_design.backstepping.gains.ode_gains import CONTROLLER, OBSERVER, OdeGain, ode_gain
from offline_design.backstepping.gains.physical import PhysicalGains
from offline_design.backstepping.gains.refinement import (
    FIRST_CELLS,
    MOST_CELLS,
    USELESS,
    Half,
    refined,
    with_most_modes,
)
from offline_design.backstepping.gains.result import Gains
from offline_design.backstepping.kernels.fast_modes import SlowModes, choices_of_modes
from offline_design.backstepping.kernels.mesh import Array, MeshFunction
from offline_design.backstepping.kernels.normal_form import NormalForm, normal_form
from offline_design.backstepping.kernels.sensing import error_model
from offline_design.backstepping.kernels.sides import FINER, ControllerSide, ObserverSide
from offline_design.backstepping.requirements import covered
from offline_design.errors import PlantError, located
from offline_design.plantfile.spec import Spec


class _Controller(NamedTuple):
    residual: float
    slow: SlowModes
    ode: OdeGain
    K_xi: Array
    K_x: MeshFunction


class _Observer(NamedTuple):
    residual: float
    slow: SlowModes
    ode: OdeGain
    side: ObserverSide
    L: MeshFunction


def design(spec: Spec, *, cells: int | None = None) -> Gains:
    """Design the backstepping gains, and refine the kernels until the certificate meets its tolerance.

    Parameters
    ----------
    spec : Spec
        A plant in Riemann form. If it has an ODE, ``[design]`` says where its poles are to go.
    cells : int, optional
        A fixed resolution of the kernels, which is kept whatever the certificate then says.

    Returns
    -------
    Gains
        The continuous gains, which `discretise` turns into a compensator.

    Raises
    ------
    PlantError
        If the plant is outside the method, or the gains would be useless.

    Examples
    --------
    >>> import numpy as np
    >>> import pdeloop
    >>> gains = pdeloop.design(pdeloop.Target("heavy_rope").spec)
    >>> np.linalg.eigvals(gains.controller_matrix).round(3)
    array([-1.])
    >>> gains.certificate.passed
    True
    """
    if not isinstance(spec, Spec):
        raise TypeError(
            f"design takes a Spec, not {type(spec).__name__}; make one with load(path), loads(text), "
            "Spec.from_plant(plant) or hil.Target(name).spec"
        )
    if cells is not None and not 8 <= cells <= MOST_CELLS:
        raise ValueError(f"cells must be from 8 to {MOST_CELLS}")
    # An overflow ends as an infinite residual, which is refused with its likely cause.
    with located(f"{spec.source}: "), np.errstate(all="ignore"):
        try:
            gains = _Synthesis(spec, cells).gains()
        except np.linalg.LinAlgError:
            raise PlantError(f"plant: the design overflows double precision; {obstacle(spec)}") from None
        if cells or gains.certificate.passed:
            return gains
        trouble = f"the certificate shows a {gains.certificate}; {obstacle(spec)}"
        if gains.certificate.residual > USELESS:
            raise PlantError(f"plant: the gains cannot be computed well enough to use: {trouble}")
    warnings.warn(f"{spec.source}: {trouble}", RuntimeWarning, stacklevel=2)
    return replace(gains, notes=(*gains.notes, trouble))


class _Synthesis:
    """One design. Its two halves are solved apart, each as finely as its residual needs, or at `cells`."""

    def __init__(self, spec: Spec, cells: int | None) -> None:
        self.spec, self.plant, self.cells = spec, covered(spec.plant), cells
        self.tuning = Tuning(spec.design.controller_boundary, spec.design.observer_boundary)
        self.form = cache(lambda cells: normal_form(covered(spec.plant), FINER * cells))
        self.untuned_K = cache(
            partial(ode_gain, spec, CONTROLLER, covered(spec.plant).F, covered(spec.plant).B)
        )
        self.first_form: NormalForm = self.form(cells or FIRST_CELLS)

    def gains(self) -> Gains:
        plant, settings = self.plant, self.spec.design
        moved = choices_of_modes(plant, plant.F)[: 1 if settings.K else None]
        # A Kalman filter would take a fast mode's huge share of C_xi for as good a view, and answer in kind.
        seen = choices_of_modes(plant, error_model(plant).F)[-1 if settings.observer_Q else 0 :]
        if settings.optimise == "margin":
            moved = [self.best(self.controller, moved).slow] if moved[1:] else moved
            seen = [self.best(self.observer, seen).slow] if seen[1:] else seen
            progress.report("searching for more margin")
            self.tuning = tune_for_margin(self.spec, self.tuning, moved[0], seen[0])
        return self.joined(self.best(self.controller, moved), self.best(self.observer, seen))

    def best(self, half: Callable[[SlowModes, int], Half], choices: list[SlowModes]) -> Half:
        tolerance = self.spec.design.tolerance

        def solve(slow: SlowModes) -> Half:
            if self.cells:
                return half(slow, self.cells)
            return refined(partial(half, slow), self.first_form, tolerance)

        return with_most_modes(solve, choices, tolerance)

    def controller(self, slow: SlowModes, cells: int) -> _Controller:
        progress.report(f"solving the controller's kernel on {cells} cells")
        ode = self.untuned_K(slow)
        if self.tuning.K is not None:
            ode = replace(ode, K=self.tuning.K)
        side = ControllerSide(self.plant, self.form(cells), self.tuning.controller_boundary, cells)
        K_xi, K_x = side.gains(ode.K)
        return _Controller(controller_residual(self.plant, ode.K, K_xi, K_x), slow, ode, K_xi, K_x)

    def observer(self, slow: SlowModes, cells: int) -> _Observer:
        progress.report(f"solving the observer's kernel on {cells} cells")
        side = ObserverSide(self.plant, self.form(cells), self.tuning.observer_boundary, cells, slow)
        dual = _observer_gain(self.spec, side, slow)
        if self.tuning.L_xi:
            dual = replace(dual, K=self.tuning.L_xi(side.C_xi).T)
        L = side.gain(dual.K.T)
        return _Observer(observer_residual(self.plant, side.C_xi, dual.K.T, L), slow, dual, side, L)

    def joined(self, controller: _Controller, observer: _Observer) -> Gains:
        plant, settling_time = self.plant, self.first_form.settling_time
        K, L_xi, C_xi = controller.ode.K, observer.ode.K.T, observer.side.C_xi
        gains = Gains(
            K=K,
            K_xi=controller.K_xi,
            K_x=controller.K_x,
            L_xi=L_xi,
            L=observer.L,
            C_xi=C_xi,
            Gamma=observer.side.Gamma,
            controller_matrix=plant.F - plant.B @ K,
            observer_matrix=error_model(plant).F - L_xi @ C_xi,
            t_c=settling_time,
            t_o=settling_time + observer.slow.settling_time,
            certificate=Certificate(controller.residual, observer.residual, self.spec.design.tolerance),
            physical=PhysicalGains.of(plant, controller.K_xi, controller.K_x, L_xi, observer.L, C_xi),
            notes=controller.ode.notes + observer.ode.notes + self.tuning.notes,
        )
        object.__setattr__(gains, "certified_on", plant)
        return gains


def _observer_gain(spec: Spec, side: ObserverSide, slow: SlowModes) -> OdeGain:
    """The observability test and L_xi. A kernel that is not yet right must not be blamed on the ODE."""
    try:
        return ode_gain(spec, OBSERVER, error_model(covered(spec.plant)).F.T, side.C_xi.T, slow.dual())
    except PlantError:
        none = np.zeros_like(side.C_xi)
        if observer_residual(covered(spec.plant), side.C_xi, none.T, side.L_0) < USELESS:
            raise
        return OdeGain(none)
