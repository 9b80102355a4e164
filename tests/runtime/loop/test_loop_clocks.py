"""The host and board clocks against a scripted rig. No test here depends on being on time."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from firmware_bridge.errors import LinkError
from firmware_bridge.wire.messages import State, Type
from runtime.log.reader import read_log
from runtime.log.replay import replay
from tests.support.scripted_rig import ScriptedRig, lag_controller, rigged, run_on, until

pytestmark = pytest.mark.realtime
PATIENT = {"watchdog_s": 20}


def assert_replays(path):
    for part in replay(path, ticks=97):
        assert part.whole
        assert np.array_equal(part.demand, part.log.demand) and np.array_equal(part.u, part.log.u)


@pytest.mark.parametrize("clock", ["host", "board"])
def test_a_real_clock_records_every_tick_and_its_three_times(tmp_path, clock):
    rig, path = ScriptedRig(lose_samples={10, 11, 30}), tmp_path / "run.pdlog"
    summary = run_on(rig, lag_controller(rate_hz=200), clock=clock, duration=0.4, log=path, limits=PATIENT)
    log = read_log(path)
    assert summary["ok"] and np.array_equal(log.tick, np.arange(80))
    assert log.lost[[10, 11, 30]].all() and np.isnan(log.y[log.lost]).all()
    assert summary["missed"] == log.missed.sum() and not log.missed.all()
    for name in ("wakeup_us", "compute_us"):
        assert summary[name]["max"] == pytest.approx(np.nanmax(getattr(log, name)), rel=1e-5)
    # The summary also times the samples that came after they were given up, which the log calls lost.
    assert summary["round_trip_us"]["max"] * (1 + 1e-5) >= np.nanmax(log.round_trip_us) > 0
    assert set(summary["realtime"]) >= {"fifo", "pinning", "locked_memory"}
    assert_replays(path)


def test_deadlines_are_absolute(tmp_path):
    run_on(clock="host", duration=0.5, log=tmp_path / "log", limits=PATIENT, check_speed=False)
    log = read_log(tmp_path / "log")
    behind_us = (log.time_ns - log.time_ns[0]) / 1e3 - log.t * 1e6
    # Relative sleeps would add each tick's round trip to all the later ones.
    assert abs(behind_us[250:].min() - behind_us[:250].min()) < 2000


@pytest.mark.parametrize("pace", [0.8, 1.25])
def test_the_board_clock_follows_a_crystal_that_is_off(tmp_path, pace):
    rig = ScriptedRig(pace=pace)
    run_on(
        rig, lag_controller(rate_hz=200), clock="board", duration=0.3, log=tmp_path / "log", limits=PATIENT
    )
    log = read_log(tmp_path / "log")
    assert len(log) == 60 and not log.lost.any()
    assert np.array_equal(np.float32(log.applied[:59, 0]), rig.applied[:59])


def test_a_round_trip_of_several_ticks_is_carried_by_the_latency():
    slow = lag_controller(rate_hz=200, latency_ticks=12)
    summary = run_on(ScriptedRig(delay_s=0.012), slow, clock="host", duration=0.4, limits=PATIENT)
    assert summary["round_trip_us"]["p50"] > 12_000
    assert summary["lost"] < 40


def test_the_round_trip_counts_samples_that_came_too_late_to_use():
    summary = run_on(ScriptedRig(delay_s=0.01), clock="host", duration=0.3, limits=PATIENT, check_speed=False)
    assert summary["lost"] > 250 and summary["round_trip_us"]["p50"] > 10_000


def test_an_adapter_that_holds_bytes_is_refused_before_arming():
    rig = ScriptedRig(delay_s=0.016)
    with pytest.raises(LinkError, match="set latency_ticks"):
        run_on(rig, clock="host")
    assert not any(message.type == Type.ARM for message in rig.heard)


def test_too_low_a_baud_rate_is_refused_before_arming(monkeypatch):
    monkeypatch.setattr(
        "firmware_bridge.wire.link.Link.baud", property(lambda _: 9600, lambda *_: None), raising=False
    )
    with pytest.raises(LinkError, match="baud"):
        run_on(clock="host")


@pytest.mark.parametrize(("clock", "reason"), [("host", "missed_in_a_row"), ("board", "link_silent")])
def test_a_plant_side_that_falls_silent_is_told_to_stop(clock, reason):
    rig = ScriptedRig(at={5: lambda rig: setattr(rig, "answering", False)})
    summary = run_on(rig, lag_controller(rate_hz=100), clock=clock, limits={"watchdog_s": 0.2})
    assert summary["stop_reason"] == reason
    assert rig.state == State.SAFE


def test_a_full_transmit_buffer_neither_blocks_nor_leaves_half_a_frame():
    rig = ScriptedRig(at={5: lambda rig: setattr(rig, "reading", False)})
    fast = lag_controller(rate_hz=5000)
    with rigged(fast, rig, clock="host", limits=PATIENT, check_speed=False) as loop, loop:
        until(lambda: loop.status()["link"]["unsent"] > 200)
        blocked_at = loop.status()["ticks"]
        rig.reading = True
        until(lambda: rig.tick > blocked_at + 100)
    assert loop.close()["stop_reason"] == "stopped"
    assert rig.decoder.damaged == 0


STALLED = """
import sys
from firmware_bridge.wire.link import Link
from runtime.loop.handle import Loop
from runtime.loop.settings import Settings
from tests.support.scripted_rig import Realtime, lag_controller
port, path, clock, in_a_row = sys.argv[1:]
limits = {"watchdog_s": 20, "max_consecutive_missed": int(in_a_row)}
settings = Settings(clock=clock, log=path, limits=limits, realtime=Realtime(0), check_speed=False)
with Loop(lag_controller(rate_hz=500), Link(port), settings) as loop:
    loop.wait()
"""


def stall(tmp_path, clock, in_a_row):
    """Freeze a host for 0.3 s, and return its log and the rig."""
    rig, path = ScriptedRig(), tmp_path / "run.pdlog"
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    host = subprocess.Popen(
        [sys.executable, "-c", STALLED, rig.port, path, clock, str(in_a_row)], env=environment
    )
    try:
        until(lambda: rig.tick > 20)
        host.send_signal(signal.SIGSTOP)
        time.sleep(0.3)
        resumed_at = len(rig.heard)
        host.send_signal(signal.SIGCONT)
        until(lambda: len(rig.heard) > resumed_at + 40 or host.poll() is not None)
        host.terminate()
        host.wait(30)
    finally:
        host.kill()
        rig.close()
    return read_log(path), rig


@pytest.mark.parametrize("clock", ["host", "board"])
def test_after_an_overrun_the_loop_skips_to_the_grid_without_a_burst(tmp_path, clock):
    log, rig = stall(tmp_path, clock, 10_000)
    assert np.array_equal(log.tick, np.arange(len(log)))
    assert log.summary["skipped"] == log.skipped.sum() > 100 and log.missed[log.skipped].all()
    commands = {message.tick for message in rig.heard if message.type == Type.COMMAND}
    assert commands == set((log.tick[~log.skipped] + 1).tolist())
    known = np.flatnonzero(~log.lost[:-1] | log.skipped[:-1] * (clock == "host"))
    known = known[known < len(rig.applied)]
    assert np.array_equal(np.float32(log.applied[known, 0]), np.take(rig.applied, known))
    assert_replays(log.file.path)


def test_an_overrun_stops_at_the_limit(tmp_path):
    log, rig = stall(tmp_path, "host", 100)
    assert log.summary["stop_reason"] == "missed_in_a_row" and log.summary["longest_miss"] == 101
    assert rig.state == State.SAFE


def test_a_slow_loop_stops_without_waiting_for_its_next_tick():
    rig = ScriptedRig()
    with rigged(lag_controller(rate_hz=0.01), rig, clock="host") as loop, loop:
        until(lambda: loop.status()["ticks"] == 1)
    assert (loop.close()["ticks"], rig.state) == (1, State.SAFE)
