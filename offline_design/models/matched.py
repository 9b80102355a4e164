"""The matched model: the plant as a sampled Galerkin model, which a state-space realisation shares."""

import numpy as np

from offline_design.errors import PlantError
from offline_design.models.elements import TERMS, Elements, meshes
from offline_design.models.galerkin import Galerkin
from offline_design.models.sampling import banded, sample
from offline_design.plant.network import Network
from offline_design.plantfile.spec import Spec
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.realisation import MAX_CHANNELS, MAX_STATES, Array

MOST_STATES = MAX_STATES - MAX_CHANNELS  # Room for the integrators.


def default_states(plant: Network) -> int:
    """Four cubic elements for each wave, or two in a plant of many segments, and the ODE."""
    return (4 if len(plant.segments) <= 4 else 2) * TERMS * plant.n + plant.n_xi


def matched_plant(spec: Spec, states: int | None = None, like: Network | None = None) -> DiscretePlant:
    """The plant as the state-space realisation of that size models it, with the initial state of `spec`.

    Given `like`, it is on that plant's meshes, so that its state means the same as that plant's.
    """
    model, plant = galerkin_model(spec, states, like), spec.plant
    Phi, held, _ = sample(model.A, np.hstack([model.B, model.E_far, model.E_ode]), 1 / spec.loop.rate_hz)
    check_growth(spec, Phi)
    B, E_far, E_ode = np.split(held, [plant.n_u, plant.n_u + len(plant.far_waves)], axis=1)
    x0 = spec.xi0 @ model.xi
    for k in range(len(plant.segments)):
        x0 += model.project(lambda z, k=k: spec.x0(z, k)[:, :, None], segment=k)[:, 0]  # type: ignore[misc]
    Phi, norm = banded(Phi, model.blocks), model.norm()
    return DiscretePlant(
        Phi,
        B,
        model.C,
        model.D,
        x0=x0,
        E_far=E_far,
        E_ode=E_ode,
        norm=norm,
        rate_hz=spec.loop.rate_hz,
        **model.readout(),
    )


def galerkin_model(spec: Spec, states: int | None, like: Network | None = None) -> Galerkin:
    """The model with `states` states (by default, those of `spec`), on the meshes of `like` if given."""
    plant = spec.plant
    states, least = states or spec.loop.states or default_states(plant), 2 * plant.n + plant.n_xi
    if not least <= states <= MOST_STATES:
        raise PlantError(
            f"{spec.source}: loop.states: is {states}; give from {least} to {MOST_STATES} for this plant, "
            'or use realisation = "delay_line"'
        )
    chosen = meshes(like or plant, states - plant.n_xi)
    lengths = [segment.length for segment in plant.segments for _ in range(segment.n)]
    if len(chosen) != len(lengths):
        raise PlantError(
            f"{spec.source}: a matched plant cannot gain or lose a jump; keep each jump in Lambda"
        )
    for k, (mesh, length) in enumerate(zip(chosen, lengths, strict=True)):
        if like and mesh.edges[-1] != length:
            chosen[k] = Elements(mesh.edges / mesh.edges[-1] * length, mesh.terms)
    return Galerkin(plant, chosen)


def check_growth(spec: Spec, *matrices: Array) -> None:
    """Refuse sampled matrices that have overflowed."""
    if not all(np.isfinite(matrix).all() for matrix in matrices):
        raise PlantError(
            f"{spec.source}: loop.rate_hz: the plant grows beyond all numbers within the latency; "
            "raise the rate, or lower latency_ticks"
        )
