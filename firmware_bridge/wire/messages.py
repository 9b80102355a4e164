"""The messages and codes of the wire protocol, as Python values."""

from dataclasses import dataclass
from enum import IntEnum, IntFlag

VERSION = 1
MAX_CHANNELS = 16


class Type(IntEnum):
    """What a message is. Those of the plant side have bit 7 set."""

    HELLO = 0x01
    PING = 0x02
    ARM = 0x03
    STOP = 0x04
    TICK = 0x05
    COMMAND = 0x06
    BYE = 0x07
    QUERY = 0x08
    WELCOME = 0x81
    ECHO = 0x82
    STATUS = 0x83
    SAMPLE = 0x85
    GAP = 0x86
    TRAITS = 0x88


class Clock(IntEnum):
    """Who makes the ticks."""

    LOCKSTEP = 0
    HOST = 1
    BOARD = 2


class State(IntEnum):
    """The plant side's state. It holds `u_safe` unless it is armed."""

    IDLE = 0
    ARMED = 1
    SAFE = 2


class Flags(IntFlag):
    """What a sample says of the applied input."""

    FRESH = 1
    CLAMPED = 2


class Kind(IntEnum):
    """What the plant side is."""

    RIG = 0
    SIMULATING_BOARD = 1
    EMULATOR = 2
    MATCHED_EMULATOR = 3


FIRST_HOST_FAULT = 128


class Reason(IntEnum):
    """Why the plant side is safe. 64 to 127 are a board's own codes, and 128 to 255 a host's."""

    NONE = 0
    STOPPED = 1
    WATCHDOG = 2
    BAD_COMMAND = 3
    HOST_LEFT = 4
    BOARD_FAULT = 5
    OVERRUN = 6


class Refusal(IntEnum):
    """Why a handshake was refused."""

    ACCEPTED = 0
    VERSION = 1
    CHANNELS = 2
    RATE = 3
    LATENCY = 4
    CLOCK = 5
    WATCHDOG = 6
    BUSY = 7


def reason_name(code: int) -> str:
    """A short name for any reason code."""
    if code <= max(Reason):
        return Reason(code).name.lower()
    return f"{'host' if code >= FIRST_HOST_FAULT else 'board'}_code_{code}"


@dataclass(frozen=True)
class Terms:
    """What a HELLO asks for. A WELCOME repeats them, or gives its own values and limits if it refuses."""

    version: int = VERSION
    n_y: int = 0
    n_u: int = 0
    clock: int = 0
    latency: int = 0
    rate_hz: float = 0.0
    watchdog_ticks: int = 0
    watchdog_us: int = 0


@dataclass(frozen=True)
class Message:
    """Any message. The fields that its type does not carry stay at their defaults."""

    type: int
    session: int = 0
    tick: int = 0
    values: tuple[float, ...] = ()
    state: int = 0
    reason: int = 0
    epoch: int = 0
    flags: int = 0
    round_trip_us: int = 0
    terms: Terms | None = None
    refusal: int = 0
    kind: int = 0
    identity: int = 0
