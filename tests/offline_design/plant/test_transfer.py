"""The integration along z and its kernels, against matrix exponentials and a general ODE solver."""

from importlib.resources import files

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from offline_design.plant.response import _transfer
from offline_design.plant.response.flow_graph import FlowGraph
from offline_design.plant.response.sweep import Sweep
from offline_design.plant.response.transfer import Transfer
from offline_design.plant.riemann import Plant
from offline_design.plantfile.reading import load
from tests.support.random_plants import random_spec


def constant_twin(plant, s):
    """The transfer matrix of a plant with constant coefficients."""
    n, p, q = plant.n, plant.p, plant.n_xi
    generator = np.zeros((n + q, n + q), complex)
    generator[:n] = np.hstack([s * np.eye(n) - plant.A(0.0)[0], -plant.C1(0.0)[0]]) / plant.speeds(0.0).T
    start = np.zeros((n + q, p + q))
    start[plant.positive, :p], start[n:, p:] = np.eye(p), np.eye(q)
    start[plant.negative] = np.hstack([plant.Q0, plant.C2])
    end = expm(generator * plant.length) @ start
    boundary = end[plant.positive] - plant.Q1 @ end[plant.negative]
    matrix = np.vstack([boundary, np.hstack([-plant.B, s * np.eye(q) - plant.F])])
    return np.hstack([plant.M_y, plant.N_y]) @ np.linalg.inv(matrix)[:, :p] @ plant.G_u


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_constant_coefficients_up_to_very_high_frequency(seed):
    plant = random_spec(seed, varying=False, mixed=True).plant
    s = np.array([3.0, 4 + 2j, 2 + 40j, 2 - 700j, 2 + 3141j, 2 + 1e6j])
    for point, P in zip(s, Transfer(plant)(s)[1], strict=True):
        expected = constant_twin(plant, point)
        assert np.abs(P - expected).max() < 3e-4 * np.abs(expected).max()


def test_varying_speeds_a_jump_forcing_and_integrals():
    plant = Plant(
        Lambda=["2 + z", "-1 - z^2"], A=[["z", lambda z: np.where(z < 0.3, 1.0, -2.0)], ["cos(3*z)", 0.4]],
        Q0=0.5, Q1=0.5, breaks=[0.3],
    )  # fmt: skip

    def forcing(z):
        return np.stack([np.sin(z), 1 + z], axis=1)[:, :, None]

    def weights(z):
        return np.stack([z, np.abs(z - 0.6)], axis=1)[:, None]

    sweep, start = (
        Sweep(plant.segment, forcing, weights, [0.6], tolerance=1e-7),
        np.array([[1.0], [-0.5], [2.0]]),
    )
    for s in (0, -1 + 5j, 150j):

        def slope(z, state, s=s):
            x, at = state[:2], np.array([z])
            dx = (s * x - plant.A(at)[0] @ x - 2 * forcing(at)[0, :, 0]) / plant.speeds(at)[0]
            return [*dx, weights(at)[0, 0] @ x]

        run = solve_ivp(slope, (0, 1), [1, -0.5, 0j], "DOP853", [0, 0.45, 1], rtol=1e-9, atol=1e-10)
        assert sweep(s, start)[0, :, 0] == pytest.approx(run.y[:, -1], abs=2e-6)
        assert sweep.along(s, start, run.t)[0, :, :, 0] == pytest.approx(run.y[:2].T, abs=2e-6)


def test_fourth_order_and_no_more_steps_for_faster_waves():
    plant = load(files("hil") / "examples/varying5.toml").plant
    sweep = Sweep(plant.segment, plant.C1)
    coarse, fine, exact = (sweep.steps(n).carry(np.array([1 + 3j]), np.eye(7)) for n in (8, 16, 256))
    assert np.abs(coarse - exact).max() > 12 * np.abs(fine - exact).max()
    assert sweep.count(16) <= sweep.count(3)


def test_characteristic_function_of_a_plain_line():
    plant = Plant(Lambda=[2, -1], A=[[-0.4, 0], [0, 0.1]], Q0=0.5, Q1=-0.8, F=[[0.3]], B=[[1]])
    s = np.array([0.1, 2j, 500j - 1])
    trip = -0.4 * np.exp(-0.2 + 0.1 - 1.5 * s)
    assert Transfer(plant)(s)[0] == pytest.approx((s - 0.3) * (1 - trip), rel=1e-9)


def test_waves_of_one_speed_stay_coupled_at_any_frequency():
    A = np.array([[0, 2, 1], [-2, -0.5, 1], [1, 1, 0.3]])
    plant = Plant(Lambda=[2, 2, -1], A=A, Q0=[[0.3, 0.1]], Q1=[[0.5], [0.2]])
    gain = Transfer(plant).parts[0].fast_gain
    inward, outward = gain[:2, :2], gain[2, 2]
    assert inward == pytest.approx(expm(A[:2, :2] / 2), abs=1e-8)
    assert outward == pytest.approx(np.exp(0.3), rel=1e-8)
    assert Transfer(plant)(1e4j)[1][0] == pytest.approx(constant_twin(plant, 1e4j), abs=1e-4)


@pytest.mark.parametrize(("length", "time"), [(1e-3, 1e-4), (1e4, 600)])
def test_units_do_not_matter(length, time):
    def plant(length, time):
        A = [[0, lambda z: (1 + z / length) / time], [-2 / time, 0]]
        return Plant(Lambda=[2 * length / time, -length / time], A=A, Q0=0.5, Q1=0.7, length=length)

    s = np.array([0.5, 30j, 2000j])
    assert Transfer(plant(length, time))(s / time)[1] == pytest.approx(Transfer(plant(1, 1))(s)[1], abs=1e-10)


def test_small_solves_agree_with_numpy():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(20, 5, 5)) + 1j * rng.normal(size=(20, 5, 5))
    matrices[:, 0, 0], right = 0, rng.normal(size=(5, 2))
    determinants, solutions = _transfer.solve(matrices, right)
    assert determinants == pytest.approx(np.linalg.det(matrices), rel=1e-13)
    assert solutions == pytest.approx(np.linalg.solve(matrices, right), rel=1e-13)
    assert _transfer.solve(np.zeros((1, 2, 2)), np.eye(2))[0] == 0


def test_sum_over_aliases_agrees_with_numpy():
    rng = np.random.default_rng(1)
    lags, weights = rng.random(5), 0.2 * rng.normal(size=(7, 8)) * (rng.random((7, 8)) < 0.6)
    point, shifts, sources = -0.2 + 7j, -60.0 * np.arange(2, 9), np.tile([1, 2, 3, 4, 5, 0, 0, 0], (7, 1))
    expected = 0
    for s in point + 1j * shifts:
        Z = weights * np.exp(-s * np.append(lags, [0, 0, 0]))
        closed = Z[5:, 5:] + Z[5:, :5] @ np.linalg.solve(np.eye(5) - Z[:5, :5], Z[:5, 5:])
        expected += np.exp((0.004 * s) ** 2 / 2 - 0.03 * s) / s * closed
    graph = FlowGraph(weights, sources, np.zeros(5, int), np.zeros(5))
    assert graph.fold(np.array([point]), shifts, lags, np.array([0, 0.03]), 0.004)[1, 0] == pytest.approx(
        expected, rel=1e-11
    )


def test_a_flow_graph_pivots_where_its_own_order_would_divide_by_zero():
    weights = np.array([[1.0, 2, 1], [3, 0.5, 0], [1, 1, 0]])
    graph = FlowGraph(weights, np.zeros((3, 3), int), np.zeros(2, int), np.zeros(2))
    log, result = graph(np.ones((1, 1), complex))
    assert (np.exp(log[0]), result.item()) == pytest.approx((-6, -3.5 / 6), rel=1e-13)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_the_closed_form_of_a_uniform_line_agrees_with_the_matrix_exponential(seed):
    rng = np.random.default_rng(seed)
    speeds = rng.permutation(rng.uniform(0.5, 2, 2) * [1, -1])
    plant = Plant(Lambda=speeds, A=2 * rng.normal(size=(2, 2)), Q0=rng.normal(), Q1=rng.normal())
    s = np.array([0, 0.3j, -3 + 2j, 2 + 40j, -1 - 700j])
    expected = [constant_twin(plant, point) for point in s]
    np.testing.assert_allclose(plant.frequency_response(s), expected, rtol=1e-10)
