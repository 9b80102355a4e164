"""Arming and stopping over a link that is slow, stalled or silent."""

import numpy as np
import pytest

from firmware_bridge.errors import LinkError
from firmware_bridge.wire._wire import encode
from firmware_bridge.wire.messages import Message, State, Type
from runtime.compensator import Compensator
from runtime.compensator.forgetting import winds_up
from runtime.errors import InputError
from runtime.log.reader import read_log
from runtime.log.replay import replay
from tests.support.scripted_rig import ScriptedRig, lag_controller, pass_ticks, rigged, run_on, until

PATIENT = {"limits": {"watchdog_s": 20}, "check_speed": False}
REAL_CLOCKS = [pytest.param(clock, marks=pytest.mark.realtime) for clock in ("host", "board")]


def replays(path):
    return all(np.array_equal(part.u, part.log.u) for part in replay(path, ticks=17))


def integrator(pole=1.0):
    return Compensator.from_arrays([[pole]], [[0.01]], [[-1.0]], [[-0.1]], rate_hz=1000)


@pytest.mark.parametrize("clock", REAL_CLOCKS)
def test_over_a_slow_link_the_ramp_begins_when_the_plant_side_is_armed(tmp_path, clock):
    rig, path = ScriptedRig(delay_s=0.05), tmp_path / "log"
    slow = lag_controller(rate_hz=100, latency_ticks=30, limits={"u_rate_max": 1})
    with rigged(slow, rig, clock=clock, armed=False, log=path, **PATIENT) as loop, loop:
        pass_ticks(loop, 3)
        loop.arm()
        until(lambda: any(rig.applied))
    assert next(filter(None, rig.applied)) == pytest.approx(-0.01)
    assert not read_log(path).held.any() and replays(path)


@pytest.mark.parametrize("clock", REAL_CLOCKS)
def test_a_plant_side_that_never_confirms_the_arming_is_sent_only_u_safe(clock):
    rig = ScriptedRig(ignore={Type.ARM: 10**6})
    limits = {"watchdog_s": 20, "max_consecutive_missed": 30}
    summary = run_on(rig, clock=clock, limits=limits, check_speed=False)
    assert summary["stop_reason"] == "missed_in_a_row"
    assert {message.values[0] for message in rig.heard if message.type == Type.COMMAND} == {0}


@pytest.mark.realtime
def test_an_arm_that_failed_does_not_wait_for_the_link_to_return():
    rig = ScriptedRig()
    with rigged(None, rig, clock="host", stay=True, **PATIENT) as loop, loop:
        until(lambda: loop.status()["plant_side"]["state"] == "armed")
        rig.answering = False
        loop.disarm()
        with pytest.raises(LinkError, match="nothing was armed"):
            loop.arm()
        rig.answering = True
        until(lambda: loop.status()["plant_side"]["state"] == "safe")
        pass_ticks(loop, 50)
        assert (loop.status()["state"], rig.state) == ("safe", State.SAFE)


@pytest.mark.realtime
def test_a_stop_on_request_that_is_never_confirmed_is_no_success():
    with rigged(None, ScriptedRig(ignore={Type.STOP: 99}), clock="host", **PATIENT) as loop, loop:
        pass_ticks(loop, 5)
    assert (loop.close()["stop_reason"], loop.close()["ok"]) == ("link_silent", False)


@pytest.mark.parametrize("clock", REAL_CLOCKS)
def test_a_board_that_is_slow_to_boot_is_still_known_to_have_been_reset(clock):
    def reset(rig):
        rig.delay_s = 0.7
        rig.write(encode(Message(Type.STATUS)))
        rig.answering = False

    limits = {"watchdog_s": 0.3}
    summary = run_on(ScriptedRig(at={5: reset}), clock=clock, limits=limits, check_speed=False)
    assert summary["stop_reason"] == "board_reset"


def test_a_disarm_ends_an_idle_loop_too():
    with rigged(armed=False) as loop, loop:
        loop.disarm()
        assert loop.wait(30)
    assert (loop.close()["stop_reason"], loop.close()["ok"]) == ("disarmed", True)


@pytest.mark.parametrize("clock", REAL_CLOCKS)
def test_an_idle_loop_notices_a_dead_board_and_keeps_to_its_duration(clock):
    rig = ScriptedRig(at={5: lambda rig: setattr(rig, "answering", False)})
    slow = lag_controller(rate_hz=100)  # the silence is counted in requests, and a busy PC skips short ticks
    with rigged(slow, rig, clock=clock, armed=False, stay=True, duration=1.5) as loop, loop:
        until(lambda: loop.status()["trips"])
        assert (loop.status()["state"], loop.status()["reason"]) == ("safe", "link_silent")
        assert loop.wait(30)
    assert loop.close()["stop_reason"] == "link_silent"


@pytest.mark.parametrize("pole", [1.0, 0.999])
@pytest.mark.parametrize("swapped", [False, True])
def test_an_integrator_does_not_wind_up_while_the_loop_is_safe(tmp_path, swapped, pole):
    path = tmp_path / "log"
    with rigged(lag_controller(0) if swapped else integrator(pole), stay=True, log=path) as loop, loop:
        pass_ticks(loop, 10)
        loop.disarm()
        pass_ticks(loop, 100)
        if swapped:
            loop.swap(integrator(pole))
        loop.arm()
        pass_ticks(loop, 10)
    log = read_log(path)
    again = np.flatnonzero(~log.armed)[-1] + 1
    assert np.array_equal(log.u[again:], integrator(pole).run(log.y[again:]))
    assert log.u[-1, 0] != 0 and replays(path)


def test_a_lead_keeps_running_while_the_loop_is_safe():
    assert not winds_up(Compensator.from_arrays([[0.9]], [[0.1]], [[9.0]], [[-10.0]], rate_hz=1000))


def test_an_integrator_is_not_swapped_into_an_armed_loop():
    with rigged(stay=True) as loop, loop:
        pass_ticks(loop, 5)
        loop.disarm()
        pass_ticks(loop, 5)
        loop.arm()
        pass_ticks(loop, 5)
        with pytest.raises(InputError, match="could jump"):
            loop.swap(integrator())


@pytest.mark.realtime
def test_an_arming_that_is_not_confirmed_is_given_up_however_long_the_watchdog():
    rig = ScriptedRig(ignore={Type.ARM: 10**6})
    with rigged(lag_controller(rate_hz=0.1), rig, clock="host", check_speed=False) as loop, loop:
        assert loop.wait(9)
    assert loop.close()["stop_reason"] == "link_silent"


@pytest.mark.realtime
def test_a_disarm_and_an_arm_within_one_tick_replay(tmp_path):
    slow, path = lag_controller(rate_hz=10, limits={"u_rate_max": 1}), tmp_path / "log"
    with rigged(slow, clock="host", stay=True, log=path, **PATIENT) as loop, loop:
        pass_ticks(loop, 3)
        loop.disarm()
        loop.arm()
        pass_ticks(loop, 3)
    assert not read_log(path).armed[2:].all() and replays(path)


@pytest.mark.parametrize("clock", REAL_CLOCKS)
def test_a_ramp_does_not_run_ahead_over_a_cable_that_is_bad_both_ways(tmp_path, clock):
    rig, path = ScriptedRig(lose_commands=range(10, 60), lose_samples=range(10, 60, 3)), tmp_path / "log"
    ramp = lag_controller(rate_hz=200, limits={"u_rate_max": 0.2})
    run_on(rig, ramp, clock=clock, duration=0.4, log=path, **PATIENT)
    assert -2.001e-3 < np.diff(rig.applied).min() < 0 and replays(path)
