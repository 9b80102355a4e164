"""A run from beginning to end: the target, the emulator or the port, the loop, and what it leaves."""

import os
import signal
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from firmware_bridge.errors import LinkError
from firmware_bridge.wire.link import Link
from firmware_bridge.wire.port import DEFAULT_BAUD
from hil.emulator.faults.port import NEED_REAL_TIME, check_clock
from hil.emulator.serving.process import EmulatorProcess
from hil.emulator.serving.record import EmulatorRecord
from hil.output.console import note_on_terminal
from hil.output.status_text import ticks_words
from hil.running.judging import tolerates
from hil.targets import Target, TargetLike
from runtime.control.server import ControlServer
from runtime.display.summary import Summarised, Summary
from runtime.errors import InputError
from runtime.log.reader import Log, LogFile, read_log
from runtime.log.writer import check_destination
from runtime.loop.handle import Loop
from runtime.loop.settings import Settings
from runtime.realtime.scheduling import Realtime, allowed_cpus

if TYPE_CHECKING:
    from hil.emulator.faults.scenario import ScenarioLike

DEFAULT_DURATION_S = 10.0


@dataclass(frozen=True, eq=False, repr=False)
class Result(Summarised):
    """What a run leaves: its summary, and the emulator's own record if there was one."""

    summary: dict[str, Any]
    emulator: EmulatorRecord | None

    @cached_property
    def log(self) -> Log:
        """The run's log, or the last file of a rotated one."""
        if not self.summary["log"]:
            raise InputError("the run was not recorded; give it log=FILE")
        return read_log(self.summary["log"]["path"])

    def _summary(self) -> Summary:
        ended, norm, log = self.summary, self.summary.get("plant_norm"), self.summary["log"]
        rows = {
            "end": f"{ended['stop_reason']}: {ended['message']}",
            "ticks": ticks_words(ended),
            "trips": str(ended["trips"] or ""),
            "plant norm": "peak {peak:.3g}, final {final:.3g} (emulated)".format(**norm) if norm else "",
            "log": str(log["path"]) if log else "",
        }
        return Summary(f"Run: {ended['name']}", rows)


class Run:
    """A run that is under way."""

    def __init__(
        self, loop: Loop, emulator: EmulatorProcess | None, plots: Path | None, keeps_log: bool
    ) -> None:
        self.loop, self.emulator, self._plots, self._keeps_log = loop, emulator, plots, keeps_log
        self.socket: Path | None = None
        """The control socket, if one is served."""
        self.notes: list[str] = []
        self._record: EmulatorRecord | None = None
        self._result: Result | None = None

    def finish(self) -> Result:
        """Stop the loop if it is still going, and gather the result."""
        if self._result is None:
            summary = dict(self.loop.close(self._hear_emulator))
            self._result = Result(summary, self._record)
            log = summary["log"]
            summary["log"] = log if self._keeps_log else None
            if self._plots is not None:
                summary |= self._draw(self._plots, log["path"])
        return self._result

    def _draw(self, folder: Path, log: str) -> dict[str, Any]:
        """The rig has moved by now, so no failure here may cost the summary."""
        from hil.running.plots import plot_run

        try:
            drawn = plot_run(folder, LogFile(log), self._record, self.loop.histograms)
        except (InputError, OSError) as error:
            return {"ok": False, "plots": [], "plots_error": str(error)}
        return {"plots": [str(path) for path in drawn]}

    def _hear_emulator(self) -> dict[str, Any]:
        if self.emulator:
            with suppress(LinkError):  # the loop has already reported an emulator that died
                self._record = self.emulator.finish()
        heard = self._record.summary() if self._record else {}
        if failure := heard.get("failure"):
            return {"plant_norm": heard["plant_norm"], "ok": False, "failure": failure}
        return {"plant_norm": heard["plant_norm"]} if heard else {}


@contextmanager
def start(
    target: TargetLike,
    *,
    port: str | os.PathLike[str] | None = None,
    baud: int = DEFAULT_BAUD,
    rate: float | None = None,
    duration: float = DEFAULT_DURATION_S,
    plots: str | os.PathLike[str] | None = None,
    scenario: "ScenarioLike" = None,
    seed: int | None = None,
    parameters: Mapping[str, float] | None = None,
    thread: bool = False,
    emulator_realtime: Realtime | None = None,
    pass_signal_on: bool = True,
    control: bool | str | os.PathLike[str] = False,
    control_group: str | int | None = None,
    **options: Any,
) -> Iterator[Run]:
    """Set the loop going, on `port` or against the emulator. Leaving the block stops it.

    `options` are the fields of `Settings`. `scenario`, `seed`, `parameters` and `thread` are those of
    `EmulatorProcess`; on a port, the scenario's sensor and link faults are injected on the host's side.
    `control` serves the control socket, at that path or the default one, to this user and `control_group`.
    A signal stops the loop safely, and is passed on to its usual handler when the block is left.
    """
    settings = Settings(duration=duration, **{"check_speed": port is not None, **options})
    _check_outputs(settings, plots)
    if control_group is not None and not control:
        raise InputError("a group is given for the control socket, and none is served; leave one out")
    if port is not None and parameters:
        raise InputError("parameters: change the emulated plant only; leave them out, or leave out the port")
    source = Target(target, rate)
    about: dict[str, Any] = {"target": source.source}
    notes: list[str] = []
    if port is None or scenario is not None:
        from hil.emulator.faults.scenario import never_started, read_scenario

        scenario = read_scenario(scenario, source.spec if source.has_spec else source.compensator, seed)
        about["scenario"] = scenario.model_dump(mode="json", serialize_as_any=True)
        notes += never_started(scenario, source.compensator.rate_hz, duration).values()
    compensator = source.compensator
    if point := compensator.notes.get("operating_point"):
        about["operating_point"] = point
    if settings.limits:  # so that the emulator and the log's compensator have them too
        settings.limits_of(compensator)
        plain = {key: np.asarray(value).tolist() for key, value in settings.limits.items()}
        compensator = compensator.copy(limits=compensator.limits | plain)

    with ExitStack() as stack:
        emulator = injector = server = None
        if control:
            server = stack.enter_context(ControlServer(None if control is True else control, control_group))
        if port is None:
            emulator = EmulatorProcess(
                source.spec if source.has_spec else compensator,
                compensator,
                scenario=scenario,
                parameters=parameters,
                realtime=emulator_realtime or _beside(settings),
                thread=thread,
            )
            port = stack.enter_context(emulator).port
            faults = emulator.blueprint.faults
            check_clock(faults, settings.clock)
            if any(fault.kind in NEED_REAL_TIME or fault.declared for fault in faults):
                settings = replace(settings, check_speed=options.get("check_speed", True))
            about |= {"emulator": emulator.blueprint.model, "parameters": dict(parameters or {})}
        elif scenario is not None:
            from hil.emulator.faults.host_side import host_injector

            injector = host_injector(scenario, compensator)
        keeps_log = settings.log is not None
        if plots is not None and not keeps_log:
            settings = replace(settings, log=Path(stack.enter_context(tempfile.TemporaryDirectory())) / "log")
        link = stack.enter_context(Link(port, baud, note_on_terminal))
        loop = Loop(compensator, link, settings, injector, about, tolerates)
        running = Run(stack.enter_context(loop), emulator, None if plots is None else Path(plots), keeps_log)
        running.notes = notes
        if server:
            server.serve(loop)
            running.socket = server.path
        yield running
        running.finish()
    if pass_signal_on and loop.signal_number:
        signal.raise_signal(loop.signal_number)


def run(target: TargetLike, **options: Any) -> Result:
    """Run to the end, with the options of `start`."""
    with start(target, **options) as running:
        running.loop.wait()
    return running.finish()


def _check_outputs(settings: Settings, plots: str | os.PathLike[str] | None) -> None:
    """Refuse now what would otherwise fail after the design, or after the run."""
    if settings.log is not None:
        check_destination(settings.log)
    if plots is not None:
        try:
            Path(plots).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=plots).close()
        except OSError as error:
            raise InputError(f"{plots}: cannot hold the plots ({error.strerror}); name a folder") from error


def _beside(settings: Settings) -> Realtime | None:
    """The emulator's real-time settings: the loop's, on another CPU if there is one."""
    if settings.clock == "lockstep":
        return None
    cpus = allowed_cpus()
    taken = cpus[-1] if settings.realtime.cpu is None else settings.realtime.cpu
    return replace(settings.realtime, cpu=max((cpu for cpu in cpus if cpu != taken), default=taken))
