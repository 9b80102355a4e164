"""What a criterion judges: the same view of a log and of a simulation."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.wire.messages import State
from hil.emulator.models.chunks import Array
from hil.emulator.models.gauge import MOST_STATES
from hil.emulator.serving.record import EmulatorRecord
from offline_design.errors import suggestion
from runtime.compensator import Compensator
from runtime.compensator.signals import paired
from runtime.errors import InputError
from runtime.log.reader import Log, LogFile

if TYPE_CHECKING:
    from hil.simulation.closed_loop import Simulation

Mask = NDArray[np.bool_]
Ticks = NDArray[np.int64]


class NeedsEmulator(InputError):
    """Only the emulator can do or know what was asked for."""


@dataclass(frozen=True, eq=False)
class Series:
    """Channels of one signal. `absent` marks the ticks without a sample, and `target` is the set point."""

    names: list[str]
    units: list[str]
    tick: Ticks
    values: Array
    absent: Mask
    target: Array


@dataclass(frozen=True, eq=False)
class Trace:
    """`end` is the number of ticks that ran, and `left` the time and reason of first leaving the armed state.

    `groups` maps y and u, and with an emulator true_y, norm, xi and outputs, to their
    ticks and values. `late_us` has the round trips of the samples that came too late for their tick's record,
    as rows of a time and a count, the longest first.
    """

    name: str
    rate_hz: float
    signals: dict[str, Any]
    tick: Ticks
    end: int
    groups: dict[str, tuple[Ticks, Array]]
    reference: Array
    lost: Mask
    missed: Mask
    times_us: dict[str, Array]
    armed_at: float | None
    left: tuple[float, str] | None
    confirmed_safe: bool
    failure: str = ""  # the nonlinear term that stopped the emulated plant
    late_us: tuple[tuple[float, int], ...] = ()

    @classmethod
    def of_log(cls, log: Log, record: EmulatorRecord | None = None) -> "Trace":
        """The view of a run. `record` is what its emulator saw."""
        tick, summary = log.tick.astype(np.int64), log.summary
        end = summary["ticks"] if summary else int(tick.max(initial=-1)) + 1
        groups = {"y": (tick, log.y), "u": (tick, log.u)}
        confirmed = bool(summary and summary["plant_side"]["state"] == "safe")
        if record:
            groups |= {key: (record.tick, values) for key, values in _truth(record).items()}
            confirmed = bool(len(record.events) and record.events[-1]["state"] == State.SAFE)
        exits = [(e["t"], e["reason"]) for e in log.events if e["kind"] == "safe" and e["reason"] != "done"]
        if not summary:
            exits.append((end / log.rate_hz, "log_cut_short"))
        elif summary["stop_reason"] != "done":
            exits.append((end / log.rate_hz, summary["stop_reason"]))
        timed = () if log.header["settings"]["clock"] == "lockstep" else ("wakeup", "compute", "round_trip")
        return cls(
            *(log.header["name"], log.rate_hz, signals_in(log.file), tick, end, groups),
            *(log.reference, log.lost, log.missed),
            times_us={name: getattr(log, f"{name}_us").astype(float) for name in timed},
            armed_at=next((event["t"] for event in log.events if event["kind"] == "armed"), None),
            left=exits[0] if exits else None,
            confirmed_safe=confirmed,
            failure=record.failure if record else "",
            late_us=_late_round_trips(log),
        )

    @classmethod
    def of_simulation(cls, run: "Simulation", compensator: Compensator) -> "Trace":
        """The view of a simulation with `trips`."""
        tick = np.rint(run.t * run.rate_hz).astype(np.int64)
        values = {"y": run.measured, "u": run.u, **_truth(run)}
        lost = run.missed & np.isnan(run.measured).all(axis=1)
        return cls(
            *(run.name, run.rate_hz, signals_of(compensator), tick, run.counts["ticks"]),
            *({key: (tick, value) for key, value in values.items()}, run.r, lost, run.missed),
            times_us={},
            armed_at=0.0,
            left=(float(run.t[-1]), "diverged") if run.diverged else run.trip,
            confirmed_safe=run.trip is not None,
            failure=run.failure,
        )

    def first_tick(self, t: float) -> int:
        """The first tick at or after the time `t`."""
        return math.ceil(min(t * self.rate_hz - 1e-6, 2**62))

    def series(self, signal: str) -> Series:
        """A group, or one channel by its name."""
        group, columns = locate(signal, self.signals)
        if group not in self.groups:
            raise NeedsEmulator(
                f"signal: only the emulator's own record has {signal}, and a port or a log file gives none; "
                'judge signal="y" or "u" instead'
            )
        tick, values = self.groups[group]
        if values.shape[1] != len(_channels(group, self.signals)):
            raise InputError(f"signal: the emulated plant does not have {signal}; judge y or u instead")
        named = [_channels(group, self.signals)[i] for i in columns]
        target = np.zeros((len(tick), len(columns)))
        followed = [channel["name"] for channel in self.signals.get("r", ())]
        rows = np.searchsorted(self.tick, tick).clip(max=len(self.tick) - 1)
        for column, channel in enumerate(named):
            if group not in ("u", "norm") and channel["name"] in followed and len(self.tick):
                target[:, column] = self.reference[rows, followed.index(channel["name"])]
        return Series(
            [("true " if group == "true_y" else "") + channel["name"] for channel in named],
            [channel["unit"] for channel in named],
            *(tick, values[:, columns]),
            absent=self.lost & self.missed if group == "y" else np.zeros(len(tick), bool),
            target=target,
        )


def _late_round_trips(log: Log) -> tuple[tuple[float, int], ...]:
    summary = log.summary or {}
    if "late_round_trips_us" in summary:
        return tuple((time_us, count) for time_us, count in reversed(summary["late_round_trips_us"]))
    # Release 0.1 kept only the longest.
    longest_us = (summary.get("round_trip_us") or {}).get("max", 0)
    recorded_us = np.nan_to_num(log.round_trip_us).max(initial=0)
    return ((longest_us, 1),) if longest_us > 1.000001 * recorded_us else ()


def signals_of(compensator: Compensator) -> dict[str, Any]:
    """Its signals, with "r" named after what each set point is for."""
    return paired(compensator.signals, named=bool(compensator.tracking))


def signals_in(file: LogFile) -> dict[str, Any]:
    """Those of the log's compensator, as `signals_of` gives them."""
    signals: dict[str, Any] = file.header["signals"]
    if any(channel not in signals["y"] for channel in signals["r"]):
        with suppress(InputError):  # a log that was cut short may lack its compensator
            return signals_of(file.compensator())
    return signals


def controlled(signals: dict[str, Any]) -> str:
    """The group that shows whether the loop does its job: y, unless a set point is for something else."""
    measured, followed = ({channel["name"] for channel in signals.get(group, ())} for group in "yr")
    return "y" if followed <= measured else "outputs"


def locate(signal: str, signals: dict[str, Any]) -> tuple[str, list[int]]:
    """The group and the columns that the name `signal` stands for."""
    known = {}
    for group in ("y", "u", "true_y", "norm"):
        known[group] = (group, list(range(len(_channels(group, signals)))))
    true = [(group, prefix) for group in ("outputs", "xi") for prefix in ("", "true_")]
    for group, prefix in (("y", ""), ("u", ""), ("true_y", "true_"), *true):
        for i, channel in enumerate(_channels(group, signals)):
            known.setdefault(prefix + channel["name"], (group, [i]))
    for group in ("outputs", "xi"):
        if count := len(_channels(group, signals)):
            known.setdefault(group, (group, list(range(count))))
    if signal not in known:
        raise InputError(f"signal: there is no signal {signal!r}; {suggestion(signal, known)}")
    return known[signal]


def _channels(group: str, signals: dict[str, Any]) -> list[dict[str, str]]:
    if group == "norm":
        return [{"name": "plant norm", "unit": ""}]
    channels: list[dict[str, str]] = signals.get({"true_y": "y", "outputs": "r"}.get(group, group), [])
    return channels[:MOST_STATES] if group == "xi" else channels


def _truth(run: "EmulatorRecord | Simulation") -> dict[str, Array]:
    """Without `reference.outputs`, a set point is for y."""
    outputs = run.outputs if run.outputs.shape[1] else run.y
    return {"true_y": run.y, "norm": run.norm[:, None], "xi": run.xi, "outputs": outputs}
