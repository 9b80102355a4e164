"""Whole designs, held against the certificate and against what is known of them."""

import pickle
from dataclasses import replace
from functools import cache
from importlib.resources import files
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov

from offline_design.backstepping.gains.certificate import controller_residual, observer_residual
from offline_design.backstepping.gains.synthesis import design
from offline_design.errors import PlantError
from offline_design.plant.riemann import Plant
from offline_design.plantfile.reading import load
from offline_design.plantfile.spec import Spec
from tests.support.random_plants import random_spec

EXAMPLES = ["paper", "fragile", "coupled4", "drill_string", "varying5"]
Z = np.linspace(0.013, 0.987, 23)
BASE = {
    "Lambda": [2, 1.3, -1],
    "A": [[0, 1, 0.5], [-1, 0.3, 1], [1, 0.4, 0]],
    "Q0": [[0.5, 0.2]],
    "Q1": [[0.6], [0.1]],
    "F": [[0, 1], [1, 0]],
    "B": [[0, 1], [1, 0]],
    "C2": [[1, 0]],
}
POLES = {"controller_poles": [-1.5, -2], "observer_poles": [-2.5, -3]}


@cache
def example(name):
    spec = load(str(files("hil") / "examples" / f"{name}.toml"))
    return spec, design(spec)


def spec_of(settings=None, **changes):
    chosen = {key: value for key, value in (POLES | (settings or {})).items() if value is not None}
    return Spec.from_plant(Plant(**BASE | changes), design=chosen)


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_is_certified_and_has_its_poles(name):
    spec, gains = example(name)
    assert gains.certificate.residual <= 1e-5
    assert not gains.notes
    plant = spec.plant
    assert np.poly(plant.F - plant.B @ gains.K) == pytest.approx(
        np.poly(spec.design.controller_poles), rel=1e-12
    )
    assert np.poly(plant.F - gains.L_xi @ gains.C_xi) == pytest.approx(
        np.poly(spec.design.observer_poles), rel=1e-11
    )


def test_the_papers_figures():
    _, gains = example("paper")
    printed = np.array([[49.6416, -16.6636, 31.9830], [-2.9637, 3.5913, 3.2244]])
    assert gains.C_xi == pytest.approx(printed, rel=0.03)
    assert gains.C_xi[1] == pytest.approx([-3.0180646, 3.6107520, 3.1928674], abs=1e-4)
    assert (gains.t_c, gains.t_o) == pytest.approx((11 / 6, 11 / 6), abs=1e-12)
    assert gains.breaks == pytest.approx([1 / 3, 2 / 3], abs=1e-12)


def test_the_gains_pass_a_certificate_that_scipy_integrates():
    spec, gains = example("varying5")
    plant, s = spec.plant, 0.4 + 7j
    F, B, edges = plant.F, plant.B, [0, *gains.breaks, 1]
    xi, a = np.eye(5)[:2], np.eye(5)[2:]

    def shoot(start, forcing):
        def slope(z, state):
            x = state.reshape(-1, 5)[:5]
            moved = ((s * np.eye(5) - plant.A(z)[0]) @ x - plant.C1(z)[0] @ xi + forcing(z)) / plant.speeds(
                z
            ).T
            return np.vstack([moved, gains.K_x(z)[0] @ x]).ravel()

        state = np.vstack([a, start, np.zeros((3, 5))]).ravel().astype(complex)
        for piece in pairwise(edges):
            state = solve_ivp(slope, np.add(piece, [1e-9, -1e-9]), state, rtol=1e-7, atol=1e-8).y[:, -1]
        return np.split(state.reshape(-1, 5), [3, 5])

    delay, ode = np.exp(s * plant.transit_times[:3].sum()), s * np.eye(2) - F
    x1, _, integral = shoot(plant.Q0 @ a + plant.C2 @ xi, lambda z: 0)
    found = np.linalg.det(np.vstack([ode @ xi - B @ a, x1 + gains.K_xi @ xi + integral]))
    assert found == pytest.approx(np.linalg.det(ode + B @ gains.K) * delay, rel=5e-7)
    x1, x2, _ = shoot(plant.C2 @ xi, lambda z: gains.L(z)[0] @ a)
    found = np.linalg.det(np.vstack([ode @ xi + gains.L_xi @ a, x1 - plant.Q1 @ x2]))
    assert found == pytest.approx(np.linalg.det(ode + gains.L_xi @ gains.C_xi) * delay, rel=1e-5)


@pytest.mark.parametrize("name", ["coupled4", "varying5"])
def test_the_certificate_sees_one_per_cent_in_any_gain(name):
    spec, g = example(name)
    plant = spec.plant
    assert controller_residual(plant, g.K, 1.01 * g.K_xi, g.K_x) > 1e-3
    assert controller_residual(plant, g.K, g.K_xi, replace(g.K_x, values=1.01 * g.K_x.values)) > 1e-3
    assert observer_residual(plant, g.C_xi, g.L_xi, replace(g.L, values=1.01 * g.L.values)) > 1e-3
    with np.errstate(invalid="ignore"):
        assert controller_residual(plant, g.K, np.nan * g.K_xi, g.K_x) == np.inf


@pytest.mark.parametrize("seed", range(8))
def test_random_plants_are_certified(seed):
    spec = random_spec(seed, p=1 + seed % 4, varying=seed % 3 > 0, mixed=seed >= 4)
    gains = design(spec)
    assert gains.certificate.residual <= 1e-5
    assert np.poly(np.linalg.eigvals(gains.observer_matrix)) == pytest.approx(
        np.poly(spec.design.observer_poles or ()), rel=1e-12
    )


@pytest.mark.parametrize(("metre", "second"), [(1e3, 1e3), (1e-3, 1 / 60), (1e6, 1e-3)])
def test_units_of_length_and_time_change_nothing(metre, second):
    scaled = {key: np.array(BASE[key]) / second for key in ("A", "F", "B")}
    poles = {key: np.array(value) / second for key, value in POLES.items()}
    gains = design(spec_of(poles, Lambda=np.array(BASE["Lambda"]) * metre / second, length=metre, **scaled))
    plain = design(spec_of())
    assert gains.certificate.residual <= 1e-5
    assert gains.t_c == pytest.approx(plain.t_c * second, rel=1e-12)
    assert gains.K_x(Z * metre) * metre == pytest.approx(plain.K_x(Z), abs=1e-10)
    assert gains.C_xi == pytest.approx(plain.C_xi, abs=1e-10)


def test_states_in_wildly_different_units_are_certified():
    x, xi = np.array([1e5, 1e-3, 1.0]), np.array([1e-6, 1e4])
    sides = {
        "A": (x, x),
        "Q0": (x[2:], x[:2]),
        "Q1": (x[:2], x[2:]),
        "F": (xi, xi),
        "B": (xi, x[:2]),
        "C2": (x[2:], xi),
    }
    scaled = {key: rows[:, None] * BASE[key] / columns for key, (rows, columns) in sides.items()}
    assert design(spec_of(**scaled)).certificate.residual <= 1e-5


def test_the_order_of_the_speeds_only_permutes_the_gains():
    plain = design(spec_of())
    order, swap = [2, 1, 0], [1, 0]
    changes = {
        "Lambda": np.array(BASE["Lambda"])[order],
        "A": np.array(BASE["A"])[np.ix_(order, order)],
        "Q0": np.array(BASE["Q0"])[:, swap],
        "Q1": np.array(BASE["Q1"])[swap],
        "B": np.array(BASE["B"])[:, swap],
    }
    given = {
        "controller_poles": None,
        "observer_poles": None,
        "K": plain.K[swap],
        "L_xi": plain.L_xi[:, swap],
    }
    gains = design(spec_of(given, **changes))
    assert gains.K_xi[swap] == pytest.approx(plain.K_xi, rel=1e-12)
    assert gains.K_x(Z)[:, swap][:, :, order] == pytest.approx(plain.K_x(Z), rel=1e-12)
    assert gains.L(Z)[:, order][:, :, swap] == pytest.approx(plain.L(Z), rel=1e-12)


@pytest.mark.parametrize(
    ("speeds", "t_c"),
    [
        ([2, 2, 2, -2, -2], 1),
        ([2, -1, 1, 2, -1], 2.5),
        (["1+z", 3, "-1-z", "1+z", -4], 1 / 3 + 2 * np.log(2)),
    ],
)
def test_equal_speeds_coupled_through_A(speeds, t_c):
    spec = random_spec(1, p=3, m=2, n_xi=2).with_(plant={"Lambda": speeds})
    gains = design(spec)
    assert gains.certificate.residual <= 1e-5
    assert gains.t_c == pytest.approx(t_c, abs=1e-12)


def test_coefficients_that_jump_and_kink():
    def steps(z):
        return np.where(z < 0.4, 0.6, -0.3) + np.where(z < 0.75, z / 2, 0)

    A = [[steps, steps, steps], [steps, 0, steps], [steps, steps, 0]]
    C1 = [[steps, 0], [1, steps], [steps, 0]]
    gains = design(spec_of(Lambda=[2, "1.3 + abs(z - 0.4)/4", -1], A=A, C1=C1, breaks=[0.4, 0.75]))
    assert gains.certificate.residual <= 1e-5
    for gain in (gains.K_x, gains.L):  # no jump but at a break
        z = np.linspace(0, 1, 20001)
        jumps = np.flatnonzero(np.abs(np.diff(gain(z), axis=0)).max(axis=(1, 2)) > 0.02)
        assert len(jumps)
        assert np.abs(z[jumps, None] - gains.breaks).min(axis=1).max() < 1e-4


@pytest.mark.parametrize("speeds", [[1.15, 1, -1], [50, 30, -1], [50, 1, -20], [2, 1, -1000]])
def test_speeds_close_together_and_far_apart(speeds):
    assert design(spec_of(Lambda=speeds)).certificate.residual <= 1e-5


def test_weights_give_the_optimal_regulator_and_filter():
    Q, R = np.diag([4.0, 1]), np.array([[2, 0.5], [0.5, 1]])
    weights = {"controller_Q": [4, 1], "controller_R": R, "observer_Q": 3}
    gains = design(spec_of({"controller_poles": None, "observer_poles": None} | weights))
    cost = solve_continuous_lyapunov(gains.controller_matrix.T, -Q - gains.K.T @ R @ gains.K)
    assert pytest.approx(np.linalg.solve(R, np.transpose(BASE["B"]) @ cost), rel=1e-12) == gains.K
    covariance = solve_continuous_lyapunov(gains.observer_matrix, -3 * np.eye(2) - gains.L_xi @ gains.L_xi.T)
    assert gains.L_xi == pytest.approx(covariance @ gains.C_xi.T, rel=1e-12)
    assert gains.certificate.passed


@pytest.mark.parametrize("poles", [[-3], [-3, -1.2]])
def test_a_stable_mode_that_is_out_of_reach_stays(poles):
    settings = {"controller_poles": poles, "observer_poles": poles}
    gains = design(spec_of(settings, F=[[-1, 0], [0, 1]], B=[[0, 0], [1, 0]], C2=[[0, 1]]))
    assert gains.certificate.passed
    assert np.poly(gains.controller_matrix) == pytest.approx([1, 4, 3], rel=1e-12)
    assert np.poly(gains.observer_matrix) == pytest.approx([1, 4, 3], rel=1e-12)
    assert ["s = -1 (in xi1) cannot be" in note for note in gains.notes] == [True, True]


NO_K, NO_L = {"controller_poles": None}, {"observer_poles": None}
SPRING = {
    "Lambda": [1, -1],
    "A": None,
    "Q0": 0.5,
    "Q1": 1,
    "B": [[0], [1]],
    "F": [[0, 4 * np.pi], [-4 * np.pi, 0]],
}
# At the spring's frequency, what it feeds into the wave adds up to nothing.
CANCELLING = {"C2": [[0, 0]], "C1": [[0, 0], ["cos(2*pi*z)", 0]]}


@pytest.mark.parametrize(
    ("settings", "changes", "message"),
    [
        (
            {},
            {"F": [[1, 0], [0, -1]], "B": [[0, 0], [1, 0]]},
            r"plant.B: .*s = 1 \(in xi1\) cannot be stabilised",
        ),
        ({}, {"F": [[0, 1], [0, -1]], "C2": [[0, 2]]}, r"plant.F: .*s = 0 \(in xi1\) cannot be seen"),
        ({}, SPRING | {"B": [[0], [0]]}, "12.57j.*stabilised"),
        ({}, SPRING | CANCELLING, "12.57j.*seen"),
        (NO_K, {}, "design.controller_poles: is missing"),
        ({"observer_poles": [-1]}, {}, "design.observer_poles: has 1 of the 2"),
        ({"observer_poles": [-1, -2, -3]}, {}, "has 3 poles"),
        ({"controller_poles": [-1, 0]}, {}, "would not decay"),
        ({"controller_poles": [-1, "-1+2j"]}, {}, 'lacks its conjugate; add "-1-2j"'),
        ({"K": [[1, 0], [0, 1]]}, {}, "cannot stand beside controller_poles"),
        (NO_K | {"K": [[0, 0], [0, 0]]}, {}, "design.K: leaves F - B K a pole at 1"),
        (NO_L | {"L_xi": [1, 2, 3]}, {}, "L_xi: is 1 x 3; make it 2 x 2"),
        (NO_K | {"controller_Q": [[1, 2], [0, 1]]}, {}, "not symmetric"),
        (NO_K | {"controller_Q": 1, "controller_R": [1, 0]}, {}, "controller_R: is not a valid weight"),
        (NO_K | {"controller_Q": 0}, {"F": [[0, 1], [-1, 0]]}, "weight on every undamped mode"),
        ({"observer_R": 1}, {}, "of no use without observer_Q"),
        ({"observer_boundary": "zeros"}, {}, 'observer_boundary: is .*give "auto"'),
        ({}, {"F": None, "B": None, "C2": None}, "the plant has no F"),
        ({}, {"A": 40 * np.array(BASE["A"])}, "the coupling A is"),
        ({}, {"F": [[0, 2000], [-2000, 0]]}, "an eigenvalue of F or a wanted pole is 2e"),
    ],
)
def test_refusals_name_the_cause(settings, changes, message):
    with pytest.raises(PlantError, match=message):
        design(spec_of(settings, **changes))


def test_a_design_that_misses_its_tolerance_says_so(monkeypatch):
    monkeypatch.setattr("offline_design.backstepping.gains.refinement.MOST_CELLS", 128)
    with pytest.warns(RuntimeWarning, match="ABOVE the tolerance.*differ by only"):
        gains = design(spec_of(Lambda=[1.05, 1, -1]))
    assert not gains.certificate.as_dict()["passed"]
    assert "ABOVE the tolerance" in gains.notes[-1]


def test_gains_pickle_and_refuse_a_place_outside_the_plant():
    gains = pickle.loads(pickle.dumps(example("drill_string")[1]))
    assert (gains.K_x(2270).shape, gains.L([0, 5]).shape) == ((1, 1, 2), (2, 2, 1))
    with pytest.raises(ValueError, match="2270"):
        gains.L(2300)


@pytest.mark.parametrize("given", ["plant.toml", Plant(**BASE)])
def test_design_says_how_to_make_a_spec(given):
    with pytest.raises(TypeError, match=r"takes a Spec, not .*load\(path\).*Spec.from_plant"):
        design(given)
