"""Emulated USB batches and a slow timer: what is refused, and how the advised latency then runs."""

import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import pdeloop
from firmware_bridge.errors import LinkError
from hil.targets import Target
from offline_design.plantfile.spec import Spec
from pdeloop.scenarios import Batching, ClockError, Fault
from runtime.compensator import Compensator

WALKTHROUGH = Path(__file__).parents[1] / "docs/tutorial/walkthrough.md"


def walkthrough_plant() -> Spec:
    found = re.search(r'title="line.toml"\n(.*?)```', WALKTHROUGH.read_text(), re.DOTALL)
    assert found
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "line.toml")
        path.write_text(found[1])
        return Target(path).spec


def design(spec: Spec, rate_hz: float, latency_ticks: int) -> Compensator:
    return Target(spec.with_(loop={"rate_hz": rate_hz, "latency_ticks": latency_ticks})).compensator


def run(compensator: Compensator, faults: list[Fault], seconds: float) -> dict[str, Any]:
    return pdeloop.run(compensator, clock="board", scenario=faults, duration=seconds).summary


def missed(*summaries: dict[str, Any]) -> str:
    return f"{sum(one['missed'] for one in summaries) / sum(one['ticks'] for one in summaries):.2%}"


def batches(spec: Spec, rate_hz: float, too_short: int, batch_s: float, seconds: float) -> str:
    """The peer is a link without batches at latency 1, before and after: what it misses, the PC has lost."""
    fault, start = Batching(seconds=batch_s), f"| {batch_s * 1e3:g} ms | {rate_hz:g} Hz | {too_short}: "
    try:
        run(design(spec, rate_hz, too_short), [fault], 0.1)
    except LinkError as refusal:
        found = re.search(r"set latency_ticks = (\d+)", str(refusal))
        if not found:
            raise
    else:
        return f"{start}armed | | | | | missed |"
    advised, prompt = design(spec, rate_hz, int(found[1])), design(spec, rate_hz, 1)
    before = run(prompt, [], seconds / 4)
    try:
        summary = run(advised, [fault], seconds)
    except LinkError:
        return f"{start}refused | {found[1]} | refused too | | | missed |"
    floor = missed(before, run(prompt, [], seconds / 4))
    verdict = "met" if summary["ok"] and not summary["trips"] else "missed"
    ran = f"{summary['stop_reason']} after {summary['duration']:g} s"
    return f"{start}refused | {found[1]} | {ran} | {missed(summary)} | {floor} | {verdict} |"


def drift(spec: Spec, rounds: int, seconds: float) -> None:
    compensator = design(spec, 1000, 2)
    print("\n| Timer | Drift reported | Within 0.05 % | Median wake-up, µs |\n|---|---|---|---|")
    for factor in (1.0, 0.995) * rounds:
        summary = run(compensator, [ClockError(factor=factor)], seconds)
        reported = summary["clock_drift"]
        verdict = "met" if abs(reported - (factor - 1)) <= 5e-4 else "missed"
        print(f"| {factor - 1:+.1%} | {reported:+.4%} | {verdict} | {summary['wakeup_us']['p50']:.3g} |")


def main() -> None:
    long_s, rounds, short_s = (1.0, 1, 1.0) if "--quick" in sys.argv else (60.0, 3, 5.0)
    spec = walkthrough_plant()
    print(
        "| Batches | Rate | Latency too short | Advised | Run at that | Missed | Without batches | No trip |"
    )
    print("|---|---|---|---|---|---|---|---|")
    print(batches(spec, 1000, 1, 0.001, long_s), flush=True)
    print(batches(spec, 400, 2, 0.004096, long_s), flush=True)
    drift(spec, rounds, short_s)


if __name__ == "__main__":
    main()
