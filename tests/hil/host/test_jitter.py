import json
import os
import re
import time
from pathlib import Path

import numpy as np
import pytest
import typer

from firmware_bridge.wire.messages import State
from hil.commands.rig.jitter import command
from hil.emulator.serving.process import EmulatorProcess
from hil.host import jitter
from hil.targets import Target
from runtime.compensator import Compensator
from runtime.realtime._jitter import Metronome
from runtime.realtime.scheduling import Realtime

pytestmark = pytest.mark.realtime


def test_jitter_gives_percentiles_a_plot_and_a_pass(cli, tmp_path):
    done = cli(
        "jitter", "--duration", 0.3, "--budget-us", 1e6, "--percentile", "p50", "--plot", "j.png", "--json"
    )
    result = json.loads(done.stdout)
    assert (done.returncode, result["ticks"], result["ok"]) == (0, 300, True)
    times = result["wakeup_us"]
    assert 0 <= times["p50"] <= times["p99"] <= times["p999"] <= times["max"]
    assert (tmp_path / "j.png").read_bytes().startswith(b"\x89PNG")


def test_a_compensator_is_timed_and_an_impossible_budget_fails(cli, tmp_path):
    Compensator.from_arrays([[0.5]], [[1]], [[1]], [[0]], rate_hz=500).save(tmp_path / "c.npz")
    done = cli("jitter", "c.npz", "--duration", 0.1, "--budget-us", 1e-6, "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["ticks"], result["ok"]) == (1, 50, False)
    assert result["compute_us"]["max"] > 0


def test_a_measurement_that_is_cut_short_meets_no_budget(monkeypatch, capsys):
    class Interrupted:
        def __init__(self, *given):
            self.real = Metronome(*given)

        def __getattr__(self, name):
            return getattr(self.real, name)

        def run_to(self, _):
            self.real.run_to(1)
            raise KeyboardInterrupt

    monkeypatch.setattr(jitter, "Metronome", Interrupted)
    with pytest.raises(typer.Exit):
        command(rate=10, duration=3600, budget_us=1e9, priority=0, spin_us=0)
    assert re.search("FAIL: .* cut short at .* of 3600 s", capsys.readouterr().out)


def test_a_port_is_timed_and_never_armed(cli):
    with EmulatorProcess(Target("paper", 200).compensator) as emulator:
        done = cli("jitter", "--port", emulator.port, "--rate", 200, "--duration", 0.5, "--json")
        record = emulator.finish()
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["round_trip_us"]["p50"] > 0
    assert len(record.applied) > 10
    assert not np.any(record.applied)
    assert not np.any(record.state == State.ARMED)


@pytest.mark.parametrize(
    "option", [("--rate", "0"), ("--rate", "nan"), ("--duration", "-1"), ("--plot", "j.txt")]
)
def test_bad_options_are_refused_by_name(cli, option):
    done = cli("jitter", *option)
    assert done.returncode == 2
    assert option[0] in done.stderr


def children():
    return set(Path(f"/proc/self/task/{os.getpid()}/children").read_text().split())


def test_the_load_ends_with_the_measurement():
    before = children()
    with jitter.load():
        assert len(children() - before) == len(os.sched_getaffinity(0))
    assert children() == before


def test_deadlines_are_absolute_so_a_stall_is_skipped_and_not_caught_up():
    metronome = Metronome(1000, -1)
    metronome.run_to(5)
    time.sleep(0.05)
    metronome.run_to(100)
    assert metronome.missed >= 45
    assert metronome.wakeup.count + metronome.missed == 100


def test_spinning_leaves_the_kernel_its_share_of_the_cpu():
    wall, cpu = time.monotonic(), time.thread_time()
    jitter.time_alone(2000, 0.5, Realtime(spin_us=1e6))
    assert time.thread_time() - cpu < 0.9 * (time.monotonic() - wall)
