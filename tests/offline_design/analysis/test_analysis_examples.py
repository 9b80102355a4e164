"""The verdicts on the packaged plants, with integrators and given controllers."""

from dataclasses import replace
from functools import cache

import pytest

from hil.targets import Target
from offline_design.analysis import Judge, analyse
from offline_design.analysis.plots import plot_analysis
from offline_design.backstepping.gains.synthesis import design
from offline_design.linear.controllers import linear_controller
from offline_design.methods import discretise
from offline_design.plant.riemann import Plant
from offline_design.plantfile.spec import Spec
from runtime.compensator import Compensator
from tests.support.verdict_study import simulated_decay


@cache
def analysed(name, states):
    spec = Target(name).spec.with_(loop={"realisation": "state_space", "states": states})
    compensator = discretise(spec, design(spec, cells=96))
    return spec, compensator, analyse(spec, compensator, margins=False)


def test_paper_is_matched_only_and_says_why():
    _, compensator, found = analysed("paper", 67)
    assert found.verdict == compensator.verdict["verdict"] == "matched_only"
    assert "reflection gain is 14.8" in found.reason
    assert found.open_loop_unstable_count is None
    assert found.open_loop_unstable_poles.real.min() > 0
    assert found.margins is found.noise_gain is None


def test_paper_is_unstable_if_even_its_own_model_is():
    spec, compensator, _ = analysed("paper", 67)
    stored = replace(compensator.plant_model, rate_hz=900)
    assert Judge(spec).verdict(compensator.copy(rate_hz=900, plant_model=stored)).verdict == "matched_only"
    assert Judge(spec).verdict(compensator.copy(rate_hz=500)).verdict == "unstable"


def test_fragile_at_67_states_is_unstable_and_grows_as_predicted():
    spec, compensator, found = analysed("fragile", 67)
    assert (compensator.n_states, found.verdict, found.certain) == (67, "unstable", True)
    assert found.reflection_gain == pytest.approx(0.44, abs=0.005)
    assert found.decay_rate == pytest.approx(simulated_decay(spec, compensator), rel=0.03)


@pytest.mark.parametrize(("name", "growth", "gain"), [("coupled4", 1.55, 0.40), ("drill_string", 0.19, 0.85)])
def test_open_loop_growth_and_reflection_gain(name, growth, gain):
    found = analysed(name, 40)[2]
    assert found.open_loop_unstable_count == len(found.open_loop_unstable_poles)
    assert found.open_loop_unstable_poles[0].real == pytest.approx(growth, abs=0.005)
    assert found.reflection_gain == pytest.approx(gain, abs=0.005)


@pytest.mark.parametrize("realisation", ["state_space", "delay_line"])
def test_the_integrator_is_part_of_the_loop(realisation):
    plant = Plant(Lambda=[1, -1], A=[[0, 0.3], [0.2, 0]], Q0=0.4, Q1=0.3)
    loop = {"rate_hz": 20, "realisation": realisation}
    spec = Spec.from_plant(plant, loop=loop, reference={"integral": True}, emulator={"x0": [1, 0]})
    compensator = discretise(spec, design(spec))
    assert compensator.tracking.step > 0
    judge = Judge(spec)
    assert judge.verdict(compensator).decay_rate == pytest.approx(
        simulated_decay(spec, compensator), rel=3e-5
    )
    # Only the integrator can make this loop fail for a gain of the wrong sign.
    assert not judge.tolerates(compensator, gain=-0.05)


def test_a_pid_on_a_wave_plant_is_judged_as_it_runs():
    plant = Plant(Lambda=[1.3, -0.9], A=[[-0.2, 0.3], [0.2, 0]], Q0=0.4, Q1=0.3)
    verdicts = []
    for ki in (0.4, 3):
        controller = {"kp": 0.2, "ki": ki, "kd": 0.01, "filter_time": 0.1}
        spec = Spec.from_plant(plant, loop={"rate_hz": 20}, controller=controller, emulator={"x0": [1, 0]})
        compensator = discretise(spec)
        verdicts.append(compensator.verdict["verdict"])
        assert compensator.verdict["decay_rate"] == pytest.approx(
            simulated_decay(spec, compensator, 300), rel=0.05
        )
    assert verdicts == ["stable", "unstable"]


def test_a_linear_plant_has_three_pictures(tmp_path):
    compensator = linear_controller(([[0]], [[1]], [[-1]], [[-2]]), 100, plant=([[-1]], [[1]], [[1]], [[0]]))
    found = analyse(None, compensator)
    assert "reflection" not in str(found)
    assert [path.name for path in plot_analysis(tmp_path, found) if path.exists()] == [
        "poles.png",
        "response.png",
        "nyquist.png",
    ]


@pytest.mark.parametrize("mass", [5, 10])
def test_varying_speeds_leave_the_fast_waves_in_phase(mass):
    spec = Target("heavy_rope").spec.with_(parameters={"mass": mass})
    idle = Compensator.from_arrays([], [], [], [[0.0]], rate_hz=100)
    assert Judge(spec).loop(idle).count(0.01).poles == 0
