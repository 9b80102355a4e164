"""The outputs that a set point names, and the ODE's states, as the emulator tells them."""

import functools

import numpy as np
import pytest

from hil import scenarios as s
from hil.criteria.checks import Settles
from hil.criteria.trace import NeedsEmulator, Trace
from hil.report.profile import estimated_profile
from hil.running.bench import Bench
from hil.simulation.closed_loop import simulate
from hil.targets import Target
from hil.testing import assert_bounded, assert_settles
from offline_design.plantfile.reading import loads
from runtime.errors import InputError

TANK = """
[parameters]
span = 2
level = 3
[signals]
w = ["pressure", "flow"]
xi = ["stored [Pa]"]
u = ["pump"]
y = ["inflow"]
[plant]
length = "span"
Lambda = [[0, -20], [-20, 0]]
A = [[0, 0], [0, -4]]
boundary = ["pressure(0) = pump", "pressure(length) = stored"]
ode = ["0.2*stored' = flow(length)"]
sensor = ["inflow = flow(length)"]
[design]
controller_poles = [-8]
observer_poles = [-10]
[reference]
outputs = ["stored"]
value = "level"
[loop]
rate_hz = 100
states = 13
"""
WAVE = """
[parameters]
span = 2
[plant]
length = "span"
Lambda = [4, -4]
Q0 = 0
Q1 = 0
F = -1
B = 0
[loop]
rate_hz = 100
[emulator]
x0 = ["sin(pi*z/length)^4", 0]
xi0 = [1]
[reference]
outputs = [{at = "0.3*length", w = [2, 0], xi = [3], y = [5]}]
"""


@functools.cache
def tank():
    return Target(loads(TANK)).compensator


@pytest.fixture
def run(tmp_path):
    return functools.partial(Bench().run, tmp_path / "run.pdlog", tank(), duration=3)


@pytest.mark.parametrize("model", ["independent", "matched"])
@pytest.mark.parametrize("span", [2.0, 3.0])
def test_a_weighted_output_is_that_of_the_travelling_wave(model, span):
    spec = loads(WAVE).with_(emulator={"model": model})
    result = simulate(spec, None, 1, parameters={"span": span}, snapshots=0)

    def wave(z):
        return np.sin(np.pi * np.minimum((z + 4 * result.t) / span, 1)) ** 4

    assert result.xi[:, 0] == pytest.approx(np.exp(-result.t), abs=5e-13)
    expected = 2 * wave(0.3 * span) + 3 * np.exp(-result.t) + 5 * wave(0)
    assert result.outputs[:, 0] == pytest.approx(expected, abs=0.02)


def test_an_unmeasured_output_is_judged_against_its_set_point(run):
    log = run()
    filled = np.trapezoid(log.emulator.y[:, 0], log.emulator.t) / 0.2
    assert log.emulator.xi[-1] == log.emulator.outputs[-1] == pytest.approx(filled, rel=0.01)
    assert log.emulator.outputs == pytest.approx(simulate(None, tank(), 2.99, snapshots=0).outputs, abs=5e-7)
    for signal in (None, "stored", "true_stored", "outputs", "xi"):
        assert_settles(log, signal, within=0.01, after=2)
    assert_bounded(log, "stored", low=2.99, high=3.01, after=2)
    with pytest.raises(NeedsEmulator):
        Settles(within=0.01, after=2).judge(Trace.of_log(log))  # as on a port

    estimate = estimated_profile(log.file)
    error = np.abs(estimate.outputs - log.emulator.outputs)
    assert error.max() < 0.1 and error[200:].max() < 0.01  # 13 states ripple at the front of the first wave

    weak = run([s.Gain(factor=0.1)])
    assert_settles(weak, "y", within=0.01, after=2)
    finding = Settles(within=0.01, after=2).judge(Trace.of_log(weak, weak.emulator))
    assert finding.message.startswith("stored should be within 0.01 Pa of 3 Pa")


def test_a_parameter_that_would_not_reach_the_plant_is_refused(run):
    for keys in ({"parameters": {"level": 5}}, {"scenario": [s.Mismatch(parameters={"level": 5})]}):
        with pytest.raises(InputError, match=r"parameters.level: .* \[reference\] stays as designed"):
            run(**keys)
    for end in (None, 3):
        with pytest.raises(InputError, match=r"parameters.span: would change nothing, since scenario.faults"):
            run([s.Mismatch(parameters={"span": 2.1}, end=end)], parameters={"span": 3})
    run(
        [s.Mismatch(parameters={"span": 2.1}, start=0.05)], parameters={"span": 2.2, "level": 3}, duration=0.1
    )
