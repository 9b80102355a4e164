"""`pdeloop deploy`: a bundle that installs the loop as a service on a lab PC."""

from pathlib import Path
from typing import Annotated, Any

import typer

from hil.commands import _shared


def command(
    target: _shared.Target,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="DIR", help="The bundle. Default: pdeloop-NAME.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="The service is pdeloop-NAME. Default: the compensator's name.")
    ] = None,
    port: Annotated[
        str | None,
        typer.Option(
            metavar="URL", help="The lab PC's device, or socket://HOST:PORT. Default: the emulator."
        ),
    ] = None,
    usb: Annotated[
        str | None,
        typer.Option(metavar="VENDOR:PRODUCT[:SERIAL]", help="Find the board by its USB identity."),
    ] = None,
    baud: Annotated[int, typer.Option(help="The port's baud rate.")] = 1_000_000,
    clock: Annotated[str, typer.Option(metavar="host|board", help="Who makes the ticks.")] = "host",
    rate: Annotated[float | None, typer.Option(metavar="HZ", help="Design for this rate.")] = None,
    user: Annotated[str, typer.Option(help="The service's user, which is created if need be.")] = "pdeloop",
    group: Annotated[
        str, typer.Option(help="Its members may control the loop and read the logs.")
    ] = "pdeloop",
    log_quota: Annotated[float, typer.Option(metavar="MB", help="The disk space for logs.")] = 1000.0,
    arm_on_start: Annotated[
        bool, typer.Option("--arm-on-start", help="Arm at boot, and after an orderly restart while armed.")
    ] = False,
    allow_unstable: Annotated[
        bool, typer.Option("--allow-unstable", help="Deploy to a port although the verdict is not stable.")
    ] = False,
    scope: Annotated[
        bool, typer.Option("--scope", help="Add the wheels that `pdeloop scope` needs.")
    ] = False,
    priority: _shared.Priority = 80,
    cpu: _shared.Cpu = None,
    spin_us: _shared.SpinUs = None,
    as_json: _shared.Json = False,
) -> None:
    """Write a bundle for a lab PC that has no network and no compiler."""
    from hil.deployment.bundle import write_bundle

    result = write_bundle(
        target,
        output,
        name=name,
        rate=rate,
        port=port,
        usb=usb,
        baud=baud,
        clock=clock,
        user=user,
        group=group,
        log_quota=log_quota,
        arm_on_start=arm_on_start,
        allow_unstable=allow_unstable,
        scope=scope,
        priority=priority,
        cpu=cpu,
        spin_us=spin_us,
    )
    _shared.finish(result, _describe(result), as_json)


def _describe(result: dict[str, Any]) -> str:
    needs, compensator = result["needs"], result["compensator"]
    libc = ", glibc {}.{} or later".format(*needs["glibc"]) if needs["glibc"] else ""
    arming = "arms itself at boot" if result["options"]["arm_on_start"] else "waits to be armed"
    lines = [
        f"{result['bundle']}: release {result['release']}, "
        f"{len(result['wheels'])} wheels, {result['bytes'] / 1e6:.0f} MB",
        f"  compensator  {compensator['name']}, {compensator['rate_hz']:g} Hz, "
        f"{compensator['verdict'] or 'no verdict'}",
        f"  service      pdeloop-{result['name']}, which {arming}",
        f"  needs        Linux on {needs['architecture']}, systemd, Python {needs['python']}{libc}",
        *result["notes"],
        "Copy the folder to the lab PC, and in it run: sudo sh install",
    ]
    return "\n".join(lines)
