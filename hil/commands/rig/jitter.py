"""`pdeloop jitter`."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hil.commands._shared import Cpu, Json, Plot, Priority, SpinUs, finish
from runtime.errors import InputError

if TYPE_CHECKING:
    from hil.host.jitter import Timing


class Percentile(StrEnum):
    p50 = "p50"
    p99 = "p99"
    p999 = "p999"
    max = "max"


def command(
    target: Annotated[
        str | None, typer.Argument(metavar="[TARGET]", help="A compensator to step each tick.")
    ] = None,
    rate: Annotated[float | None, typer.Option(help="Ticks a second. Default: TARGET's, or 1000.")] = None,
    duration: Annotated[float, typer.Option(help="Seconds to measure.")] = 5.0,
    port: Annotated[
        str | None, typer.Option(help="Time round trips on this port. It is never armed.")
    ] = None,
    baud: Annotated[int, typer.Option(help="The port's baud rate.")] = 1_000_000,
    load: Annotated[bool, typer.Option("--load", help="Keep every CPU busy meanwhile.")] = False,
    budget_us: Annotated[
        float | None, typer.Option(help="Fail if the times add up to more than this many microseconds.")
    ] = None,
    percentile: Annotated[Percentile, typer.Option(help="What the budget applies to.")] = Percentile.p99,
    plot: Plot = None,
    priority: Priority = 80,
    cpu: Cpu = None,
    spin_us: SpinUs = None,
    as_json: Json = False,
) -> None:
    """Measure how punctual this PC is."""
    from contextlib import nullcontext

    from firmware_bridge.wire.link import Link
    from hil.host import jitter
    from hil.targets import Target
    from runtime.realtime.scheduling import Realtime

    if budget_us is not None and not budget_us > 0:
        raise InputError(f"--budget-us: is {budget_us:g}; give a positive time")
    jitter.check(1000 if rate is None else rate, duration)
    wanted = Realtime(priority, cpu, spin_us)
    compensator = Target(target, rate).compensator if target else None
    rate_hz = compensator.rate_hz if compensator else rate or 1000.0

    with jitter.load() if load else nullcontext():
        if port:
            with Link(port, baud) as link:
                timing = jitter.time_port(link, rate_hz, duration, wanted, compensator)
        else:
            timing = jitter.time_alone(rate_hz, duration, wanted, compensator)

    result: dict[str, Any] = {"ok": True, "rate_hz": rate_hz, "ticks": timing.ticks, "missed": timing.missed}
    result |= {name: histogram.summary() for name, histogram in timing.histograms.items()}
    result |= {"complete": timing.complete, "load": load, "realtime": timing.grants}
    heading = f"{timing.ticks} ticks at {rate_hz:g} Hz{' under load' * load}, {timing.missed} missed"
    cut_short = "" if timing.complete else f"; cut short at {timing.ticks / rate_hz:.3g} of {duration:g} s"
    lines = [heading + cut_short, *_table(timing)]
    if trip := timing.link:
        result |= {"worst_phase_us": trip.worst_s * 1e6, "latency_ticks": trip.latency_ticks(rate_hz)}
        lines.append(
            f"at the link's worst phase the round trip is {trip.worst_s * 1e6:.0f} us, "
            f"which needs latency_ticks = {result['latency_ticks']}"
        )
    if budget_us is not None:
        total_us = timing.total_us(percentile)
        # A tick that was missed has no time on record, and must not flatter the percentile.
        spare = {"p50": 0.5, "p99": 0.01, "p999": 0.001, "max": 0}[percentile] * timing.ticks
        result["ok"] = total_us <= budget_us and timing.missed <= spare and timing.complete
        result["budget"] = {"percentile": str(percentile), "budget_us": budget_us, "measured_us": total_us}
        lines.append(
            f"{'pass' if result['ok'] else 'FAIL'}: {percentile} is {total_us:.4g} us, and the budget "
            f"{budget_us:g} us; {timing.missed} ticks missed, and {int(spare)} allowed{cut_short}"
        )
    if plot:
        from hil.output.timing_plot import draw_timing

        draw_timing(plot, timing.histograms, rate_hz, heading)
        result["plot"] = plot
    finish(result, "\n".join(lines), as_json, result["ok"])


def _table(timing: "Timing") -> list[str]:
    from runtime.realtime.scheduling import describe

    rows = [f"{'us':12}" + "".join(f"{name:>10}" for name in Percentile)]
    for name, histogram in timing.histograms.items():
        title = name.removesuffix("_us").replace("_", " ")
        rows.append(f"{title:12}" + "".join(f"{value:10.2f}" for value in histogram.summary().values()))
    return [*rows, describe(timing.grants)]
