"""The loop over a pseudo-terminal, in turns with a bare C echo and with a plain Python and pyserial loop.

All three use the same CPUs and priority. `--sustained` instead holds `paper` at 5 kHz for 60 s, and then
looks for the highest rate that holds.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import serial

from firmware_bridge.wire._wire import Decoder, encode
from firmware_bridge.wire.link import Link, make_terms
from firmware_bridge.wire.messages import Message, Type
from hil.emulator.serving.process import EmulatorProcess
from hil.running import runs
from hil.targets import Target
from runtime.compensator import Compensator
from runtime.realtime.scheduling import Realtime, allowed_cpus, realtime

LOOP_CPU, PLANT_CPU = allowed_cpus()[-1], allowed_cpus()[-2:][0]
MISSED_ALLOWED = 1e-3


@contextmanager
def built_echo() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "echo")
        source = Path(__file__).with_name("echo.c")
        subprocess.run(["cc", "-O2", "-Wall", "-Wextra", "-Werror", source, "-o", program], check=True)
        yield program


def echo(program: Path, rate_hz: float, seconds: float) -> tuple[np.ndarray, float]:
    """Round trips in µs, and the share of ticks that were not back within their tick."""
    ticks = round(rate_hz * seconds)
    output = subprocess.check_output([program, *map(str, (rate_hz, ticks, LOOP_CPU, PLANT_CPU))])
    numbers = np.frombuffer(output, np.int64)
    return numbers[1:] / 1e3, numbers[0] / ticks


def compiled(compensator: Compensator, seconds: float) -> tuple[np.ndarray, dict]:
    with runs.start(compensator, duration=seconds, emulator_realtime=Realtime(cpu=PLANT_CPU)) as running:
        running.loop.wait()
    low, high, counts = np.array(running.loop.histograms["round_trip_us"].buckets()).T
    return np.repeat((low + high) / 2, counts.astype(int)), running.finish().summary


def plain_python(compensator: Compensator, seconds: float) -> np.ndarray:
    """What one would write first: sleep, ask, read, step, answer. It has our emulator and our codec."""
    c, trips, decoder = compensator.copy(), [], Decoder()
    with EmulatorProcess(c, realtime=Realtime(cpu=PLANT_CPU)) as emulator, Link(emulator.port) as link:
        peer = link.handshake(make_terms(c.n_y, c.n_u, c.rate_hz, c.latency_ticks, "host", 0.5))
        with serial.Serial(emulator.port, timeout=1) as port, realtime(Realtime(cpu=LOOP_CPU)):
            link.send(Type.ARM, epoch=peer.epoch)
            start = time.perf_counter()
            for tick in range(round(seconds * c.rate_hz)):
                time.sleep(max(start + tick / c.rate_hz - time.perf_counter(), 0))
                asked = time.perf_counter()
                port.write(encode(Message(Type.TICK, link.session, tick)))
                samples = []
                while not samples:
                    samples = [
                        m for m in decoder.feed(port.read(port.in_waiting or 1)) if m.type == Type.SAMPLE
                    ]
                trips.append(time.perf_counter() - asked)
                u = c.step(samples[-1].values[: c.n_y])
                port.write(encode(Message(Type.COMMAND, link.session, tick + c.latency_ticks, tuple(u))))
    return 1e6 * np.array(trips)


def round_trips(program: Path, rounds: int, seconds: float) -> None:
    paper = Target("paper").compensator
    peers = {
        "Bare C echo": lambda: echo(program, paper.rate_hz, seconds)[0],
        "pdeloop": lambda: compiled(paper, seconds)[0],
        "Python and pyserial": lambda: plain_python(paper, seconds),
    }
    turns = [[measure() for measure in peers.values()] for _ in range(rounds)]
    figures = [np.percentile(np.concatenate(times), [50, 99]) for times in zip(*turns, strict=True)]
    print("| Round trip at 1 kHz | p50, µs | p99, µs | p50 over the echo's | Target |\n|---|---|---|---|---|")
    for name, (p50, p99) in zip(peers, figures, strict=True):
        ratio = p50 / figures[0][0]
        target = f"1.25: {'met' if ratio <= 1.25 else 'missed'}" if name == "pdeloop" else ""
        print(f"| {name} | {p50:.1f} | {p99:.1f} | {ratio:.2f} | {target} |")


def holds(program: Path, rate_hz: float, seconds: float) -> bool:
    """One unbroken run, with the echo for a quarter of its length before it and after it."""
    paper = Target("paper", rate_hz).compensator
    before = echo(program, rate_hz, seconds / 4)[1]
    summary = compiled(paper, seconds)[1]
    floor = (before + echo(program, rate_hz, seconds / 4)[1]) / 2
    missed, norm = summary["missed"] / summary["ticks"], summary["plant_norm"]
    held = summary["ok"] and missed - floor <= MISSED_ALLOWED and norm["final"] < 1e-2 * norm["peak"]
    cells = (
        f"{rate_hz:g} Hz | {seconds:g} s | {missed:.3%} | {floor:.3%} | {norm['final'] / norm['peak']:.0e}"
    )
    print(f"| {cells} | {'yes' if held else 'no'} ({summary['stop_reason']}) |", flush=True)
    return held


def sustained(program: Path, quick: bool) -> None:
    print("| Rate | Length | Missed | Missed by the echo | Final over peak norm | Holds |")
    print("|---|---|---|---|---|---|")
    held = [holds(program, 5000, 0.2 if quick else 60)]
    for rate_hz in () if quick else (6250, 8000, 10000, 12500, 16000, 20000, 25000, 32000):
        if any(held[-2:]):  # one stall of the machine can spoil one rate
            held.append(holds(program, rate_hz, 10))


def main() -> None:
    quick = "--quick" in sys.argv
    with built_echo() as program:
        if "--sustained" in sys.argv:
            sustained(program, quick)
        else:
            round_trips(program, *((1, 0.1) if quick else (5, 2.0)))


if __name__ == "__main__":
    main()
