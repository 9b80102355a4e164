"""`pdeloop emulate`: the emulator alone, on a port or on a new pseudo-terminal."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hil.commands import _emulated, _shared
from hil.output.console import note


def command(
    target: _shared.Target,
    link: Annotated[str | None, typer.Option(metavar="PATH", help="Link the pseudo-terminal here.")] = None,
    port: Annotated[str | None, typer.Option(metavar="URL", help="Serve on this port instead.")] = None,
    baud: Annotated[int, typer.Option(help="The baud rate of --port.")] = 1_000_000,
    once: Annotated[bool, typer.Option("--once", help="End after the first session.")] = False,
    record: Annotated[Path | None, typer.Option(help="Save the record of each session here.")] = None,
    rate: _emulated.Rate = None,
    model: _emulated.Model = None,
    refine: _emulated.Refine = None,
    scenario: _emulated.Scenario = None,
    seed: _emulated.Seed = None,
    priority: _shared.Priority = 80,
    cpu: Annotated[
        int | None, typer.Option(help="The CPU to pin the emulator to. Default: the first.")
    ] = None,
    spin_us: Annotated[float | None, typer.Option(help="Spin this long before a board-clock tick.")] = None,
    as_json: _shared.Json = False,
) -> None:
    """Stand in for the plant, for one host after another, until Ctrl-C."""
    from contextlib import closing

    from hil.emulator.blueprint import draw_up
    from hil.emulator.serving._server import Server
    from hil.emulator.serving.standalone import sessions
    from hil.targets import Target
    from runtime.errors import InputError
    from runtime.files.output import check_output, refuse_input
    from runtime.realtime.scheduling import Realtime, allowed_cpus

    if link and port:
        raise InputError("--link and --port exclude each other; --link is for a new pseudo-terminal")
    wanted = Realtime(priority, allowed_cpus()[0] if cpu is None else cpu, spin_us)
    source = Target(target, rate)
    spec = _emulated.emulated_spec(source, model, refine)
    compensator = source.compensator if source.is_stored or spec is None else None
    blueprint = draw_up(spec, compensator, scenario, seed=seed)
    server = Server(blueprint, wanted.spin_ns)
    if record:
        refuse_input(record, *source.files, scenario)
        check_output(record)
        if not record.is_file():
            server.record().save(record)  # a path that cannot be written is refused now, not after the run

    def tell(text: str) -> None:
        note(f"{blueprint.name}, {blueprint.model} model, {blueprint.rate_hz:g} Hz: {text}")

    result: dict[str, Any] = {"name": blueprint.name, "model": blueprint.model, "sessions": 0, "last": None}
    with closing(sessions(server, wanted, tell, link=link, port=port, baud=baud)) as served:
        for session in served:
            last = session.summary()
            result |= {"sessions": result["sessions"] + 1, "last": last}
            if record:
                session.save(record)
            note(
                f"session {result['sessions']}: {session.ticks} ticks, ended {last['state']} "
                f"({last['reason']}); plant norm: peak {session.peak:.3g}, final {session.final:.3g}"
            )
            if session.failure:
                note(session.failure)
            if once:
                break
    _shared.finish(result, f"{blueprint.name}: served {result['sessions']} session(s)", as_json)
