"""However the host ends, the emulator's own record shows u_safe within the watchdog time."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from firmware_bridge.wire.messages import Reason, State
from hil.emulator.serving.process import EmulatorProcess
from hil.running import runs
from runtime.errors import InputError
from runtime.log.reader import LogFile, read_log
from tests.support.scripted_rig import until
from tests.support.small_loop import small_compensator

pytestmark = pytest.mark.realtime

WATCHDOG_S, U_SAFE = 0.4, 0.25
STALL_S = 0.25  # what a busy machine may add before the emulator is next run


@pytest.fixture
def compensator():
    return small_compensator(rate_hz=100, limits={"watchdog_s": WATCHDOG_S, "u_safe": U_SAFE})


def has_ticked(path):
    with suppress(InputError):  # the log may not be there yet
        return len(LogFile(path)) > 5
    return False


def assert_safe(record, since_ns, within_s, reasons):
    event = record.safe_event
    assert event["reason"] in reasons and event["applied"].tolist() == [U_SAFE]
    assert 0 <= (event["time_ns"] - since_ns) / 1e9 <= within_s
    armed = record.state == State.ARMED
    assert (record.applied[armed][1:] != U_SAFE).any()
    assert (record.applied[record.time_ns > event["time_ns"]] == U_SAFE).all()


@pytest.mark.parametrize(
    ("name", "clock", "stop_reason"),
    [
        ("SIGINT", "host", "interrupted"),
        ("SIGTERM", "board", "terminated"),
        ("SIGHUP", "host", "terminal_closed"),
        ("SIGKILL", "host", None),
        ("SIGSTOP", "host", None),
        ("SIGSTOP", "board", None),
    ],
)
def test_a_signal_to_the_host(tmp_path, compensator, name, clock, stop_reason):
    compensator.save(tmp_path / "small.npz")
    log = tmp_path / "run.pdlog"
    with EmulatorProcess(compensator, thread=True) as emulator:
        endless = name == "SIGTERM"  # a signal is then the ordinary end, and no failure
        duration = "inf" if endless else "60"
        options = ["--port", emulator.port, "--clock", clock, "--duration", duration, "--log", log, "--json"]
        host = subprocess.Popen(
            [sys.executable, "-m", "hil", "run", tmp_path / "small.npz", *options],
            stdout=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
        )
        try:
            until(lambda: has_ticked(log))
            sent_ns = time.monotonic_ns()
            host.send_signal(getattr(signal, name))
            if name == "SIGSTOP":
                time.sleep(WATCHDOG_S + STALL_S)
                host.send_signal(signal.SIGCONT)
            output = host.communicate(timeout=30)[0]
            time.sleep((WATCHDOG_S + STALL_S) * (name == "SIGKILL"))
        finally:
            host.kill()
        record = emulator.finish()
    print(f"safe {(record.safe_event['time_ns'] - sent_ns) / 1e6:.1f} ms after {name}")
    if stop_reason:
        assert_safe(record, sent_ns, WATCHDOG_S, [Reason.STOPPED])
        assert (json.loads(output)["stop_reason"], host.returncode) == (stop_reason, 0 if endless else 1)
        assert read_log(log).events[-1]["reason"] == stop_reason
    else:
        assert_safe(record, sent_ns, WATCHDOG_S + STALL_S, [Reason.WATCHDOG, Reason.HOST_LEFT])
    if name == "SIGSTOP":
        assert json.loads(output)["plant_side"] == {"state": "safe", "reason": "watchdog"}
        assert (record.events["state"] == State.ARMED).sum() == 1 and host.returncode == 1


@pytest.mark.parametrize(("hang_up", "stop_reason"), [(True, "link_lost"), (False, "missed_in_a_row")])
def test_a_pulled_cable(compensator, hang_up, stop_reason):
    scenario = [{"kind": "disconnection", "start": 0.1, "hang_up": hang_up}]
    result = runs.run(compensator, scenario=scenario, thread=True)
    assert result.summary["stop_reason"] == stop_reason and not result.summary["ok"]
    record = result.emulator
    pulled_ns = record.time_ns[record.tick < 10][-1]
    assert_safe(record, pulled_ns, WATCHDOG_S + STALL_S, [Reason.WATCHDOG, Reason.HOST_LEFT])
    assert record.safe_event["tick"] <= 10 + WATCHDOG_S * 100 + 1


def test_from_python_ctrl_c_stops_safely_and_is_then_raised(tmp_path, compensator):
    script = f"""
from hil.running import runs
try:
    runs.run({str(tmp_path / "small.npz")!r}, duration=60, log={str(tmp_path / "log")!r}, thread=True)
except KeyboardInterrupt:
    print("raised")
"""
    compensator.save(tmp_path / "small.npz")
    default = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, preexec_fn=default) as host:
        until(lambda: has_ticked(tmp_path / "log"))
        os.kill(host.pid, signal.SIGINT)
        assert host.communicate(timeout=30)[0] == b"raised\n"
    assert read_log(tmp_path / "log").summary["plant_side"] == {"state": "safe", "reason": "stopped"}
