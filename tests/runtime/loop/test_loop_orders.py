"""Arming, disarming, set points and swaps on a running loop, and looking into it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from firmware_bridge.errors import LinkError
from firmware_bridge.wire.messages import Kind, State, Type
from runtime.compensator import Compensator
from runtime.compensator.kernels._stepper import Schedule
from runtime.compensator.state_space import StateSpace
from runtime.errors import InputError
from runtime.log.reader import read_log
from runtime.log.replay import replay
from tests.support.scripted_rig import ScriptedRig, lag_controller, pass_ticks, rigged, until

CLOCKS = ["lockstep", *(pytest.param(clock, marks=pytest.mark.realtime) for clock in ("host", "board"))]
PATIENT = {"limits": {"watchdog_s": 20}, "check_speed": False}


@pytest.mark.parametrize("clock", CLOCKS)
def test_the_loop_waits_to_be_armed_and_again_after_a_trip(tmp_path, clock):
    rig, path = ScriptedRig(), tmp_path / "run.pdlog"
    settings = {**PATIENT, "limits": {"watchdog_s": 20, "y_min": -50}}
    with rigged(None, rig, clock=clock, armed=False, stay=True, log=path, **settings) as loop, loop:
        assert not loop.wait(0.05) and loop.status()["state"] == "idle"
        assert not any(message.type in (Type.ARM, Type.COMMAND) for message in rig.heard)
        loop.arm()
        until(lambda: rig.u != 0)
        rig.y_at = type("Stuck", (), {"get": lambda *_: -99.0})()
        until(lambda: loop.status()["state"] == "safe")
        rig.y_at = {}
        pass_ticks(loop)
        assert (loop.status()["reason"], rig.state, rig.u) == ("y_out_of_range", State.SAFE, 0)
        for _ in range(3):
            loop.arm()
            loop.disarm()
        loop.arm()
        until(lambda: rig.state == State.ARMED)
        pass_ticks(loop)
        assert (loop.status()["state"], loop.status()["reason"]) == ("armed", None)
    log = read_log(path)
    assert [event.get("reason") for event in log.events] == [
        *(None, "y_out_of_range"),
        *(None, "disarmed") * 3,
        *(None, "stopped", "stopped"),
    ]
    assert log.events == loop.events()
    assert not log.u[~log.armed].any()
    assert all(np.array_equal(part.u, part.log.u) for part in replay(path))


def tracker(**keys):
    """u = 2 (r - y)."""
    form = StateSpace([[0.0]], [[0.0]], [[0.0]], D_e=[[-2.0]], D_r=[[2.0]], latency=1)
    return Compensator(form, 1000, **keys)


def test_the_reference_follows_the_schedule_until_a_set_point_replaces_it(tmp_path):
    schedule = Schedule([0, 0.01, 0.01], [[0.0], [1.0], [3.0]])
    with rigged(tracker(schedule=schedule), log=tmp_path / "log") as loop, loop:
        pass_ticks(loop)
        loop.set_reference(-1)
        pass_ticks(loop)
        for bad in (np.nan, [1, 2], "high"):
            with pytest.raises(InputError, match="1 finite numbers"):
                loop.set_reference(bad)
        loop.set_reference(None)
        pass_ticks(loop)
    log = read_log(tmp_path / "log")
    first, second = (event for event in log.events if event["kind"] == "set_point")
    expected = schedule(log.t)
    expected[first["tick"] : second["tick"]] = -1
    assert (first["values"], second["scheduled"]) == ([-1], True)
    assert np.array_equal(log.reference, expected)
    assert np.allclose(log.u, 2 * (expected - log.y), rtol=0, atol=1e-12)


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_swapped_compensator_gives_what_it_would_have_given_all_along(tmp_path, clock):
    path, incoming = tmp_path / "run.pdlog", lag_controller(1.5, name="second")
    with rigged(clock=clock, log=path, **PATIENT) as loop, loop:
        pass_ticks(loop, 50)
        loop.swap(incoming)
        pass_ticks(loop, 50)
        assert loop.status()["name"] == "second"
    log = read_log(path)
    (swap,) = (event for event in log.events if event["kind"] == "swap")
    all_along = incoming.run(log.y, applied=log.applied, commanded=log.u)
    assert np.array_equal(log.tick, np.arange(len(log)))
    assert np.array_equal(log.demand[swap["tick"] :], all_along[swap["tick"] :])
    assert not np.array_equal(log.demand[: swap["tick"]], all_along[: swap["tick"]])
    assert log.file.compensator(swap["compensator"]).name == "second"
    assert all(part.whole and np.array_equal(part.u, part.log.u) for part in replay(path, ticks=33))


def test_a_compensator_that_does_not_fit_is_refused_and_the_old_one_runs_on():
    stable = {"verdict": {"verdict": "stable"}}
    diverging = Compensator.from_arrays([[1e100]], [[1.0]], [[1.0]], [[0.0]], rate_hz=1000, **stable)
    misfits = {
        "rate_hz": lag_controller(rate_hz=500, **stable),
        "latency_ticks": lag_controller(latency_ticks=2, **stable),
        "n_r": tracker(**stable),
        "u_max": lag_controller(limits={"u_max": 1}, **stable),
        "no stability verdict": lag_controller(),
        "diverges": diverging,
    }
    with rigged(lag_controller(name="first", **stable), ScriptedRig(Kind.RIG)) as loop, loop:
        pass_ticks(loop)
        for words, misfit in misfits.items():
            with pytest.raises(InputError, match=words):
                loop.swap(misfit)
        with pytest.raises(InputError, match="has no set points"):
            loop.set_reference(1)
        pass_ticks(loop)
        assert (loop.status()["name"], loop.status()["state"]) == ("first", "armed")


def test_a_swap_cannot_move_the_operating_point():
    def about(level, inflow):
        return lag_controller(notes={"operating_point": {"y": {"level": level}, "u": {"inflow": inflow}}})

    with rigged(about(2.0, 0.0)) as loop, loop:
        pass_ticks(loop)
        for misfit, words in ((about(3.0, 0.0), "level = 3, and"), (about(2.0, 0.1), "inflow = 0.1, and")):
            with pytest.raises(InputError, match=f"has the operating point {words}"):
                loop.swap(misfit)
        loop.swap(about(2.000001, 1e-17))
        loop.swap(lag_controller())
        assert loop.swaps == 2


def test_the_tap_gives_whole_records_while_the_loop_runs(tmp_path):
    with rigged(log=tmp_path / "log") as loop, loop:
        pass_ticks(loop)
        taps = [loop.recent(10) for _ in range(200)]
        assert loop.recent(since=5)["tick"][0] == 5
    records = read_log(tmp_path / "log").records
    assert all(len(tap) == 10 and tap.tobytes() == records[tap["tick"]].tobytes() for tap in taps)


def test_an_order_to_a_loop_that_has_ended_is_an_error():
    with rigged() as loop, loop:
        pass_ticks(loop)
        loop.disarm()
        assert loop.wait(30)
        with pytest.raises(LinkError, match="has ended"):
            loop.arm()
    assert (loop.close()["stop_reason"], loop.close()["ok"]) == ("disarmed", True)


def test_a_loop_that_was_never_started_takes_no_orders_and_closes(tmp_path):
    with rigged(log=tmp_path / "log") as loop:
        loop.disarm()
        with pytest.raises(LinkError, match="never started"):
            loop.arm()
        assert (loop.close()["ticks"], loop.close()["ok"], loop.link.fd) == (0, False, -1)
    assert not (tmp_path / "log").exists()


def test_swaps_from_several_threads_are_each_logged_with_their_compensator(tmp_path):
    gains = [1.1, 1.2, 1.3, 1.4]
    with rigged(log=tmp_path / "log") as loop, loop, ThreadPoolExecutor(4) as pool:
        list(pool.map(loop.swap, map(lag_controller, gains)))
        pass_ticks(loop)
    file = read_log(tmp_path / "log").file
    assert sorted(-file.compensator(number).step([1.0])[0] for number in range(1, 5)) == gains
    assert all(part.whole and np.array_equal(part.u, part.log.u) for part in replay(file.path))


def test_the_schedule_starts_anew_at_each_arming(tmp_path):
    schedule = Schedule([0, 0.01], [[0.0], [1.0]])
    with rigged(tracker(schedule=schedule), stay=True, log=tmp_path / "log") as loop, loop:
        pass_ticks(loop)
        loop.disarm()
        pass_ticks(loop)
        loop.arm()
        pass_ticks(loop)
    log = read_log(tmp_path / "log")
    again = np.flatnonzero(~log.armed)[-1] + 1
    assert log.reference[again - 1] == 0
    assert np.array_equal(log.reference[again:], schedule(log.t[: len(log) - again]))
