from functools import cache

import numpy as np
import pytest

from hil.targets import Target
from offline_design.analysis.linear_loop import closed_loop
from offline_design.backstepping.gains.synthesis import design
from offline_design.backstepping.realisations.state_space import state_space
from offline_design.errors import PlantError
from offline_design.models.elements import meshes
from offline_design.models.galerkin import Galerkin
from offline_design.models.matched import matched_plant
from offline_design.plant.response.transfer import Transfer
from offline_design.plant.riemann import Plant
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator

example = cache(Target)


def slowest_pole(spec, gains, states=None):
    compensator = Compensator(state_space(spec, gains, states), spec.loop.rate_hz)
    poles = np.linalg.eigvals(closed_loop(compensator, matched_plant(spec, states)))
    return np.log(np.abs(poles).max()) * spec.loop.rate_hz


@pytest.mark.parametrize(("latency", "states"), [(1, None), (0, None), (5, None), (1, 78), (1, 131)])
def test_the_slowest_matched_pole_of_paper(latency, states):
    paper = example("paper")
    spec = paper.spec.with_(loop={"latency_ticks": latency})
    assert state_space(spec, paper.gains, states).n_states == (states or 67)
    assert slowest_pole(spec, paper.gains, states) == pytest.approx(-2, rel=0.01)


@pytest.mark.parametrize("name", ["varying5", "heavy_rope", "pneumatic_line", "transmission_line"])
def test_the_model_converges_fast_to_the_exact_transfer_matrix(name):
    plant = example(name).spec.plant
    s = np.array([1 + 2j, 1 + 6j]) / plant.transit_times.max()
    _, exact = Transfer(plant, tolerance=1e-9)(s)
    errors = []
    for size in 8, 32:
        model = Galerkin(plant, meshes(plant, size * plant.n))
        found = model.C @ np.linalg.solve(s[:, None, None] * np.eye(model.size) - model.A, model.B)
        errors.append(np.abs(found - exact).max() / np.abs(exact).max())
    assert errors[1] < min(1e-5, errors[0] / 500)


@pytest.mark.parametrize("states", [34, 300])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_nothing(unit, states):
    def commands(k):
        A, B = [[0, 0.5 / k], [0.3 * k, 0]], [[0], [k]]
        plant = Plant(
            Lambda=[2, -1], A=A, Q0=0.5 * k, Q1=0.6 / k, F=[[0, 1], [1, 0]], B=B, G_u=k, M_y=k, C2=[[1, 0]]
        )
        spec = Spec.from_plant(plant, design={"controller_poles": [-1, -2], "observer_poles": [-3, -4]})
        form = state_space(spec, design(spec, cells=32), states)
        return Compensator(form, 1000).run(k * np.sin(np.arange(2000) / 100)) * k

    np.testing.assert_allclose(commands(unit), commands(1), rtol=0, atol=3e-6)


def test_the_norm_and_profile_are_in_the_users_variables():
    spec = example("pneumatic_line").spec.with_(emulator={"x0": ["3*z/length", 2], "xi0": [4]})
    model = matched_plant(spec)
    assert np.linalg.norm(model.norm @ model.x0) == pytest.approx(np.sqrt(3 + 4 + 16), rel=5e-9)
    np.testing.assert_allclose(model.profile @ model.x0, spec.w0(model.z), rtol=0, atol=1e-7)


def test_a_large_model_is_banded_and_a_small_one_triangular():
    paper = example("paper")
    assert state_space(paper.spec, paper.gains, 1027).stepper().matrix.entries < 0.35 * 1027**2
    assert not np.tril(state_space(paper.spec, paper.gains).A, -2).any()


@pytest.mark.parametrize("states", [3, 100_000])
def test_a_size_out_of_range_is_refused(states):
    with pytest.raises(PlantError, match=r"loop\.states: .* from 11 to 2544"):
        matched_plant(example("paper").spec, states)


@pytest.mark.parametrize("growth", [-60.0, -1.0, 3.0])
def test_the_response_at_many_points_is_that_at_few(growth):
    target = example("coupled4")
    form = state_space(target.spec, target.gains, 258)
    z = np.exp(growth / 1000 + 1j * np.linspace(0, np.pi, 5000))
    np.testing.assert_allclose(form.response(z)[::50], form.response(z[::50]), rtol=0, atol=2e-9)
    _, summed = form._resolvent._split
    assert (summed(z) is None) == (growth == -60)
