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
from hil.criteria.trace import signals_of
from hil.emulator.faults.port import NEED_REAL_TIME, check_clock
from hil.emulator.serving.process import EmulatorProcess
from hil.emulator.serving.record import EmulatorRecord
from hil.output.console import note_on_terminal
from hil.output.status_text import ticks_words
from hil.running.judging import tolerates
from hil.simulation.exciting import judged_without_feedback, suited
from hil.targets import Target, TargetLike
from runtime.compensator import Compensator
from runtime.control.server import ControlServer
from runtime.display.summary import Summarised, Summary
from runtime.display.thinning import thinned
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
    """What a run leaves.

    Attributes
    ----------
    summary : dict
        What ``pdeloop run --json`` prints, such as ``ok``, ``stop_reason`` and ``ticks``.
    emulator : EmulatorRecord or None
        The emulator's own record, with ``t``, the true ``y``, ``xi`` and ``norm``. It is None on a port.
    """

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
            "failure": ended.get("failure", ""),
            "trips": str(ended["trips"] or ""),
            "plant norm": "peak {peak:.3g}, final {final:.3g} (emulated)".format(**norm) if norm else "",
            "log": str(log["path"]) if log else "",
        }
        return Summary(f"Run: {ended['name']}", rows)


class Run:
    """A run that is under way, as `start` gives it.

    Attributes
    ----------
    loop : Loop
        The running loop. Its ``status``, ``arm``, ``disarm``, ``set_reference``, ``swap``, ``wait`` and
        ``stop`` can be called from any thread.
    emulator : EmulatorProcess or None
        The emulator, unless the run is on a port.
    notes : list of str
        What the user should know of the scenario.
    """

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
        """Stop the loop if it is still going.

        Returns
        -------
        Result
            The same one at every call.
        """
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
        more: dict[str, Any] = {key: heard[key] for key in ("plant_norm", "failure") if key in heard}
        if "failure" in more:
            more["ok"] = False
        if self._record and self._record.ticks and self._keeps_log:
            more["emulated"] = _unmeasured(self._record, self.loop.compensator)
        return more


def _unmeasured(record: EmulatorRecord, compensator: Compensator) -> dict[str, Any]:
    """The thinned curve of each output that has a set point and no sensor, by its name."""
    signals = signals_of(compensator)
    return {
        signal["name"]: dict(zip(("t", "values"), thinned(record.t, values), strict=True))
        for signal, values in zip(signals["r"], record.outputs.T, strict=False)
        if signal not in signals["y"]
    }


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
    open_loop: bool = False,
    **options: Any,
) -> Iterator[Run]:
    """Set the loop going, on a port or against the emulator. Leaving the ``with`` block stops it.

    Parameters
    ----------
    target : str, path, Spec, Compensator or Target
        What to run, as for `Target`.
    port : str or path, optional
        The serial port of a rig. Without it, an emulator plays the plant.
    baud : int, default 1000000
        The port's baud rate.
    rate : float, optional
        Ticks a second, in place of the plant file's.
    duration : float, default 10
        Seconds of the plant's time, or infinity.
    plots : str or path, optional
        A folder for plots of the signals and the timing.
    scenario : Scenario, sequence of Fault, mapping or path, optional
        Faults, in place of the plant file's. On a port, sensor and link faults are injected on the host.
    seed : int, optional
        Replaces the scenario's seed.
    parameters : mapping, optional
        Other values of ``[parameters]`` for the emulated plant alone.
    thread : bool, default False
        Serve the emulator from a thread, which starts sooner than a process.
    emulator_realtime : Realtime, optional
        What the emulator asks for. The default is the loop's request, on another CPU.
    pass_signal_on : bool, default True
        After a signal has stopped the loop safely, pass it to its usual handler when the block is left.
    control : bool, str or path, default False
        Serve the control socket, at this path or the default one.
    control_group : str or int, optional
        A group that may use the socket, besides this user.
    open_loop : bool, default False
        Design nothing, and let u be ``u_safe`` plus the excitation.
    **options
        The loop's settings, which are listed below.

    Other Parameters
    ----------------
    clock : {"host", "board", "lockstep"}, default "host"
        What paces the ticks. In lockstep, time is virtual, and a run repeats to the bit.
    limits : mapping, optional
        Safety keys that replace the compensator's own.
    armed : bool, default True
        Arm at the start. Otherwise the loop waits, idle, for ``arm``.
    stay : bool, default False
        After a trip or a disarm, wait in the safe state instead of ending.
    log : str or path, optional
        The log file to write.
    log_quota : float, optional
        Rotate the log within this many bytes.
    realtime : Realtime, optional
        What the loop asks of the operating system.
    allow_unstable : bool, default False
        Arm a real rig although the compensator's verdict is not "stable".
    check_speed : bool, optional
        Measure the link first, and refuse it if it does not suit the design. On a port it is the default.
    signals : bool, default True
        Stop safely on SIGINT, SIGTERM and SIGHUP.
    excitation : Excitation, optional
        A test signal that is added to the demand, ahead of the limits.

    Yields
    ------
    Run
        The run, while it goes on.

    Raises
    ------
    InputError
        If the target, a setting or an output is refused.
    LinkError
        If the port cannot be used, or the other side does not suit the controller.

    Examples
    --------
    >>> import pdeloop
    >>> lag = pdeloop.linear_plant(([[-1]], [[1]], [[1]], [[0]]), 100, x0=[1])
    >>> controller = pdeloop.pid(100, kp=4, plant=lag)
    >>> with pdeloop.start(controller, clock="lockstep", duration=1, armed=False, thread=True) as running:
    ...     state = running.loop.status()["state"]
    >>> state
    'idle'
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
    if open_loop and not settings.excitation:
        raise InputError("an open loop needs an excitation; give one, as with --excite and --amplitude")
    if port is None or scenario is not None:
        from hil.emulator.faults.scenario import never_started, read_scenario

        scenario = read_scenario(scenario, source.spec if source.has_spec else source.compensator, seed)
        about["scenario"] = scenario.model_dump(mode="json", serialize_as_any=True)
        notes += never_started(scenario, _rate_hz(source), duration).values()
    compensator = _without_feedback(source) if open_loop else source.compensator
    if point := compensator.notes.get("operating_point"):
        about["operating_point"] = point
    if settings.limits:  # so that the emulator and the log's compensator have them too
        settings.limits_of(compensator)
        plain = {key: np.asarray(value).tolist() for key, value in settings.limits.items()}
        compensator = compensator.copy(limits=compensator.limits | plain)
    if settings.excitation:
        spec = source.spec if source.has_spec else None
        settings = replace(
            settings, excitation=suited(settings.excitation, spec, compensator, duration, open_loop)
        )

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
    """Run the loop to its end, on a port or against the emulator.

    Parameters
    ----------
    target : str, path, Spec, Compensator or Target
        What to run, as for `Target`.
    **options
        Those of `start`, such as ``port``, ``clock``, ``duration``, ``scenario`` and ``log``.

    Returns
    -------
    Result
        A trip raises nothing, so read its ``summary``.

    Raises
    ------
    InputError
        If the target, a setting or an output is refused.
    LinkError
        If the port cannot be used, or the other side does not suit the controller.

    Examples
    --------
    >>> import pdeloop
    >>> lag = pdeloop.linear_plant(([[-1]], [[1]], [[1]], [[0]]), 100, x0=[1])
    >>> controller = pdeloop.pid(100, kp=4, plant=lag)
    >>> result = pdeloop.run(controller, clock="lockstep", duration=2, thread=True)
    >>> result.summary["stop_reason"], result.summary["ticks"]
    ('done', 200)
    """
    with start(target, **options) as running:
        running.loop.wait()
    return running.finish()


def _rate_hz(source: Target) -> float:
    """The loop's rate, without a design where the plant file tells it."""
    return (
        source.spec.loop.rate_hz if not source.is_stored and source.has_spec else source.compensator.rate_hz
    )


def _without_feedback(source: Target) -> Compensator:
    spec = source.spec if source.has_spec else None
    return judged_without_feedback(spec, source.compensator if source.is_stored or not spec else None)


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
