"""The paper's plant, stabilised over a pseudo-terminal against the emulator in a second process."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from hil.running import runs
from hil.targets import Target
from runtime.log.reader import read_log
from runtime.log.replay import feed, replay
from tests.support.scripted_rig import until


@pytest.fixture(scope="module")
def compensator():
    return Target("paper").compensator


@pytest.fixture(scope="module")
def result(compensator, tmp_path_factory):
    log = tmp_path_factory.mktemp("paper") / "run.pdlog"
    return runs.run(compensator, clock="lockstep", duration=8.001, log=log)


def test_the_state_decays(result):
    norm = result.emulator.norm / result.summary["plant_norm"]["peak"]
    print(f"state over its peak: {norm[3800]:.3g} at t = 3.8, {norm[8000]:.3g} at t = 8")
    assert result.summary["ok"] and result.summary["missed"] == 0
    assert norm[3800] < 0.02 and norm[8000] < 1e-4


def test_the_observer_converges(result):
    """The record's inputs give the true state, as its y and norm confirm. The log gives the estimate."""
    record, log = result.emulator, result.log
    observer, plant = log.compensator, log.compensator.plant_model
    x, errors = plant.x0, []
    for tick in range(2501):
        if tick % 10 == 0:
            assert np.allclose(
                plant.C @ x + plant.D @ record.delivered[tick], record.y[tick], rtol=0, atol=3e-11
            )
            assert np.linalg.norm(plant.norm @ x) == pytest.approx(record.norm[tick], abs=5e-11)
            z, w, xi = observer.estimate()
            assert np.array_equal(z, plant.z)
            profile = np.trapezoid(((plant.profile @ x - w) ** 2).sum(axis=1), z)
            errors.append(np.sqrt(profile + ((plant.xi @ x - xi) ** 2).sum()))
            feed(observer, log.records[tick : tick + 10])
        x = plant.A @ x + plant.B @ record.delivered[tick]
    print(f"observer error over its peak at t = 2.5: {errors[-1] / max(errors):.3g}")
    assert errors[-1] < 0.02 * max(errors)


def test_the_loop_gives_the_bits_of_run_and_repeats_them(result, compensator, tmp_path):
    assert np.array_equal(compensator.copy().run(result.log.y), result.log.u)
    again = runs.run(compensator, clock="lockstep", duration=1, log=tmp_path / "log", thread=True)
    assert again.log.records.tobytes() == result.log.records[:1000].tobytes()


def test_a_lossy_link_is_ridden_out_and_replays_to_the_bit(compensator, tmp_path):
    faults = [{"kind": "loss", "probability": 0.02}, {"kind": "corruption", "probability": 0.02}]
    result = runs.run(
        compensator, clock="lockstep", duration=6, log=tmp_path / "log", scenario=faults, thread=True
    )
    assert result.summary["lost"] > 100 and result.summary["held"] > 100
    assert result.summary["plant_norm"]["final"] < 0.01 * result.summary["plant_norm"]["peak"]
    assert all(np.array_equal(part.u, part.log.u) for part in replay(tmp_path / "log"))
    assert result.log.header["settings"]["scenario"]["faults"][0]["probability"] == 0.02


@pytest.mark.parametrize(
    "faults",
    [
        [{"kind": "dropout", "probability": 0.1}],
        [{"kind": "dropout", "start": 0.39 + 0.41 * k, "end": 0.41 + 0.41 * k} for k in range(19)],
    ],
    ids=["one sample in ten", "twenty in a row, over and over"],
)
def test_lost_samples_are_bridged(compensator, faults):
    """An observer that set its innovation to zero over each gap would diverge in both cases."""
    summary = runs.run(compensator, clock="lockstep", duration=8, scenario=faults, thread=True).summary
    print(summary["plant_norm"])
    assert summary["lost"] > 370 and summary["plant_norm"]["final"] < 1e-3 * summary["plant_norm"]["peak"]


@pytest.mark.realtime
def test_in_real_time_it_survives_stalls_of_20_ms(compensator, tmp_path):
    # A longer watchdog than the default, since the machine adds stalls of its own.
    compensator.copy(limits={"watchdog_s": 1}).save(tmp_path / "paper.npz")
    command = [sys.executable, "-m", "hil", "run", "paper.npz", "--duration", "6", "--log", "log"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL) as host:
        until((tmp_path / "log").exists)
        for _ in range(3):
            time.sleep(0.6)
            os.kill(host.pid, signal.SIGSTOP)
            time.sleep(0.02)
            os.kill(host.pid, signal.SIGCONT)
    summary = read_log(tmp_path / "log").summary
    print(summary["missed"], summary["plant_norm"])
    assert host.returncode == 0 and summary["skipped"] >= 18
    assert summary["plant_norm"]["final"] < 0.05 * summary["plant_norm"]["peak"]
    assert all(np.array_equal(part.u, part.log.u) for part in replay(tmp_path / "log"))
