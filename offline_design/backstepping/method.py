"""The method's entry point: from a Spec and its gains to a compensator."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from offline_design.analysis import Judge
from offline_design.backstepping.gains.certificate import controller_residual, observer_residual
from offline_design.backstepping.gains.ode_gains import CONTROLLER, OBSERVER, ode_gain
from offline_design.backstepping.gains.placement import pole_error
from offline_design.backstepping.gains.result import Gains
from offline_design.backstepping.kernels.sensing import error_model
from offline_design.backstepping.realisations.selection import select
from offline_design.backstepping.realisations.state_space import feedback, injection
from offline_design.backstepping.requirements import covered
from offline_design.errors import PlantError, located
from offline_design.models.galerkin import Galerkin
from offline_design.models.matched import matched_plant
from offline_design.plant.riemann import Plant
from offline_design.plantfile.spec import Spec
from offline_design.set_points import Stabiliser, with_set_points
from runtime.compensator import Compensator
from runtime.compensator.realisation import Array, Realisation
from runtime.compensator.state_space import StateSpace


def realise(spec: Spec, gains: Gains, judge: Judge) -> Compensator:
    """The realisation of `gains` that [loop] asks for, with its set points. `judge` knows the same plant."""
    with located(f"{spec.source}: "):
        if reason := _misfit(spec, gains):
            raise PlantError(reason)
    choice = select(spec, gains, judge)
    compensator = assemble(spec, gains, choice.form)
    return replace(compensator, notes=compensator.notes | {"selection": choice.notes})


def assemble(spec: Spec, gains: Gains, form: Realisation) -> Compensator:
    """`form` with the set points and the settings of `spec`, but as yet no verdict."""
    compensator = Compensator(form, spec.loop.rate_hz, limits=spec.loop.limits, **spec.identity)
    stabiliser = Stabiliser(lambda model: feedback(model, gains), gains.t_c, gains.t_c + gains.t_o)
    compensator = with_set_points(spec, compensator, stabiliser)
    if spec.emulator.model == "matched":
        states = form.n_states if isinstance(form, StateSpace) else None
        compensator = replace(compensator, plant_model=matched_plant(spec, states))
    return compensator


def observer_gains(gains: Gains, model: Galerkin) -> tuple[Array, Array]:
    """K and L of the design on `model`, for another method to start from."""
    return feedback(model, gains), injection(model, gains)


def _misfit(spec: Spec, gains: Gains) -> str | None:
    """Why `gains` cannot be a design of `spec`, whose text the compensator will carry, and the fix."""
    plant, fix = covered(spec.plant), "call discretise(spec, design(spec))"
    if not isinstance(gains, Gains):
        return f"a {type(gains).__name__} is not a set of gains; {fix}"
    if spec.controller.is_used:
        return "controller: takes the place of the gains; call discretise(spec), or remove the section"
    other_plant = f"plant: is not the one that these gains were designed for; {fix}"
    if gains.K.shape != (plant.p, plant.n_xi) or gains.L(np.zeros(1)).shape != (1, plant.n, plant.p):
        return other_plant
    if not math.isclose(gains.L.length, plant.length):
        return other_plant
    if gains.certified_on is not plant and not _certificate_holds(plant, gains):
        return other_plant
    for role, F, B, closed in (
        (CONTROLLER, plant.F, plant.B, gains.controller_matrix),
        (OBSERVER, error_model(plant).F.T, gains.C_xi.T, gains.observer_matrix),
    ):
        # Where the poles asked for cannot all be placed, there is nothing to hold the gains against.
        with suppress(PlantError):
            asked = ode_gain(spec, role, F, B)
            if not asked.notes and pole_error(closed, np.linalg.eigvals(F - B @ asked.K).tolist()) > 5e-3:
                return f"design: asks for other poles of {role.closed} than these gains give; {fix}"
    return None


def _certificate_holds(plant: Plant, gains: Gains) -> bool:
    with np.errstate(all="ignore"):
        residual = max(
            controller_residual(plant, gains.K, gains.K_xi, gains.K_x),
            observer_residual(plant, gains.C_xi, gains.L_xi, gains.L),
        )
    return not residual > max(2 * gains.certificate.residual, gains.certificate.tolerance)
