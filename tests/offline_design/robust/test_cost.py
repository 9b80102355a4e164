"""The tuning's cost, its gradient and its count of poles, against independent computations."""

from pathlib import Path

import numpy as np
import pytest
from scipy import linalg

from offline_design.analysis.uncertainty_set import Member, UncertaintySet
from offline_design.robust.bfgs import descend
from offline_design.robust.objective import Controller, Objective, _Evaluation
from offline_design.robust.problem import Problem
from offline_design.robust.realisation import pid_gains, state_space
from offline_design.robust.samples import Sampler
from offline_design.robust.search import no_controller, own_decay
from offline_design.robust.starts import Starts
from offline_design.robust.structures import pid_family
from pdeloop import Compensator, Judge, Target, load, loads, pid
from tests.support.networks import TEE, network_text

TWO_SENSORS = network_text(TEE, {"c": (0.2, 0), "d": (0.1, 0.05)}, "a", "ad", "[loop]\nrate_hz = 400")


def set_up(spec):
    problem = Problem.of(spec)
    return problem, Sampler(problem, UncertaintySet(spec))


def test_the_scales_are_those_of_the_physical_energy():
    spec = Target("top_drive").spec
    p, problem = spec.parameters, Problem.of(spec)
    # A wave of unit torque carries the power 1 / Z, and an inertia at unit speed holds half its size.
    impedance = p["J"] * np.sqrt(p["G"] * p["rho"])
    power = (problem.entering * problem.leaving).mean()
    assert problem.xi**2 / power == pytest.approx(
        np.array([p["drive"], p["inertia"]]) / 2 * impedance, rel=0.2
    )


@pytest.mark.parametrize("name", ["drill_torsion", "coupled4", "two sensors"])
def test_the_gradient_is_that_of_finite_differences(name):
    problem, sampler = set_up(loads(TWO_SENSORS) if name == "two sensors" else Target(name).spec)
    samples = [sampler(member, 3 / problem.time) for member in (Member(), Member(1.1, 0.9, 0.01))]
    objective, rng = Objective(problem, samples, samples[:1], caution=300, push=0.1), np.random.default_rng(0)
    start = Starts(problem).lqg(5, 100)
    direction = Controller(*(rng.normal(size=matrix.shape) for matrix in start))
    up, down = (
        objective(Controller(*(x + h * d for x, d in zip(start, direction, strict=True))))[0]
        for h in (1e-6, -1e-6)
    )
    slope = sum((g * d).sum() for g, d in zip(objective(start)[1], direction, strict=True))
    assert slope == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_the_cost_is_that_of_a_lyapunov_equation():
    """The line ends in its own impedance, so the drive is a lag, and the wave holds what the drive sent."""
    spec = loads("""
        [signals]
        w = ["a"]
        xi = ["x"]
        u = ["u"]
        [plant]
        Lambda = [-1]
        boundary = ["a(0) = x"]
        ode = ["x' = -x + u"]
        sensor = ["x"]
        [loop]
        rate_hz = 1e5
    """)
    problem, sampler = set_up(spec)
    (u,), (y,), (on_x, on_wave) = *problem.sizes, np.concatenate(problem.impulses)
    # u = -2 y through a lag of 0.2 s, in the problem's units.
    controller = Controller(*np.array([-5 * problem.unit, 5 * problem.unit * y, -2 / u, 0]).reshape(4, 1, 1))
    noise, on_waves = (
        problem.noise * problem.level * y**2,
        (problem.entering**2 + problem.leaving**2).item() / 2,
    )
    P = linalg.solve_continuous_lyapunov([[-1, -2], [5, -5]], -np.diag([on_x**2, 25 * noise]))
    direct = on_waves * on_wave**2 * 2 / np.pi / problem.unit * np.arctan(problem.top * problem.unit / 2)
    expected = (problem.xi.item() ** 2 + on_waves) * P[0, 0] + problem.effort * 4 / u**2 * P[1, 1] + direct
    (found,) = Objective(problem, [sampler(Member(), -1e-6)]).costs(controller)
    assert found * problem.time == pytest.approx(expected, rel=0.02)  # what lies above `top` is left out


@pytest.mark.parametrize("name", ["drill_torsion", "two sensors"])
def test_the_cost_is_finite_just_where_the_verdict_is_stable(name):
    spec = loads(TWO_SENSORS) if name == "two sensors" else Target(name).spec
    (problem, sampler), judge, rng = set_up(spec), Judge(spec), np.random.default_rng(1)
    objective, (A, B, C, D) = Objective(problem, [sampler(Member(), -1e-4)]), Starts(problem).lqg(6, 100)
    trials = [
        Controller(
            A + rng.normal(size=A.shape) / 10, B, C * 10 ** rng.uniform(-1, 1.2) * rng.choice([-1, 1]), D
        )
        for _ in range(16)
    ]
    # Above the samples the count relies on a small loop gain, which the penalty keeps.
    trials = [trial for trial in trials if _Evaluation(objective, trial).penalty == 0]
    finite = [bool(np.isfinite(objective.costs(trial)[0])) for trial in trials]
    assert finite == [judge.stable(Compensator(state_space(problem, c), spec.loop.rate_hz)) for c in trials]
    assert 0 < sum(finite) < len(finite)


def test_the_plants_own_decay():
    slow = loads("[plant]\nLambda = [1, -1]\nQ0 = 0.3\nQ1 = 0.3\nF = -0.2\nB = 1")
    assert 0.19 < own_decay(set_up(slow)[1], [Member()]) < 0.2
    assert own_decay(set_up(Target("drill_torsion").spec)[1], [Member()]) is None


def test_the_family_of_pids_is_what_pid_samples():
    problem = Problem.of(loads(TWO_SENSORS))
    family = pid_family(2, 1, problem.period / problem.unit, integral=True, lag=0.25)
    numbers, z = np.array([0.5, -1, 2, 0.25, 0.125, 3]), np.exp(1j * np.array([0.01, 0.3, 3]))
    tuned = Compensator(state_space(problem, family.controller(numbers)), 400)
    given = pid(400, **pid_gains(problem, numbers, True, 0.25))
    np.testing.assert_allclose(
        tuned.frequency_response(z), given.frequency_response(z), rtol=1e-3
    )  # four digits


def test_an_unstable_controller_forgets_while_u_is_limited():
    problem = Problem.of(Target("top_drive").spec)
    form = state_space(
        problem, Controller(np.diag([0.3, 0, -5.0]), np.ones((3, 1)), np.ones((1, 3)), np.eye(1))
    )
    assert np.abs(np.linalg.eigvals(form.A)).max() < np.exp(-0.49 * problem.period / problem.time)
    free = np.sort(np.linalg.eigvals(form.closed_form()[0]).real - 1) * problem.unit / problem.period
    assert free == pytest.approx([-5, 0, 0.3], abs=1e-10)
    assert state_space(problem, no_controller(1, 1)).n_states == 0


def test_the_descent_backs_off_from_a_wall():
    def walled(x):
        if x[0] >= 1:
            return np.inf, None
        return (x[0] - 5) ** 2 + 50 * (x[1] - x[0]) ** 2 - np.log(1 - x[0]), np.array(
            [2 * (x[0] - 5) - 100 * (x[1] - x[0]) + 1 / (1 - x[0]), 100 * (x[1] - x[0])]
        )

    assert descend(walled, np.array([-3.0, 4]), 100, 1e-12)[1] == pytest.approx([3 - 4.5**0.5] * 2, rel=1e-7)


def test_a_start_that_its_reduction_spoils_gives_way_to_a_gentler_one():
    problem, sampler = set_up(load(Path(__file__).parents[2] / "published" / "star_canal.toml"))
    starts, objective = Starts(problem), Objective(problem, [sampler(Member(), -1e-7)])
    assert objective.costs(starts.lqg(12, 30)) == np.inf
    assert objective.costs(starts.sound_lqg(12)) < 1.01 * objective.costs(no_controller(6, 6))
    usual = Starts(Problem.of(Target("heavy_rope").spec))
    assert all(map(np.array_equal, usual.sound_lqg(8), usual.lqg(8, 30)))
