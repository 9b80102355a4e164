"""`pdeloop run`: the loop, against the emulator or a port."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hil.commands import _excited, _shared
from hil.output.console import note


def command(
    context: typer.Context,
    target: _shared.Target,
    port: Annotated[
        str | None, typer.Option(metavar="URL", help="A device or socket://HOST:PORT. Default: the emulator.")
    ] = None,
    baud: Annotated[int, typer.Option(help="The port's baud rate.")] = 1_000_000,
    clock: Annotated[str, typer.Option(metavar="lockstep|host|board", help="Who makes the ticks.")] = "host",
    rate: Annotated[float | None, typer.Option(metavar="HZ", help="Design for this rate.")] = None,
    duration: Annotated[
        float,
        typer.Option(metavar="S", help="Seconds to run; inf has no end. --excite suits it to the plant."),
    ] = 10.0,
    log: Annotated[Path | None, typer.Option(metavar="FILE", help="Record every tick here.")] = None,
    log_quota: Annotated[
        float | None, typer.Option(metavar="MB", help="Rotate the log within this many megabytes.")
    ] = None,
    plots: Annotated[Path | None, typer.Option(metavar="DIR", help="Write plots into this folder.")] = None,
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Inject the faults of this file's [scenario].")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The scenario's seed.")] = None,
    open_loop: Annotated[bool, typer.Option("--open-loop", help="Use no feedback, only --excite.")] = False,
    excite: _excited.Kind = None,
    amplitude: _excited.Amplitude = None,
    excite_hz: _excited.HighHz = None,
    excite_period: _excited.Period = None,
    allow_unstable: Annotated[
        bool, typer.Option("--allow-unstable", help="Arm a real rig although the verdict is not stable.")
    ] = False,
    no_measure: Annotated[
        bool, typer.Option("--no-measure", help="Arm without measuring the link and the board's clock.")
    ] = False,
    idle: Annotated[bool, typer.Option("--idle", help="Wait for `pdeloop control arm`.")] = False,
    stay: Annotated[
        bool, typer.Option("--stay", help="After a trip or a disarm, stay safe instead of ending.")
    ] = False,
    socket: Annotated[
        Path | None,
        typer.Option(metavar="PATH", readable=False, help="The control socket. Default: in your own folder."),
    ] = None,
    socket_group: Annotated[
        str | None, typer.Option(metavar="GROUP", help="Let this group open the control socket too.")
    ] = None,
    no_control: Annotated[bool, typer.Option("--no-control", help="Serve no control socket.")] = False,
    priority: _shared.Priority = 80,
    cpu: _shared.Cpu = None,
    spin_us: _shared.SpinUs = None,
    as_json: _shared.Json = False,
) -> None:
    """Close the loop over a serial link. Without --port, the emulator plays the plant."""
    from hil.running import runs
    from hil.running import text as run_text
    from hil.simulation.exciting import suited_duration
    from hil.targets import Target
    from runtime.errors import InputError
    from runtime.realtime.scheduling import Realtime

    if no_control and (idle or socket):
        raise InputError("--no-control: leaves no socket for --idle or --socket; leave one of them out")
    unmeasured: dict[str, Any] = {"check_speed": False} if no_measure else {}
    excitation, source = (
        _excited.excitation(excite, amplitude, excite_hz, excite_period),
        Target(target, rate),
    )
    if excitation and getattr(context.get_parameter_source("duration"), "name", "") == "DEFAULT":
        duration = suited_duration(source.spec, excitation) if source.has_spec else excite_period or duration
    with runs.start(
        source,
        port=port,
        baud=baud,
        rate=rate,
        plots=plots,
        scenario=scenario,
        seed=seed,
        open_loop=open_loop,
        excitation=excitation,
        clock=clock,
        duration=duration,
        log=log,
        log_quota=None if log_quota is None else log_quota * 1e6,
        allow_unstable=allow_unstable,
        realtime=Realtime(priority, cpu, spin_us),
        armed=not idle,
        stay=stay,
        control=socket or not no_control,
        control_group=socket_group,
        pass_signal_on=False,
        **unmeasured,
    ) as running:
        for sentence in running.notes:
            note(sentence)
        run_text.watch(running.loop, running.socket)
        summary = running.finish().summary
    _shared.finish(summary, run_text.describe(summary), as_json, summary["ok"])
