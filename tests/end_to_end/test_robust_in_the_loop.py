"""A tuned controller in all that the runtime offers. The drill strings are unstable by themselves."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import dlsim

from hil.boards.firmware import Options, write_firmware
from pdeloop import Control, Target, discretise, loads, pid, run, simulate
from pdeloop.scenarios import Disturbance, Dropout, Gain, Mismatch, WaveSpeed
from runtime.log.replay import feed, replay
from tests.support.boards import led_by, make
from tests.support.live_loop import pass_ticks, served
from tests.support.set_study import set_study

CORNER = [WaveSpeed(factor=0.9), Gain(factor=1.1)]
HARD_ROCK = [WaveSpeed(factor=1.05), Mismatch(parameters={"weakening": 90})]
# At rest y = u, so nothing beyond 1 can be reached.
LINE = """
signals = {w = ["p", "q"], xi = ["tank"], u = ["pump"]}
design = {method = "robust", order = 3}
uncertainty = {gain = 0.1}
reference = {integral = true}
loop = {rate_hz = 20, u_min = -1, u_max = 1}
[plant]
Lambda = [[0, -2], [-2, 0]]
A = [[0, 0], [0, -1]]
boundary = ["p(0) = pump", "p(length) = tank"]
ode = ["tank' = q(length)"]
sensor = ["tank"]
"""


@cache
def string():
    """Backstepping bears an eighth of this error in the wave speed."""
    spec = Target("drill_torsion").spec
    c = discretise(spec.with_(uncertainty={"wave_speed": 0.1, "gain": 0.1}, loop={"rate_hz": 100}))
    assert (c.notes["method"], c.verdict["verdict"]) == ("robust", "stable")
    return c


@cache
def drive(output):
    """It is to hold this `output` at 2 rad/s."""
    changes = {"reference": {"outputs": [output], "value": 2, "integral": True}, "loop": {"rate_hz": 50}}
    c = discretise(Target("top_drive").spec.with_(**changes))
    assert (c.notes["method"], c.verdict["verdict"]) == ("robust", "stable")
    return c


def replays_to_the_bit(path):
    return {np.array_equal(part.u, part.log.u) for part in replay(path)} == {True}


@pytest.mark.realtime
def test_it_holds_its_plant_over_the_link_in_real_time(tmp_path):
    patient = string().copy(limits={"watchdog_s": 1})
    summary = run(patient, clock="host", duration=6, scenario=CORNER, log=tmp_path / "log").summary
    print(summary["missed"], summary["plant_norm"])
    assert summary["ok"]
    assert summary["plant_norm"]["final"] < 0.25 * summary["plant_norm"]["peak"]
    assert replays_to_the_bit(tmp_path / "log")


@pytest.mark.realtime
def test_it_holds_its_plant_as_generated_c_under_qemu(tmp_path):
    patient = string().copy(limits={"watchdog_s": 10})
    write_firmware(patient, tmp_path, Options("controller", "cortex-m", duration=10))
    make(tmp_path)
    record = led_by(tmp_path, patient, "scenario.faults = [{kind = 'wave_speed', factor = 0.9}]")
    own = simulate(None, patient, 10, speed=0.9, snapshots=0)
    print(record.final / record.peak, np.abs(record.y[:1000] - own.y[:1000]).max() / np.abs(own.y).max())
    assert record.ticks == 1000
    assert record.final < 0.1 * record.peak
    assert np.abs(record.y[:1000] - own.y[:1000]).max() < 1e-5 * np.abs(own.y).max()


def test_lost_samples_and_frames_are_ridden_out_and_replay_to_the_bit(tmp_path):
    gaps = [Dropout(start=0.5 + k, end=0.55 + k) for k in range(20)]
    faults = [*CORNER, *gaps, Dropout(probability=0.1), {"kind": "loss", "probability": 0.02}]
    options = {"clock": "lockstep", "duration": 30, "thread": True, "log": tmp_path / "log"}
    summary = run(string(), scenario=faults, **options).summary
    print(summary["lost"], summary["plant_norm"])
    assert summary["ok"] and summary["lost"] > 400
    assert summary["plant_norm"]["final"] < 0.02 * summary["plant_norm"]["peak"]
    assert replays_to_the_bit(tmp_path / "log")


@pytest.mark.parametrize("output", ["top_speed", "bit_speed"])
def test_integral_action_leaves_no_offset_under_a_load_on_a_wrong_plant(output):
    faults = [*HARD_ROCK, Disturbance(value=300, start=20)]
    offsets = simulate(None, drive(output), 400, scenario=faults, snapshots=0).xi[-500:] - 2
    print(np.abs(offsets).max(), drive(output).notes["reference"])
    assert np.abs(offsets).max() < 1e-7


def test_the_step_with_an_integrator_is_the_system_that_was_judged():
    c, y = drive("top_speed").copy(schedule=None), np.random.default_rng(0).standard_normal((200, 1))
    A, B, C, D = c.state_space().closed_form()
    expected = dlsim((A, B[:, :1], C, D[:, :1], 1), y)[1]
    assert np.abs(c.run(y) - expected).max() < 1e-12 * np.abs(expected).max()


def test_a_set_point_out_of_reach_winds_nothing_up():
    """The loop comes back from its limit alike after one minute there, and after five."""
    spec = loads(LINE)
    c, ends = discretise(spec), []
    for seconds in (60, 300):
        reference = spec.with_(reference={"schedule": [[0, 5], [seconds, 0.5]]}).reference
        found = simulate(spec, c.copy(schedule=reference.over_time(1)), seconds + 100, snapshots=0)
        assert (found.u[(found.t > seconds - 10) & (found.t < seconds)] == 1).all()
        ends.append(found.y[found.t >= seconds, 0])
    print(np.abs(ends[0] - ends[1]).max(), ends[1][-1], (found.u[found.t >= seconds] == 1).sum())
    assert np.abs(ends[0] - ends[1]).max() < 1e-11
    assert ends[1][-1] == pytest.approx(0.5, rel=1e-6)


def test_a_disarmed_spell_winds_nothing_up(tmp_path):
    """The plant comes to rest away from its set point, and the loop then starts as a fresh one does."""
    c = discretise(loads(LINE).with_(reference={"value": 0.5}))
    with served(c, stay=True, log=tmp_path / "log") as running:
        pass_ticks(running.loop, 200)
        Control().disarm()
        pass_ticks(running.loop, 2000)
        Control().arm()
        pass_ticks(running.loop, 200)
    log = running.finish().log
    fresh, late = (
        simulate(None, c, 10, snapshots=0).u[:100],
        log.u[np.flatnonzero(~log.armed[:-150]).max() + 1 :][:100],
    )
    print(np.abs(fresh - late).max(), (~log.armed).sum())
    assert np.abs(fresh - late).max() < 1e-6


def test_it_takes_over_from_a_pi_in_a_running_loop(tmp_path):
    newcomer = drive("top_speed")
    first = pid(50, kp=1310, ki=6474).copy(schedule=newcomer.schedule, **Target(newcomer).spec.identity)
    with served(first, scenario=[Disturbance(value=300)], log=tmp_path / "log") as running:
        pass_ticks(running.loop, 10_000)
        Control().swap(newcomer)
        pass_ticks(running.loop, 5000)
    log = running.finish().log
    (tick,) = (event["tick"] for event in log.events if event["kind"] == "swap")
    print(np.abs(log.y[tick:] - 2).max(), np.ptp(log.u[tick - 1 :]), log.u[tick - 1])
    assert np.allclose(feed(newcomer.copy(), log.records)[tick:], log.u[tick:], rtol=1e-9)
    assert np.abs(log.y[tick:] - 2).max() < 1e-5
    assert replays_to_the_bit(tmp_path / "log")


@pytest.mark.parametrize("seed", [1, 2])
def test_no_member_of_a_set_that_is_called_stable_grows(seed):
    assert min(set_study(seed, 6).decays) > 0
