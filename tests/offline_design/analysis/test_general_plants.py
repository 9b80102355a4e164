"""The analysis of plants outside the Riemann form, against closed forms and exactly sampled models."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import newton

from offline_design.analysis.counting.sampled_plant import WavePlant
from offline_design.analysis.linear_loop import closed_loop
from offline_design.models.scaling import best_scaling, radius, worst_phases
from offline_design.plantfile.spec import Spec
from offline_design.rounding import denoised
from pdeloop import (
    Judge,
    analyse,
    discretise,
    linear_controller,
    linear_plant,
    load,
    loads,
    physical_plant,
    pid,
)
from tests.support.networks import RING, TEE, network_text

PUBLISHED = __file__.rpartition("tests")[0] + "tests/published/"
# No echo returns, so the drive is a plain first-order lag: v' = u - 0.5 v.
MATCHED_LOAD = """
[signals]
w = ["f", "v"]
xi = ["drive"]
u = ["u"]
[plant]
Lambda = [[0, -0.5], [-2, 0]]
boundary = ["v(0) = drive", "f(length) = 0.5*v(length)"]
ode = ["drive' = u - f(0)"]
sensor = ["drive"]
"""


@pytest.mark.parametrize("latency", [0, 1, 3])
def test_a_sensor_beside_the_motor_has_the_margins_of_the_sampled_lag(latency):
    rate, lag = 20, linear_plant(([[-0.5]], [[1]], [[1]], [[0]]), 20)
    margins = Judge(loads(MATCHED_LOAD)).margins(pid(rate, kp=2, ki=3, latency_ticks=latency))

    def spectral_radius(gain):
        return radius(closed_loop(pid(rate, kp=2 * gain, ki=3 * gain, latency_ticks=latency), lag))

    assert spectral_radius(margins.gain[1]) < 1 < spectral_radius(1.025 * margins.gain[1])


@pytest.mark.parametrize("latency", [0, 2])
def test_a_sensor_that_sees_u_reads_the_input_of_the_tick_before(latency):
    text = MATCHED_LOAD.replace("v(0) = drive", "v(0) = u").replace("u - f(0)", "-9*drive")
    found = analyse(
        loads(text.replace('sensor = ["drive"]', 'sensor = ["f(0)"]')), pid(2, kp=1, latency_ticks=latency)
    )
    # y[k] = 0.5 u[k - 1 - latency], so z^(1 + latency) = -0.5.
    assert found.decay_rate == pytest.approx(2 * np.log(2) / (1 + latency), rel=1e-8)
    assert found.margins.gain[1] == pytest.approx(2, rel=0.02)
    assert found.sensitivity.peak == pytest.approx(2, rel=2e-3)


def test_the_well_under_its_sources_pi():
    spec = load(PUBLISHED + "drill_well.toml").with_(design=None, controller={"kp": 38e3, "ki": 1e5})
    found = analyse(spec, discretise(spec), margins=False)
    poles = found.closed_loop_poles[found.closed_loop_poles.imag > 0]
    lowest = poles[np.argsort(poles.imag)][:2]
    assert found.verdict == "stable"
    assert 0.94 * found.fast_decay < found.decay_rate <= found.fast_decay
    assert lowest == pytest.approx([-0.0422 + 0.7825j, -0.0555 + 4.023j], abs=6e-4)

    def characteristic(s):
        """Two lossy two-ports below the top drive. The hold and the latency are 15 ms of delay."""
        impedance = 0
        for length, G, J in ((230, 67e9, 0.00047067), (2270, 61e9, np.pi / 32 * (0.146529**4 - 0.123024**4))):
            spread = np.sqrt(s * (s + 0.083) * 7850 / G)
            own, bend = G * J * spread / s, np.tanh(spread * length)
            impedance = own * (impedance + own * bend) / (own + impedance * bend)
        return 2900 * s + impedance + (38e3 + 1e5 / s) * np.exp(-0.015 * s)

    assert lowest == pytest.approx([newton(characteristic, pole) for pole in lowest], abs=2e-5)


@pytest.mark.parametrize("lines", [TEE, RING], ids=["tee", "ring"])
def test_a_network_with_one_loss_everywhere_decays_at_half_of_it(lines):
    lossy = [(*line[:5], 0.6) for line in lines]
    assert (
        0.2995 < Judge(loads(network_text(lossy, {}, "a", "a"))).fast_decay <= 0.3
    )  # a bound, and a close one


@pytest.mark.parametrize("shunts", [{}, {"a": (0.5, 0)}], ids=["no damper", "a mode hides from the damper"])
def test_a_lossless_tee_is_never_called_stable(shunts):
    spec = loads(network_text([(*line[:5], 0) for line in TEE], shunts, "a", "a"))
    verdict = Judge(spec).verdict(pid(50, kp=0.1))
    assert (verdict.verdict, verdict.certain) == ("unstable", True)
    assert "undamped" in verdict.reason


@pytest.mark.parametrize("seed", range(6))
def test_the_scaled_norm_bounds_every_phase_and_is_nearly_reached(seed):
    rng = np.random.default_rng(seed)
    units, locked = 10 ** rng.uniform(-6, 6, 5), np.eye(5, dtype=bool)
    locked[:2, :2] |= seed % 2 == 1
    matrix = rng.normal(size=(5, 5)) * (rng.random((5, 5)) < 0.7) * units / units[:, None]
    bound, phases = best_scaling(matrix, locked).bound(matrix), rng.uniform(0, 7, (500, 1, 5))
    reached = radius(matrix * np.exp(1j * worst_phases(matrix, locked)))
    assert radius(matrix * np.exp(1j * phases[:, :, locked.argmax(axis=1)])).max() <= reached * (1 + 1e-9)
    assert reached * (1 - 1e-9) <= bound < 1.01 * reached


def test_the_scaling_for_twin_speeds_is_not_used_once_they_differ():
    def limit(speed, like=None):
        ends = ["a(0) = 0.9*a(1) + 0.9*b(1) + u", "b(0) = -0.5*a(1) - 0.4*b(1)"]
        plant = physical_plant(
            signals={"w": ["a", "b"], "u": ["u"]}, Lambda=[-1, -speed], boundary=ends, sensor=["b(1)"]
        )
        return WavePlant(plant, 0.1, like)

    twins = limit(1)
    assert twins.fast_decay > 0 > limit(1.01).fast_decay == limit(1.01, twins).fast_decay


def test_a_slow_ode_does_not_let_the_error_of_the_integration_hide_a_pole_at_zero():
    closed_pipe = physical_plant(
        signals={"w": ["p", "q"], "u": ["u"], "xi": ["x"]},
        Lambda=[[0, "-1/(1 + 3*z^2)"], ["-(1 + 3*z^2)", 0]],
        A=[[0, 0], [0, -1]],
        boundary=["q(0) = u", "q(1) = 0"],
        ode=["1e5*x' = u - x"],
        sensor=["x"],
    )
    assert Judge(Spec.from_plant(closed_pipe)).verdict(pid(10, kp=0.5)).unstable_poles == 1


@pytest.mark.parametrize("seed", range(12))
def test_leaving_out_the_limit_where_it_is_weak_changes_no_count(seed):
    rng = np.random.default_rng(seed)
    lines = [(*line[:5], 0.05) for line in TEE[: 1 + seed % 2 * 2]]
    spec = loads(network_text(lines, {"a": (0.002, 0)}, "a", "b"))
    pole, gain = rng.uniform(1, 6), rng.choice([-1, 1]) * 10 ** rng.uniform(-3, -1.8)
    filtered = linear_controller(([[-pole, pole], [0, -9]], [[0], [9]], [[gain, 0]], [[0]]), 23)
    for loop in Judge(spec).loop(filtered).sides:
        plan, whole = loop._plan(loop.axis), replace(loop)
        whole._plans[loop.axis] = replace(plan, unfolded=None)
        quick, full = loop.count_stable(), whole.count_stable()
        assert quick.poles == full.poles is not None
        assert len(quick.trace.s) < len(full.trace.s)


def test_the_open_loop_of_a_water_hammer(cli, tmp_path):
    done = cli("analyse", PUBLISHED + "water_hammer.toml", "--open-loop", "--json", "--check", "--plots", "p")
    found = json.loads(done.stdout)
    assert (done.returncode, found["verdict"], found["open_loop_unstable_count"]) == (0, "stable", 0)
    expected = [[-0.3, np.sqrt((3 * np.pi * k) ** 2 - 0.09)] for k in range(1, 20, 2)]
    np.testing.assert_allclose(found["poles"], expected, rtol=3e-8)
    assert (found["fast_decay"], found["reflection_gain"]) == pytest.approx((0.3, np.exp(-0.1)))
    assert 0.28 < found["decay_rate"] <= 0.3
    assert sorted(path.name for path in (tmp_path / "p").iterdir()) == ["bode.png", "poles.png"]


def test_poles_on_the_axis_print_without_rounding_noise():
    found = analyse(load(PUBLISHED + "string_with_mass.toml"))
    assert "0, 0 +/- 2.03j, 0 +/- 4.91j" in str(found)
    assert "e-1" not in str(found) + str(analyse(load(PUBLISHED + "traffic.toml")))
    assert (found.verdict, found.decay_rate, found.open_loop_unstable_count) == ("unstable", 0, None)
    assert denoised([[1, 1e-17], [-3e-16, 1e-9]]).tolist() == [[1, 0], [0, 1e-9]]
