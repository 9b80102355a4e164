"""What the emulator itself saw, whatever became of the controller."""

import os
import zipfile
from dataclasses import MISSING, dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.wire.messages import State, reason_name
from runtime.errors import InputError
from runtime.files.output import replacing
from runtime.loop.reasons import plant_side_name

VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class EmulatorRecord:
    """One row for each tick of the last session; a long one keeps every `stride`-th tick and the last.

    `y` is the true output, before any fault. `applied` is what the plant side held, and `delivered` what the
    faulty actuator made of it. `xi` is the ODE's state, and `outputs` are those of `reference.outputs`.
    Times are on CLOCK_MONOTONIC. `events` has a row for each change of state, in any session, with the
    fields time_ns, tick, state, reason and applied. `failure` names the nonlinear term that stopped the
    plant, if one did.
    """

    rate_hz: float
    ticks: int
    stride: int
    peak: float
    tick: NDArray[np.int64]
    time_ns: NDArray[np.int64]
    state: NDArray[np.uint8]
    reason: NDArray[np.uint8]
    y: NDArray[np.float64]
    applied: NDArray[np.float64]
    delivered: NDArray[np.float64]
    xi: NDArray[np.float64]
    outputs: NDArray[np.float64]
    norm: NDArray[np.float64]
    events: NDArray[np.void]
    commands: int
    late_commands: int
    damaged_frames: int
    failure: str = ""

    @property
    def t(self) -> NDArray[np.float64]:
        """The plant's time of each row, in seconds."""
        return self.tick / self.rate_hz

    @property
    def final(self) -> float:
        """The plant norm at the last tick."""
        return float(self.norm[-1]) if self.ticks else 0.0

    @property
    def safe_event(self) -> Any:
        """The event at which the plant side last went safe, or None."""
        safe = self.events[self.events["state"] == State.SAFE]
        return safe[-1] if len(safe) else None

    def summary(self) -> dict[str, Any]:
        """The main figures, in JSON's types."""
        last = self.events[-1] if len(self.events) else {"state": State.IDLE, "reason": 0}
        return {
            "ticks": self.ticks,
            "state": State(int(last["state"])).name.lower(),
            "reason": plant_side_name(int(last["reason"])) or reason_name(0),
            "plant_norm": {"peak": self.peak, "final": self.final},
            "commands": self.commands,
            "late_commands": self.late_commands,
            "damaged_frames": self.damaged_frames,
            **({"failure": self.failure} if self.failure else {}),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file with one array for each attribute."""
        try:
            with replacing(path) as scratch, scratch.open("wb") as file:
                np.savez(file, version=VERSION, **vars(self))
        except OSError as error:
            raise InputError(
                f"{path}: cannot be written ({error.strerror}); choose another folder"
            ) from error

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote."""
        try:
            with np.load(path) as stored:
                version = int(stored["version"])
                names = [item.name for item in fields(cls) if item.default is MISSING or item.name in stored]
                arrays = {name: stored[name] for name in names if version == VERSION}
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: is not an emulator's record ({error}); check the path") from error
        if version != VERSION:
            raise InputError(f"{path}: is a record of version {version}; upgrade pdeloop to read it")
        return cls(**{name: array if array.ndim else array.item() for name, array in arrays.items()})
