"""Limits, trips and stop reasons, in lockstep against a scripted rig."""

import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_bridge.wire._wire import encode
from firmware_bridge.wire.messages import Kind, Message, Reason, State, Type
from runtime.compensator import Compensator
from runtime.compensator.limits import Limits
from runtime.errors import InputError
from runtime.log.reader import read_log
from runtime.log.replay import replay
from runtime.loop import reasons
from runtime.loop.engine._telemetry import Stop
from tests.support.scripted_rig import ScriptedRig, lag_controller, run_on


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pdlog"


@pytest.mark.parametrize("latency", [0, 1, 3])
def test_an_undisturbed_loop_gives_the_bits_of_run(path, latency):
    rig, compensator = ScriptedRig(), lag_controller(latency_ticks=latency)
    summary = run_on(rig, compensator, duration=0.3, log=path)
    log = read_log(path)
    assert (summary["stop_reason"], summary["ticks"], summary["missed"]) == ("done", 300, 0)
    assert summary["ok"] and log.summary == summary
    assert np.array_equal(log.u, compensator.run(log.y))
    assert np.array_equal(rig.applied[latency:], np.float32(log.u[: 299 - latency, 0]))
    assert np.array_equal(np.float32(log.applied[:-1, 0]), rig.applied)
    assert abs(log.y[-1, 0]) < 3e-5
    assert (rig.state, rig.reason) == (State.SAFE, Reason.STOPPED)
    assert [(e["kind"], e["tick"]) for e in log.events] == [("armed", 0), ("safe", 300), ("stop", 300)]


@settings(derandomize=True, max_examples=12, deadline=None, database=None)
@given(st.floats(-2, -0.2), st.floats(0, 1), st.floats(5, 2000))
def test_limits_on_u_agree_with_a_numpy_twin(tmp_path_factory, low, high, rate):
    path = tmp_path_factory.mktemp("limits") / "run.pdlog"
    rig = ScriptedRig(y_at={40: -9.0, 41: -9.0})
    summary = run_on(rig, duration=0.08, log=path, limits={"u_min": low, "u_max": high, "u_rate_max": rate})
    log, u, expected = read_log(path), 0.0, []
    for demand in log.demand[:, 0]:
        u = np.clip(np.clip(demand, u - rate / 1000, u + rate / 1000), low, high)
        expected.append(u)
    assert np.array_equal(log.u[:, 0], expected)
    assert np.array_equal(log.limited, log.u[:, 0] != log.demand[:, 0])
    assert summary["limited"] == log.limited.sum() > 0


def test_the_plant_sides_limits_narrow_the_hosts(path):
    run_on(ScriptedRig(u_max=0.5), duration=0.05, log=path)
    assert read_log(path).u.min() == -0.5


@pytest.mark.parametrize(
    ("script", "limits", "reason", "tick"),
    [
        ({"y_at": {20: 5.0}}, {"y_max": 2}, "y_out_of_range", 20),
        ({"y_at": {20: -5.0}}, {"y_min": -2}, "y_out_of_range", 20),
        ({"y_at": {20: np.nan}}, {}, "y_not_finite", 20),
        ({"y_at": {20: -np.inf}}, {}, "y_not_finite", 20),
        ({"y_at": {20: 3e38, 21: 3e38}}, {}, "u_not_finite", 21),
        ({"lose_samples": range(20, 99)}, {"max_consecutive_missed": 3}, "missed_in_a_row", 23),
        ({"lose_commands": range(20, 99)}, {"max_consecutive_missed": 3}, "missed_in_a_row", 23),
        ({"lose_samples": range(20, 99, 2)}, {"max_missed": 2}, "too_many_missed", 24),
    ],
)
def test_a_trip_has_one_reason_on_both_sides_and_in_the_log(path, script, limits, reason, tick):
    rig = ScriptedRig(**script)
    summary = run_on(rig, duration=1, log=path, limits=limits)
    log = read_log(path)
    assert (summary["stop_reason"], summary["ticks"], summary["ok"]) == (reason, tick + 1, False)
    assert summary["plant_side"] == {"state": "safe", "reason": reason}
    assert (rig.state, rig.u) == (State.SAFE, 0)
    assert [event["reason"] for event in log.events[1:]] == [reason, reason]
    assert log.u[-1, 0] == 0 and log.armed[:-1].all() and not log.armed[-1]
    assert max(m.tick for m in rig.heard if m.type == Type.COMMAND) == tick  # none answers the bad tick


@pytest.mark.parametrize(
    ("fault", "reason", "words"),
    [
        (lambda rig: rig.trip(Reason.WATCHDOG), "watchdog", "watchdog_s"),
        (lambda rig: rig.trip(70), "plant_side_fault", "board_code_70"),
        (lambda rig: rig.write(encode(Message(Type.STATUS))), "board_reset", "power"),
        (ScriptedRig.unplug, "link_lost", "cable"),
    ],
)
def test_a_fault_of_the_plant_side_ends_the_run_and_is_never_rearmed(fault, reason, words):
    rig = ScriptedRig(at={20: fault})
    summary = run_on(rig, duration=1)
    assert (summary["stop_reason"], summary["ok"]) == (reason, False)
    assert words in summary["message"]
    assert sum(message.type == Type.ARM for message in rig.heard) == 1


def test_a_pulled_cable_closes_the_descriptor():
    before = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    assert run_on(ScriptedRig(at={5: ScriptedRig.unplug}))["stop_reason"] == "link_lost"
    assert len(os.listdir("/proc/self/fd")) == before  # noqa: PTH208


def test_stray_text_and_stale_frames_change_nothing(tmp_path):
    def noise(rig):
        rig.write(b"AT+GCAP\r\n\x00\xff bootloader v1\r\n")
        rig.write(encode(Message(Type.SAMPLE, rig.session, rig.tick - 3, (9.0, 9.0))))
        rig.write(encode(Message(Type.SAMPLE, rig.session % 0xFFFF + 1, rig.tick + 1, (9.0, 9.0))))

    run_on(duration=0.1, log=tmp_path / "clean")
    summary = run_on(
        ScriptedRig(at=dict.fromkeys(range(5, 90, 7), noise)), duration=0.1, log=tmp_path / "noisy"
    )
    assert summary["link"]["damaged"] >= 13 and summary["link"]["stale"] >= 26
    assert read_log(tmp_path / "noisy").records.tobytes() == read_log(tmp_path / "clean").records.tobytes()


def test_a_lost_request_arm_or_stop_is_repeated():
    rig = ScriptedRig(ignore={Type.TICK: 1, Type.ARM: 2, Type.STOP: 2})
    summary = run_on(rig, duration=0.05)
    assert (summary["stop_reason"], summary["missed"], rig.state) == ("done", 0, State.SAFE)


def test_a_stop_that_is_never_confirmed_is_no_success():
    summary = run_on(ScriptedRig(ignore={Type.STOP: 99}), clock="host", duration=0.01, check_speed=False)
    assert summary["stop_reason"] == "link_silent"


def test_a_compensator_that_overflows_is_cleared_and_replays(path):
    exploding = Compensator.from_arrays([[1e30]], [[1.0]], [[1e-300]], [[0.0]], rate_hz=1000)
    summary = run_on(None, exploding, duration=0.05, log=path, stay=True, limits={"u_min": -1, "u_max": 1})
    assert (summary["stop_reason"], summary["ticks"], summary["trips"]) == ("u_not_finite", 50, 1)
    (part,) = replay(path)
    assert np.array_equal(part.demand, part.log.demand, equal_nan=True)
    assert np.isfinite(part.log.u).all() and np.isfinite(part.demand).sum() > 40


@pytest.mark.parametrize(
    "verdict", [None, {"verdict": "unstable"}, {"verdict": "matched_only", "reason": "r"}]
)
def test_only_a_stable_compensator_arms_a_rig_unasked(verdict):
    rig = ScriptedRig(Kind.RIG)
    with pytest.raises(InputError, match="--allow-unstable"):
        run_on(rig, lag_controller(verdict=verdict))
    assert not any(message.type == Type.ARM for message in rig.heard)
    assert run_on(ScriptedRig(Kind.RIG), lag_controller(verdict=verdict), duration=0.01, allow_unstable=True)[
        "ok"
    ]


def test_a_stable_compensator_arms_a_rig():
    assert run_on(ScriptedRig(Kind.RIG), lag_controller(verdict={"verdict": "stable"}), duration=0.01)["ok"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"u_min": 1}, "u_safe: is 0 on channel 1"),
        ({"u_min": [0, 2], "u_max": 1}, "u_min: is 2 and u_max 1 on channel 2"),
        ({"y_max": [1, 2]}, "y_max: has 2 values"),
        ({"u_max": np.nan}, "u_max: is not a number"),
        ({"u_max": "high"}, "u_max: is not a number"),
        ({"u_safe": np.inf}, "u_safe: is inf"),
        ({"u_rate_max": 0}, "u_rate_max: is 0"),
        ({"max_missed": -1}, "max_missed: is -1"),
        ({"max_consecutive_missed": 1.5}, "whole number"),
        ({"watchdog_s": 0.001}, "give 0.002 to"),
        ({"watchdog": 1}, "did you mean watchdog_s"),
    ],
)
def test_bad_limits_are_refused_by_key(keys, words):
    with pytest.raises(InputError, match=words):
        Limits.read(keys, 3, 2, 1000, 1)


def test_the_default_watchdog_leaves_room_at_a_slow_rate():
    assert Limits.read({}, 1, 1, 1000, 1).watchdog_s == 0.1
    assert Limits.read({}, 1, 1, 2, 1).watchdog_s == 2.5


def test_every_reason_has_a_sentence():
    assert all(reasons.stop_message(reason, 0, lag_controller()) for reason in list(Stop)[1:])


@pytest.mark.parametrize("latency", [0, 1, 5])
@pytest.mark.parametrize("lost", [["lose_commands"], ["lose_commands", "lose_samples"]])
def test_a_ramp_does_not_run_ahead_of_an_actuator_that_hears_nothing(path, latency, lost):
    rig = ScriptedRig(**dict.fromkeys(lost, range(20, 80)))
    run_on(rig, lag_controller(latency_ticks=latency), duration=0.12, log=path, limits={"u_rate_max": 1})
    steps = -np.diff(rig.applied) / 0.001
    assert steps.min() >= 0 and 1 < steps.max() < max(latency, 1) + 1.001 and steps[-1] > 0.999
    assert all(np.array_equal(part.u, part.log.u) for part in replay(path, ticks=25))
