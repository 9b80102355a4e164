"""What the service tells systemd and the journal, and how it ends."""

import threading
from contextlib import contextmanager

import pytest

from hil.deployment import service
from hil.emulator.serving.process import EmulatorProcess
from tests.support import units
from tests.support.boards import small_loop
from tests.support.live_loop import follower
from tests.support.scripted_rig import ScriptedRig, lag_controller, pass_ticks, rigged, until

pytestmark = pytest.mark.realtime


@pytest.fixture
def systemd(tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
    with units.NotifySocket(tmp_path / "notify") as listener:
        listener.settimeout(10)
        yield listener


@contextmanager
def watched(compensator, rig, **settings):
    with rigged(compensator, rig, stay=True, check_speed=False, **settings) as loop:
        watcher = threading.Thread(target=service.watch, args=(loop,))
        with loop:
            watcher.start()
            yield loop
        watcher.join()


@pytest.mark.parametrize("clock", ["host", "board"])
def test_a_silent_board_is_told_of_though_the_ticks_may_stop(systemd, capsys, clock):
    rig = ScriptedRig()
    with watched(lag_controller(rate_hz=50), rig, clock=clock, limits={"watchdog_s": 1}) as loop:
        systemd.until("STATUS=armed")
        rig.answering = False
        said = systemd.until("STATUS=safe")
        message = loop.status()["message"]
        assert message in said and capsys.readouterr().err.count(f"safe: {message}") == 1
        systemd.heard.clear()
        systemd.until("STATUS=safe")
        assert ("WATCHDOG=1" in systemd.heard) == (clock == "host")


def test_a_trip_between_two_glances_reaches_the_journal(systemd, capsys, monkeypatch):
    rig, glance = ScriptedRig(), threading.Lock()
    monkeypatch.setattr(service, "notify", lambda *lines: glance.acquire() and glance.release())
    with watched(
        lag_controller(rate_hz=200), rig, clock="host", limits={"watchdog_s": 20, "y_max": 50}
    ) as loop:
        with glance:
            pass_ticks(loop)
            rig.y_at = dict.fromkeys(range(rig.tick + 5, rig.tick + 15), 99.0)
            until(lambda: loop.status()["trips"])
            message = loop.status()["message"]
            pass_ticks(loop)
            loop.arm()
        journal = []
        until(
            lambda: journal.append(capsys.readouterr().err) or f"safe: {message}\narmed\n" in "".join(journal)
        )


def test_a_set_point_out_of_reach_is_in_the_status(systemd):
    limits = {"watchdog_s": 20, "u_min": -1, "u_max": 1}
    with watched(follower(rate_hz=50), ScriptedRig(), clock="host", limits=limits) as loop:
        loop.set_reference(100)
        assert systemd.until("STATUS=armed, set point out of reach: u1 at a limit")


def exit_status(tmp_path, compensator, port, baud=1_000_000):
    compensator.save(tmp_path / "c.npz")
    options = {"logs": tmp_path, "runtime": tmp_path, "clock": "host", "baud": baud, "priority": 0}
    options |= {"log-quota": 10, "port": port}
    return service.main([str(tmp_path / "c.npz"), *(f"--{key}={value}" for key, value in options.items())])


@pytest.mark.parametrize(
    ("compensator", "baud", "cause"),
    [
        (small_loop(50), 1_000_000, "Hz"),
        (lag_controller(rate_hz=100), 1_000_000, "measurement"),
        (small_loop(u_safe=[0, 1]), 1_000_000, "u_safe"),
        (small_loop(), 0, "baud"),
    ],
    ids=["rate", "channels", "u_safe", "baud"],
)
def test_a_refusal_ends_with_the_status_that_is_not_restarted(tmp_path, systemd, compensator, baud, cause):
    with EmulatorProcess(small_loop(), thread=True) as emulator:
        assert exit_status(tmp_path, compensator, emulator.port, baud) == 2
    assert cause in systemd.until("STATUS=")


def test_a_link_that_is_too_slow_is_refused_and_a_missing_one_is_tried_again(tmp_path, monkeypatch):
    monkeypatch.setattr(service, "PORT_PATIENCE_S", 0)
    rig = ScriptedRig(delay_s=0.004)
    try:
        assert exit_status(tmp_path, lag_controller(), rig.port) == 2
    finally:
        rig.close()
    assert exit_status(tmp_path, lag_controller(), tmp_path / "unplugged") == 1
