"""The state-space realisation: the Galerkin observer and feedback, sampled exactly.

Between samples the innovation e = y - C X is taken as a straight line, which adds no lag. The input is the
feedback of the state at the middle of the tick over which it is held, predicted through the latency.
Against a plant with the same model, the observer's error does not depend on the input.
"""

import numpy as np

from offline_design.backstepping.gains.result import Gains
from offline_design.backstepping.requirements import covered
from offline_design.models.galerkin import Galerkin
from offline_design.models.matched import check_growth, galerkin_model
from offline_design.models.sampling import banded, cheapest, sample
from offline_design.plantfile.spec import Spec
from runtime.compensator.realisation import Array
from runtime.compensator.state_space import StateSpace


def state_space(spec: Spec, gains: Gains, states: int | None = None) -> StateSpace:
    """The realisation with exactly `states` states (by default, those of `spec`), at the rate of `spec`."""
    model, p, latency = galerkin_model(spec, states), covered(spec.plant).p, spec.loop.latency_ticks
    inputs = np.hstack([model.B, injection(model, gains)])
    half, half_held, half_ramp = sample(model.A, inputs, 0.5 / spec.loop.rate_hz)
    Phi, held = banded(half @ half, model.blocks), half @ half_held + half_held
    rising = ((half @ half_ramp + half_ramp + half_held) / 2)[:, p:]
    # The stored state lacks the share of this tick's own e, which is `rising` e.
    true_e = np.linalg.inv(np.eye(p) + model.C @ rising)
    B_u, B_e = held[:, :p], (Phi @ rising + held[:, p:] - rising) @ true_e

    K = feedback(model, gains)
    ahead = np.asarray(-np.linalg.solve(np.eye(p) + K @ half_held[:, :p], K @ half), dtype=float)
    D_e, D_q = ahead @ rising @ true_e, np.zeros((p, latency * p))
    for slot in reversed(range(latency)):
        D_e, D_q[:, slot * p : (slot + 1) * p] = ahead @ B_e, ahead @ B_u
        ahead = ahead @ Phi
    check_growth(spec, Phi, ahead)
    form = StateSpace(
        Phi, B_e, ahead, D_e, C_y=model.C, B_u=B_u, D_q=D_q, latency=latency, coasts=True, **model.readout()
    )
    return cheapest(form)


def feedback(model: Galerkin, gains: Gains) -> Array:
    """K of u = -K X."""
    plant = covered(model.plant)
    integral = plant.length * model.project(lambda z: gains.K_x(z).transpose(0, 2, 1), gains.breaks).T
    K = plant.Q1 @ model.leaving[plant.negative] + gains.K_xi @ model.xi + integral
    return np.asarray(np.linalg.solve(plant.G_u, K), dtype=float)


def injection(model: Galerkin, gains: Gains) -> Array:
    """L of the observer X' = A X + B u + L (y - C X), where y itself drives the far end and the ODE."""
    plant = covered(model.plant)
    L = model.project(gains.L, gains.breaks) + model.E_far @ plant.Q0 + model.E_ode @ (gains.L_xi + plant.B)
    return np.asarray(np.linalg.solve(plant.M_y.T, L.T).T, dtype=float)
