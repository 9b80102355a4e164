"""`pdeloop firmware`: write a board's firmware, or check a board."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from hil.commands import _shared


class _WriteByDefault(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        is_own = not args or args[0] in (*self.commands, "--help")
        return super().parse_args(ctx, args if is_own else ["write", *args])


group = typer.Typer(
    cls=_WriteByDefault,
    no_args_is_help=True,
    help="Write firmware for a board, or check one. `firmware TARGET` is short for `firmware write TARGET`.",
)

Calibrations = Annotated[
    list[str] | None,
    typer.Option(metavar="SCALE,OFFSET", help="units = OFFSET + SCALE * counts. Once, or for each channel."),
]
MaxCounts = Annotated[
    int | None,
    typer.Option(metavar="N", help="The highest count, as 65535 for 16 bits. Default: the board's."),
]
Baud = Annotated[int, typer.Option(help="The baud rate.")]


def _pairs(option: str, texts: list[str] | None) -> list[tuple[float, float]]:
    from runtime.errors import InputError

    pairs = []
    for text in texts or ():
        try:
            scale, offset = map(float, text.replace("\N{MINUS SIGN}", "-").split(","))
        except ValueError:
            raise InputError(f"{option}: is {text!r}; give SCALE,OFFSET, such as 0.01,-5") from None
        pairs.append((scale, offset))
    return pairs


@group.command()
def write(
    target: _shared.Target,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write.")] = Path("firmware"),
    role: Annotated[
        str,
        typer.Option(
            metavar="io|plant|controller", help="Sensors and actuators, the plant, or the controller."
        ),
    ] = "io",
    board: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="cortex-m, stm32f4, arduino, teensy4, uno-r4, esp32, stm32duino or host."
        ),
    ] = "cortex-m",
    precision: Annotated[
        str, typer.Option(metavar="float|double", help="Of a model or controller.")
    ] = "float",
    rate: Annotated[float | None, typer.Option(help="The rate in Hz, in place of the file's.")] = None,
    states: Annotated[int | None, typer.Option(help="The size of the model or controller.")] = None,
    clock: Annotated[
        str | None,
        typer.Option(
            metavar="lockstep|host|board",
            help="The clock that it must be fast enough for, and that a controller asks for. "
            "Default: board for io, else lockstep.",
        ),
    ] = None,
    duration: Annotated[
        float, typer.Option(metavar="S", help="A controller stops after this long.")
    ] = math.inf,
    baud: Baud = 1_000_000,
    sensor: Calibrations = None,
    actuator: Calibrations = None,
    sensor_max_counts: MaxCounts = None,
    actuator_max_counts: MaxCounts = None,
    converter_delay_us: Annotated[
        int | None,
        typer.Option(
            metavar="US",
            help="The delay of the converters and their filters. Default: one period of the PWM.",
        ),
    ] = None,
    waive_watchdog: Annotated[
        bool, typer.Option("--waive-watchdog", help="Let an Arduino core with no known watchdog compile.")
    ] = False,
    update: Annotated[
        bool, typer.Option("--update", help="Renew a folder's pdl_* files only, keeping its calibration.")
    ] = False,
    as_json: _shared.Json = False,
) -> None:
    """Write a firmware folder that builds with `make`."""
    from hil.boards import firmware
    from hil.targets import Target

    calibrations = _pairs("--sensor", sensor), _pairs("--actuator", actuator)
    options = firmware.Options(
        role,
        board,
        precision,
        baud,
        clock,
        *calibrations,
        duration,
        sensor_max_counts,
        actuator_max_counts,
        converter_delay_us,
        waive_watchdog,
    )
    compensator, plant = firmware.ingredients(Target(target, rate), role, states)
    footprint = firmware.write_firmware(compensator, output, options, plant, update)
    summary = {"folder": output, "role": role, "board": board, "precision": precision, **vars(footprint)}
    _shared.finish(summary, firmware.describe(footprint, output, options, compensator.rate_hz), as_json)


@group.command()
def check(
    port: Annotated[str, typer.Option(metavar="URL", help="A device or socket://HOST:PORT.")],
    baud: Baud = 1_000_000,
    drive: Annotated[
        float, typer.Option(metavar="U", help="Also move every input this far either side of u_safe.")
    ] = 0.0,
    slack: Annotated[
        float, typer.Option(metavar="S", help="How late an answer or a watchdog may be.")
    ] = 0.25,
    allow_slow: Annotated[
        bool, typer.Option("--allow-slow", help="Pass a slow timer: for a simulator that lags real time.")
    ] = False,
    as_json: _shared.Json = False,
) -> None:
    """Check that a board keeps the protocol. Without --drive it is sent no input but its safe one."""
    from firmware_bridge.conformance import checks as conformance
    from firmware_bridge.wire.link import Link
    from hil.output.console import note_on_terminal
    from runtime.errors import InputError

    for option, value, most in (("--drive", drive, 1e30), ("--slack", slack, 600)):
        if not 0 <= value <= most:
            raise InputError(f"{option}: is {value:g}; give 0 to {most:g}")
    with Link(port, baud, note_on_terminal) as link:
        outcomes = list(conformance.check(link, drive, slack, allow_slow))
    failed = sum(one.result == "failed" for one in outcomes)
    lines = [f"{one.result:8} {one.name:28} {one.detail}".rstrip() for one in outcomes]
    lines.append(f"{failed} of {len(outcomes)} checks failed." if failed else "No check failed.")
    summary = {"ok": not failed, "checks": [vars(one) for one in outcomes]}
    _shared.finish(summary, "\n".join(lines), as_json, not failed)
