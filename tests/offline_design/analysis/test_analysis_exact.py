"""The analysis on loops whose poles, margins and noise gains are known exactly."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, signal

from offline_design.analysis import Judge, analyse
from offline_design.analysis.counting.contour import line, trace
from offline_design.analysis.margins import Margins
from offline_design.plant.riemann import Plant
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.errors import InputError

seeds = given(st.integers(0, 10**6))


def static(gain, rate_hz, latency=0, **keys):
    return Compensator.from_arrays(
        [], [], [], np.atleast_2d(gain), rate_hz=rate_hz, latency_ticks=latency, **keys
    )


def plain_line(down, up, reflection, **keys):
    """The Spec of an uncoupled line with these transit times."""
    return Spec.from_plant(Plant(Lambda=[1 / down, -1 / up], Q0=reflection, Q1=1, **keys))


def closed_matrix(model, A, B, C, D, latency):
    """The closed loop's state: the plant's, the controller's, the last input, and the queue."""
    sizes = [model.n_states, len(A), model.n_u, *[model.n_u] * latency]
    x, w, last, *queue = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    y = model.C @ x + model.D @ last
    queue.append(C @ w + D @ y)
    return np.vstack([model.A @ x + model.B @ queue[0], A @ w + B @ y, *queue])


@settings(max_examples=40, derandomize=True, deadline=None)
@seeds
def test_linear_plants_against_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    n, k, n_y, n_u, latency = (int(v) for v in rng.integers([1, 1, 1, 1, 0], [7, 5, 4, 4, 3]))
    shapes = (n, n), (n, n_u), (n_y, n), (n_y, n_u), (k, k), (k, n_y), (n_u, k), (n_u, n_y)
    matrices = [rng.normal(size=shape) * 0.4 for shape in shapes]
    model = DiscretePlant(*matrices[:4])
    compensator = Compensator.from_arrays(*matrices[4:], rate_hz=50, latency_ticks=latency, plant_model=model)
    sizes = np.abs(np.linalg.eigvals(closed_matrix(model, *matrices[4:], latency)))
    verdict = Judge(None).verdict(compensator)
    assert verdict.unstable_poles == np.count_nonzero(sizes > 1)
    assert verdict.verdict == ("stable" if sizes.max() < 1 else "unstable")
    assert verdict.decay_rate == pytest.approx(-50 * np.log(sizes.max()), rel=2e-5, abs=2e-5)


@settings(max_examples=25, derandomize=True, deadline=None)
@seeds
def test_a_line_with_part_of_a_tick_against_polynomial_roots(seed):
    """y(k) = r y(k - trip) + u(k - arrival) exactly, if the round trip is a whole number of ticks."""
    rng = np.random.default_rng(seed)
    arrival, back, latency = (int(v) for v in rng.integers([1, 1, 0], [60, 60, 3]))
    part, r = rng.uniform(0.25, 0.75), rng.uniform(-0.9, 0.9)
    numerator, denominator = rng.normal(size=3) * 0.12, np.poly(rng.uniform(-0.9, [0.9, 1.05]))
    spec = plain_line((arrival - part) / 100, (back + part) / 100, r)
    compensator = Compensator.from_arrays(
        *signal.tf2ss(numerator, denominator), rate_hz=100, latency_ticks=latency
    )
    line_polynomial = np.append(1, np.append(np.zeros(arrival + back - 1), -r))
    characteristic = np.polynomial.polynomial.polysub(
        np.convolve(line_polynomial, denominator), np.append(np.zeros(arrival + latency), numerator)
    )
    sizes = np.abs(np.roots(characteristic))
    judge = Judge(spec)
    verdict, exact = judge.verdict(compensator), -100 * np.log(sizes.max())
    assert verdict.unstable_poles == np.count_nonzero(sizes > 1)
    # A change in the speeds, however small, brings back modes with the open loop's own decay.
    assert judge.fast_decay == pytest.approx(-100 * np.log(abs(r)) / (arrival + back))
    assert verdict.decay_rate == pytest.approx(min(exact, 0.95 * judge.fast_decay), rel=1e-3)


def test_a_double_zero_inside_one_cell_is_not_missed():
    zero = 1e-6 + 5.5j
    path = trace(lambda s: 2 * np.log(s - zero)[:, None], line(0.0, 16, 16, 0.5))
    assert path.sure
    assert path.turn == pytest.approx(-2 * np.pi, abs=2e-5)


def test_margins_and_noise_of_an_integrator_under_proportional_control():
    model = DiscretePlant([[1.0]], [[1.0]], [[1.0]])
    found = analyse(None, static(-0.2, 100, latency=1, plant_model=model))
    assert (found.verdict, found.open_loop_unstable_count, found.reflection_gain) == ("stable", 1, None)
    # With n ticks of latency, the limit of the gain is 2 sin(pi / (4 n + 2)): 1 for n = 1, 0.2 for n = 7.3.
    assert found.margins.gain == pytest.approx((0, 5), rel=0.02)
    assert found.margins.delay_s == pytest.approx(0.0634, rel=0.025)
    assert found.margins.wave_speed is None
    covariance = linalg.solve_discrete_lyapunov([[1, 1], [-0.2, 0]], np.diag([0, 0.04]))
    assert found.noise_gain.rms == pytest.approx(np.sqrt(covariance[1, 1]), rel=0.005)
    peak = np.abs(signal.freqz([0.2, -0.2], [1, -1, 0.2], 4096)[1]).max()
    assert found.noise_gain.peak == pytest.approx(peak, rel=1e-3)
    assert json.loads(json.dumps(found.as_dict()))["margins"]["wave_speed"] is None
    wide = str(replace(found, margins=Margins(3.894, (0.5, 49.5), None)))
    assert "3890 ms (389 ticks)" in wide and "-50 % to +4850 %" in wide


def test_an_integrator_in_the_controller_may_sit_on_the_axis():
    def integral(gain):
        return Compensator.from_arrays([[1.0]], [[0.01]], [[gain]], [[0.0]], rate_hz=100)

    # Without reflection the plant is a delay of 1 s, and with hold and latency the loop's is 1.02 s.
    judge, limit = Judge(plain_line(1, 1, 0)), np.pi / 2 / 1.02
    assert [judge.stable(integral(-share * limit)) for share in (-0.1, 0, 0.01, 0.99, 1.01)] == [
        0,
        0,
        1,
        1,
        0,
    ]
    assert "on the axis" in judge.verdict(integral(0.0)).reason


def test_open_loop_poles_repeated_and_on_the_axis():
    F = linalg.block_diag([[0, 1], [0, 0]], [[0.5, 3], [-3, 0.5]], -1)
    found = analyse(plain_line(0.5, 1, 0.5, F=F, B=np.ones((5, 1))), static(0, 50))
    assert found.open_loop_unstable_count == found.unstable_poles == 4
    assert found.open_loop_unstable_poles == pytest.approx([0.5 + 3j, 0.5 - 3j, 0, 0], abs=1e-5)
    assert found.decay_rate == pytest.approx(-0.5)


def test_an_unstable_mode_above_the_nyquist_frequency_is_counted():
    verdict = Judge(plain_line(0.5, 1, 0.5, F=[[0.2, 400], [-400, 0.2]], B=[[1], [0]])).verdict(static(0, 20))
    assert (verdict.verdict, verdict.unstable_poles) == ("unstable", 2)
    assert verdict.decay_rate == pytest.approx(-0.2, abs=2e-5)


@pytest.mark.parametrize(("gain", "stable"), [(-0.45, True), (-0.55, False)])
def test_a_plant_much_faster_than_a_tick_acts_as_its_steady_gain(gain, stable):
    assert Judge(plain_line(1e-3, 1e-3, 0.5)).stable(static(gain, 10)) is stable


def test_a_slow_plant_at_a_high_rate_takes_few_points():
    lag = Compensator.from_arrays([[1 - 1e-6]], [[1e-6]], [[-0.3]], [[0.0]], rate_hz=10_000)
    judge = Judge(plain_line(300, 300, 0.5))
    assert judge.verdict(lag).verdict == "stable"
    assert judge.loop(lag).cost(judge.loop(lag).axis) < 1000


def test_a_count_that_is_out_of_reach_is_never_called_stable():
    verdict = Judge(plain_line(300, 300, 0.5)).verdict(static(-0.4, 10_000))
    assert (verdict.verdict, verdict.certain, verdict.decay_rate) == ("unstable", False, None)
    assert "could not be shown stable" in verdict.reason


@pytest.mark.parametrize("reflection", [1, -1.2])
def test_undamped_fast_waves_leave_no_stable_controller(reflection):
    verdict = Judge(plain_line(0.5, 0.5, reflection)).verdict(static(-reflection, 100))
    assert verdict.verdict == "unstable"
    assert "reflection gain" in verdict.reason


def test_a_bound_above_one_that_no_phases_reach_does_not_condemn_the_plant():
    rotation = 0.6 * np.array([[1, 1], [-1, 1]])
    judge = Judge(Spec.from_plant(Plant(Lambda=[2, 3, -1, -1.7], Q0=rotation, Q1=np.eye(2))))
    assert judge.reflection_gain == pytest.approx(1.2, rel=1e-12)
    assert judge.verdict(static(np.zeros((2, 2)), 20)).verdict == "stable"


def test_decay_below_a_frequency():
    judge = Judge(plain_line(0.5, 0.5, 0.01, F=[[-0.1, 20], [-20, -0.1]], B=[[1], [0]]))
    idle = static(0, 200)
    assert [judge.decays(idle, 0.5, below=top) for top in (19, 21, None)] == [True, False, False]
    assert judge.decays(idle, 0.09)


def test_a_compensator_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match="plant has 1 and 1"):
        analyse(plain_line(1, 1, 0.5), static(np.eye(2), 100))
    with pytest.raises(InputError, match="has no plant"):
        analyse(None, static(1, 100))
    with pytest.raises(InputError, match="speed above 0"):
        Judge(plain_line(1, 1, 0.5)).tolerates(static(0, 100), speed=0)


def test_the_largest_ode_does_not_overflow():
    spec = plain_line(0.5, 0.5, 0.5, F=np.diag(1.5 - np.arange(64.0)), B=np.ones((64, 1)))
    judge, idle = Judge(spec), static(0, 20)
    assert judge.loop(idle).count_stable().poles == 2
