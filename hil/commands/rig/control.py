"""`pdeloop control`: orders to a loop that is running."""

from typing import Annotated, Any

import typer

from hil.commands import _shared
from hil.commands.rig import _live

group = typer.Typer(help="Ask, arm, disarm, stop or retune a loop that is running.", no_args_is_help=True)


@group.command()
def status(socket: _live.Socket = None, as_json: _shared.Json = False) -> None:
    """Show the state, its reason, the counts and the newest y and u."""
    _finish(_live.control(socket).status(), as_json)


@group.command()
def arm(socket: _live.Socket = None, as_json: _shared.Json = False) -> None:
    """Begin to send commands. Fails unless both sides are then armed."""
    now = _live.control(socket).arm()
    _finish(now, as_json, now["state"] == now["plant_side"]["state"] == "armed")


@group.command()
def disarm(socket: _live.Socket = None, as_json: _shared.Json = False) -> None:
    """Go to the safe state. The loop then ends, unless it runs with --stay."""
    now = _live.control(socket).disarm()
    _finish(now, as_json, "armed" not in (now["state"], now["plant_side"]["state"]))


@group.command()
def stop(socket: _live.Socket = None, as_json: _shared.Json = False) -> None:
    """Go to the safe state, and end the loop."""
    now = _live.control(socket).stop()
    _finish(now, as_json, "armed" not in (now["state"], now["plant_side"]["state"]))


# Unknown options pass as values, so that a negative number needs no `--` before it.
@group.command("set", context_settings={"ignore_unknown_options": True})
def set_point(
    values: Annotated[
        list[str] | None, typer.Argument(metavar="VALUE...", help="One number for each reference.")
    ] = None,
    schedule: Annotated[bool, typer.Option("--schedule", help="Follow the schedule again.")] = False,
    socket: _live.Socket = None,
    as_json: _shared.Json = False,
) -> None:
    """Go to a set point from the next tick on, within its limits and at its ramp rate."""
    from hil.output.status_text import read_number
    from runtime.errors import InputError

    if bool(values) == schedule:
        raise InputError("set: give either the set point or --schedule")
    numbers = [read_number(value) for value in values] if values else None
    _finish(_live.control(socket).set_reference(numbers), as_json)


@group.command()
def swap(target: _shared.Target, socket: _live.Socket = None, as_json: _shared.Json = False) -> None:
    """Change the compensator between two ticks. A plant file is first designed for the loop's rate."""
    from hil.targets import Target

    control = _live.control(socket)
    source = Target(target)
    if not source.is_stored:
        source = Target(source, control.status()["rate_hz"])
    _finish(control.swap(source.compensator), as_json)


def _finish(now: dict[str, Any], as_json: bool, ok: bool = True) -> None:
    from hil.output.status_text import describe_status

    _shared.finish(now, describe_status(now), as_json, ok)
