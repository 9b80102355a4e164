"""Why a loop stopped, or left the armed state: a name for programs, and a message for the operator."""

from firmware_bridge.wire.messages import FIRST_HOST_FAULT, reason_name
from runtime.compensator import Compensator
from runtime.loop.engine._telemetry import Stop

_MESSAGES = {
    Stop.NONE: "",
    Stop.DONE: "ran for the whole duration",
    Stop.STOPPED: "stopped on request",
    Stop.DISARMED: "disarmed on request",
    Stop.INTERRUPTED: "interrupted by Ctrl-C (SIGINT)",
    Stop.TERMINATED: "terminated by SIGTERM",
    Stop.TERMINAL_CLOSED: "the terminal was closed (SIGHUP)",
    Stop.Y_OUT_OF_RANGE: "{y} left the range from y_min to y_max; check the plant and the sensor",
    Stop.Y_NOT_FINITE: "{y} was NaN or infinite; check the sensor, and whether the plant diverged",
    Stop.U_NOT_FINITE: "{u} was NaN or too large to send; `pdeloop analyse` says whether the loop is stable",
    Stop.TOO_MANY_MISSED: "more ticks were missed than max_missed allows; "
    "check the link, run `pdeloop doctor`, or lower the rate",
    Stop.MISSED_IN_A_ROW: "more ticks in a row were missed than max_consecutive_missed allows; "
    "check the link, run `pdeloop doctor`, or lower the rate",
    Stop.WATCHDOG: "the plant side had no command for watchdog_s and went safe; "
    "check the link, and run `pdeloop doctor`",
    Stop.PLANT_SIDE_FAULT: "the plant side went safe on its own ({code}); check the board",
    Stop.BOARD_RESET: "the plant side was reset; check its power supply, then start again",
    Stop.LINK_LOST: "the port hung up; check the cable and the other side's power",
    Stop.LINK_SILENT: "the plant side stopped answering; check the cable and the board",
    Stop.LOG_FAILED: "the log could not be written; make room on the disk",
}

MISSING_BYTES = (Stop.TOO_MANY_MISSED, Stop.MISSED_IN_A_ROW, Stop.WATCHDOG, Stop.LINK_SILENT)


def stop_name(reason: int) -> str | None:
    """The name that summaries and logs use, such as "y_out_of_range"."""
    return Stop(reason).name.lower() if reason else None


def plant_side_name(code: int) -> str | None:
    """The name of the reason that a plant side latched, which may be a fault that the host told it of."""
    if Stop.Y_OUT_OF_RANGE <= code - FIRST_HOST_FAULT <= max(Stop):
        return stop_name(code - FIRST_HOST_FAULT)
    return reason_name(code) if code else None


def is_fault(reason: int) -> bool:
    """Whether something went wrong, as opposed to somebody having asked."""
    return reason >= Stop.Y_OUT_OF_RANGE


def stop_message(reason: int, detail: int, compensator: Compensator) -> str:
    """The cause and the fix. `detail` is the channel, or the plant side's code."""
    channels = {
        group: compensator.signals[group][detail]["name"]
        for group in ("y", "u")
        if detail < len(compensator.signals[group])
    }
    return _MESSAGES[Stop(reason)].format(code=reason_name(detail), **channels)


TRIPS = tuple(stop.name.lower() for stop in Stop if is_fault(stop))
