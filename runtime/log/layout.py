"""The layout of a log file, which the recorder writes and `runtime.log.reader` reads.

A file is the magic, a version, and chunks. A chunk is a kind, a length, two CRC-32s and its payload.
"""

import enum
import json
import struct
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from runtime.files.signatures import LOG_MAGIC

MAGIC = LOG_MAGIC
VERSION = 1
PREAMBLE = struct.Struct("<8sI")
CHUNK = struct.Struct("<4sIII")
FIRST_TICK = struct.Struct("<Q")

HEADER, COMPENSATOR, TICKS, EVENT, SUMMARY = b"HEAD", b"COMP", b"TICK", b"EVNT", b"SUMM"
EMULATED = b"EMUL"

Records = NDArray[np.void]


class Flag(enum.IntFlag):
    """What was out of the ordinary in a tick. `_telemetry.pxd` has the same numbers."""

    LOST = 1
    """No finite measurement came, and the observer coasted."""
    MISSED = 2
    """The tick did not go through on time."""
    LIMITED = 4
    """A limit changed u."""
    SKIPPED = 8
    """No command was sent: u repeats the one before."""
    HELD = 16
    """The command for this tick did not arrive in time, so the plant side held an older one."""
    CLEARED = 32
    """The demand was not finite, so the compensator was put to rest instead of advanced."""


STATES = ("idle", "armed", "safe")


def record_dtype(n_y: int, n_u: int, n_r: int) -> np.dtype[np.void]:
    """One tick, as it lies in the ring and in the file."""
    return np.dtype(
        [
            ("tick", "<u8"),
            ("time_ns", "<i8"),
            ("wakeup_us", "<f4"),
            ("compute_us", "<f4"),
            ("round_trip_us", "<f4"),
            ("flags", "<u2"),
            ("state", "u1"),
            ("spare", "u1"),
            ("y", "<f8", (n_y,)),
            ("demand", "<f8", (n_u,)),
            ("u", "<f8", (n_u,)),
            ("applied", "<f8", (n_u,)),
            ("reference", "<f8", (n_r,)),
        ]
    )


def chunk(kind: bytes, payload: bytes) -> bytes:
    """`payload` with its framing."""
    return framing(kind, len(payload), zlib.crc32(payload)) + payload


def framing(kind: bytes, length: int, crc: int) -> bytes:
    """What precedes a payload. Its own CRC tells a damaged length from a file that was cut short."""
    return CHUNK.pack(kind, length, crc, zlib.crc32(struct.pack("<4sII", kind, length, crc)))


def json_chunk(kind: bytes, content: Mapping[str, Any]) -> bytes:
    """A chunk that holds a JSON object."""
    return chunk(kind, json.dumps(content, default=_plain).encode())


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
