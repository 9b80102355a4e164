"""What the unit starts: the loop, and a watch over it that reports to systemd.

Only the unit of the same release calls this, so its arguments are not a public interface.
"""

import argparse
import os
import socket
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from firmware_bridge.errors import LinkError, MismatchError
from hil.output.console import note, printable
from hil.output.status_text import out_of_reach_words
from hil.running import runs
from hil.running import text as run_text
from runtime.errors import InputError
from runtime.loop.handle import Loop
from runtime.loop.reasons import TRIPS
from runtime.realtime.scheduling import Realtime, describe

GLANCE_S = 0.25
PORT_PATIENCE_S = 15.0


def notify(*lines: str) -> None:
    """Tell systemd, if it listens. See sd_notify(3)."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if address:
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            message = "\n".join(printable(line).replace("\n", " ") for line in lines).encode()
            channel.sendto(message, socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)


def watch(loop: Loop) -> None:
    """Until the loop ends, feed the watchdog whenever it has ticked, and report each change of state.

    The state is reported with or without ticks, since a silent board stops them on the board clock.
    """
    ticks, journal = 0, Journal()
    while not loop.wait(GLANCE_S):
        status, lines = loop.status(), []
        if status["ticks"] and not ticks:
            note(f"real time: {describe(loop.grants)}")
            notify("READY=1")
        if status["ticks"] != ticks:
            lines.append("WATCHDOG=1")
        ticks = status["ticks"]
        if ticks or status["reason"]:
            state = _state_words(status, loop.out_of_reach())
            journal.tell(loop, status, state)
            notify(*lines, f"STATUS={state} ({ticks} ticks, {status['missed']} missed)")
    notify(f"STATUS={_state_words(loop.status())}", "STOPPING=1")


def _state_words(status: Mapping[str, Any], out_of_reach: Sequence[str] = ()) -> str:
    if status["reason"]:
        return f"{status['state']}: {status['message']}"
    return str(status["state"]) + (f", set point {out_of_reach_words(out_of_reach)}" if out_of_reach else "")


class Journal:
    """Writes each piece of news once."""

    def __init__(self) -> None:
        self._state, self._trips, self._log_error = "", 0, None

    def tell(self, loop: Loop, status: Mapping[str, Any], state: str) -> None:
        if count := status["trips"] - self._trips:  # the loop may have been armed again since the last glance
            trips = [event for event in loop.events() if event["kind"] == "safe" and event["reason"] in TRIPS]
            for trip in trips[-count:]:
                self._state = f"safe: {trip['message']}"
                note(self._state)
            self._trips += count
        if state != self._state:
            self._state = state
            note(state)
        if status["log"] and status["log"]["error"] != self._log_error:
            self._log_error = status["log"]["error"]
            note(f"the log is no longer written: {self._log_error}")


def serve(given: argparse.Namespace) -> dict[str, Any]:
    """Run until stopped, and return the summary."""
    # Every start leaves this mark, and only an orderly stop while armed takes it away. So whatever else ends
    # a run or keeps one from beginning, the next start is idle.
    hold = given.runtime / "wait-to-be-armed"
    armed = given.arm_on_start and not hold.exists()
    hold.touch()
    if given.arm_on_start and not armed:
        note("not arming: the last run did not end with an orderly stop while armed")
    _await_device(given.port)
    # The unit keeps this thread off the loop's CPU, so the last one allowed is not the PC's last.
    cpu = (os.cpu_count() or 1) - 1 if given.cpu is None else given.cpu
    with runs.start(
        given.compensator,
        port=given.port,
        baud=given.baud,
        clock=given.clock,
        duration=float("inf"),
        log=given.logs / "run.pdlog",
        log_quota=given.log_quota * 1e6,
        allow_unstable=given.allow_unstable,
        realtime=Realtime(given.priority, cpu, given.spin_us),
        control=given.runtime / "control.sock",
        control_group=os.getegid(),
        armed=armed,
        stay=True,
        pass_signal_on=False,
    ) as running:
        watch(running.loop)
        summary = running.finish().summary
    if summary["ok"] and running.loop.signal_number and _was_armed(running.loop, summary["stop_reason"]):
        hold.unlink(missing_ok=True)
    return summary


def _was_armed(loop: Loop, stop_reason: str) -> bool:
    changes = [event for event in loop.events() if event["kind"] in ("armed", "safe")]
    before = [event["kind"] for event in changes if event.get("reason") != stop_reason]
    return before[-1:] == ["armed"]


def _await_device(port: str | None) -> None:
    """At boot, a USB device may appear after the service has started."""
    if port and port.startswith("/") and not Path(port).exists():
        notify(f"STATUS=waiting for {port}")
        deadline = time.monotonic() + PORT_PATIENCE_S
        while time.monotonic() < deadline and not Path(port).exists():
            time.sleep(GLANCE_S)


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 2 for a refusal, which the unit does not restart, and 1 for a failure."""
    parser = argparse.ArgumentParser(prog="pdeloop service")
    parser.add_argument("compensator", type=Path)
    for flag, kind in {"logs": Path, "runtime": Path, "clock": str, "baud": int, "priority": int}.items():
        parser.add_argument(f"--{flag}", type=kind, required=True)
    parser.add_argument("--log-quota", type=float, required=True)
    parser.add_argument("--port")
    parser.add_argument("--cpu", type=int)
    parser.add_argument("--spin-us", type=float)
    parser.add_argument("--arm-on-start", action="store_true")
    parser.add_argument("--allow-unstable", action="store_true")
    try:
        summary = serve(parser.parse_args(arguments))
    except (InputError, LinkError, OSError) as error:
        note(f"pdeloop: {error}")
        notify(f"STATUS={error}")
        return 2 if isinstance(error, InputError | MismatchError) else 1
    note(run_text.describe(summary))
    return 0 if summary["ok"] else 1


if __name__ == "__main__":
    sys.exit(main())
