"""The faults of the emulator's port and timer, met by a real host."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest

import pdeloop
from firmware_bridge.errors import LinkError
from firmware_bridge.wire import survey
from firmware_bridge.wire.link import Link, make_terms
from hil.emulator.serving.process import EmulatorProcess
from hil.running import text
from pdeloop.scenarios import Batching, Bootloader, ClockError, DeadTime, Replug, SecondReader
from runtime.compensator import Compensator
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.errors import InputError
from tests.support.scripted_rig import until

pytestmark = pytest.mark.realtime
TERMS = make_terms(1, 1, 1000, 50, "board", 10)


def loop(latency_ticks=50):
    """An integrator under a gain of 10 /s, whose delay margin is pi / 20 s, less the latency."""
    plant = DiscretePlant([[1.0]], [[0.001]], [[1.0]], x0=[1.0])
    keys = {"rate_hz": 1000, "latency_ticks": latency_ticks, "limits": {"watchdog_s": 10}}
    gain = Compensator.from_arrays([], [], [], [[-10.0]], plant_model=plant, **keys)
    return gain.copy(verdict={"verdict": "stable"})


def run(faults, compensator=None, **options):
    options = {"clock": "board", "duration": 0.2, "thread": True, **options}
    return pdeloop.run(compensator or loop(), scenario=faults, **options)


def test_batches_refuse_a_latency_of_one_and_the_advised_one_runs():
    with pytest.raises(LinkError, match="allows 1 ms") as caught:
        run([Batching(seconds=0.001)], loop(1))
    advised = int(re.search(r"set latency_ticks = (\d+)", str(caught.value))[1])
    assert advised >= 2
    # One tick more leaves room for a busy PC in the second measurement.
    assert run([Batching(seconds=0.001)], loop(advised + 1)).summary["ok"]


@pytest.mark.parametrize(("direction", "batches"), [("to_host", 1), ("to_plant", 1), ("both", 2)])
def test_the_worst_phase_waits_for_a_whole_batch_each_way(direction, batches):
    faults = [Batching(seconds=0.016, direction=direction)]
    with EmulatorProcess(loop(), scenario=faults, thread=True) as emulator, Link(emulator.port) as link:
        link.handshake(TERMS)
        trip = survey.measure_round_trip(link)
    assert 0.016 * batches < trip.worst_s < 0.016 * (batches + 0.75)
    assert trip.worst_s - trip.best_s > 0.012


def test_a_clock_error_is_reported_and_the_survey_leaves_no_trace_in_the_plant():
    result = run([ClockError(factor=0.995)], duration=2)
    assert result.summary["clock_drift"] == pytest.approx(-0.005, abs=5e-4)
    assert re.search(r"board clock +99[45].* a drift of -0\.[45]", text.describe(result.summary))
    assert result.emulator.tick[0] == 0 and np.all(np.diff(result.emulator.tick) == 1)
    assert result.emulator.norm[0] == 1


def test_a_file_without_margins_is_judged_with_the_declared_delay():
    assert run([DeadTime(seconds=0.1, declared=True)]).summary["measured"]["converter_delay_s"] == 0.1
    with pytest.raises(InputError, match="add 110 ms, and the loop is not stable with that"):
        run([DeadTime(seconds=0.11, declared=True)])


@pytest.mark.parametrize("restarts", [False, True])
def test_a_bootloader_swallows_the_handshake_until_it_ends(restarts):
    faults = [Bootloader(seconds=0.7, restarts=restarts)]
    with EmulatorProcess(loop(), scenario=faults, thread=True) as emulator, Link(emulator.port) as link:
        with pytest.raises(LinkError, match="nothing came"):
            link.handshake(TERMS, timeout_s=0.05)
        assert link.handshake(TERMS).terms == TERMS


def test_a_second_reader_is_named_before_arming():
    with pytest.raises(LinkError, match=r"another program has the port \('.*', process \d+\)"):
        run([SecondReader()])


def test_a_second_reader_that_comes_later_is_locked_out_or_named():
    summary = run([SecondReader(start=0.05)], duration=1).summary
    if os.geteuid():
        assert summary["ok"] and summary["second_reader"] is None
    else:  # no lock stops root
        assert summary["lost"] and "another program has the port" in text.describe(summary)


def test_a_replug_ends_the_run_and_comes_back_under_another_name(tmp_path):
    loop().save(tmp_path / "loop.npz")
    (tmp_path / "faults.toml").write_text(
        '[[scenario.faults]]\nkind = "replug"\nstart = 0.1\nseconds = 0.2\n'
    )
    by_id = tmp_path / "by-id"
    options = ["--link", by_id, "--scenario", "faults.toml", "--priority", "0"]
    command = [sys.executable, "-m", "hil", "emulate", "loop.npz", *options]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as emulator:
        try:
            assert "serving" in emulator.stderr.readline()
            first = by_id.resolve()
            summary = pdeloop.run(loop(), port=first, clock="board").summary
            assert summary["stop_reason"] == "link_lost" and "another name" in summary["message"]
            until(lambda: by_id.exists() and by_id.resolve() != first)
            assert pdeloop.run(loop(), port=by_id, clock="board", duration=0.01).summary["ticks"] == 10
        finally:
            emulator.terminate()


def test_a_fault_that_would_change_nothing_is_refused():
    with pytest.raises(InputError, match="--clock board"):
        run([ClockError(factor=0.99)], clock="host")
    with pytest.raises(InputError, match="real time alone"):
        run([Batching(seconds=0.001)], clock="lockstep")
    with pytest.raises(InputError, match="real time alone"):
        pdeloop.simulate(None, loop(), duration=1, scenario=[Bootloader(seconds=1)])
    with pytest.raises(InputError, match="needs the emulator"):
        run([Replug()], port="/nonexistent")
    with pytest.raises(InputError, match="leave out start and end"):
        Batching(seconds=0.001, start=1)
