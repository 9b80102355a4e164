"""`pdeloop run` as a user meets it."""

import json
import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest

from firmware_bridge.wire.messages import Kind, Type
from hil.running import runs
from hil.running import text as run_text
from hil.running.plots import _envelopes
from hil.targets import Target
from runtime.errors import InputError
from runtime.log.reader import LogFile, read_log
from tests.support.scripted_rig import ScriptedRig, rigged, run_on, until
from tests.support.small_loop import small_compensator

LOCKSTEP = ("--clock", "lockstep", "--duration", "0.2")


@pytest.fixture
def small(tmp_path):
    small_compensator(limits={"watchdog_s": 5}).save(tmp_path / "small.npz")
    return tmp_path / "small.npz"


def test_a_plant_file_runs_at_another_rate(cli):
    summary = json.loads(cli("run", "paper", *LOCKSTEP, "--rate", 2000, "--json").stdout)
    assert (summary["ticks"], summary["missed"], summary["stop_reason"]) == (400, 0, "done")
    assert summary["plant_norm"]["peak"] >= summary["plant_norm"]["final"] > 0


@pytest.mark.realtime
def test_a_real_clock_gives_times_and_plots(cli, small, tmp_path):
    done = cli("run", small, "--duration", 0.2, "--plots", "out")
    assert done.returncode == 0 and not done.stderr
    assert all(words in done.stdout for words in ("200 at 1000 Hz", "wake-up", "round trip", "(emulated)"))
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["signals.png", "timing.png"]


@pytest.mark.realtime
def test_without_privileges_it_runs_and_says_what_was_refused(small):
    def drop_limits():
        resource.setrlimit(resource.RLIMIT_RTPRIO, (0, 0))
        resource.setrlimit(resource.RLIMIT_MEMLOCK, (65536, 65536))

    plain = ["setpriv", "--bounding-set=-sys_nice,-ipc_lock"] if os.geteuid() == 0 else []
    command = [*plain, sys.executable, "-m", "hil", "run", small, "--duration", "0.1", "--json"]
    summary = json.loads(subprocess.run(command, stdout=subprocess.PIPE, preexec_fn=drop_limits).stdout)
    granted = {name: grant["granted"] for name, grant in summary["realtime"].items()}
    assert summary["ok"] and granted["timer_slack"] and not granted["fifo"] and not granted["locked_memory"]
    assert set(summary["wakeup_us"]) == set(summary["round_trip_us"]) == {"p50", "p99", "p999", "max"}


@pytest.mark.parametrize("name", ["paper", "coupled4"])
def test_a_compensator_file_runs_without_scipy_or_matplotlib(cli, tmp_path, name):
    Target(name).with_loop(states=40).compensator.save(tmp_path / "c.npz")
    done = cli("run", "c.npz", *LOCKSTEP, "--log", "log", env={**os.environ, "PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "numpy" in imported and not imported & {"scipy", "matplotlib"}


def test_a_trip_exits_with_1_and_a_refusal_to_arm_with_2(cli, small):
    rig = ScriptedRig(Kind.RIG, y_at={7: np.nan})
    try:
        refused = cli("run", small, "--port", rig.port, *LOCKSTEP)
        assert refused.returncode == 2 and "--allow-unstable" in refused.stderr
        assert not any(message.type == Type.ARM for message in rig.heard)
        tripped = cli("run", small, "--port", rig.port, *LOCKSTEP, "--allow-unstable")
    finally:
        rig.close()
    assert tripped.returncode == 1 and "y_not_finite: y1 was NaN" in tripped.stdout


def test_faults_are_injected_on_the_hosts_side_of_a_port(small, tmp_path):
    faults = [{"kind": "bias", "value": 3, "start": 0.01, "end": 0.02}, {"kind": "dropout", "start": 0.045}]
    rig = ScriptedRig(y_at=dict.fromkeys(range(50), 1.0))
    try:
        runs.run(small, port=rig.port, clock="lockstep", duration=0.05, log=tmp_path / "log", scenario=faults)
    finally:
        rig.close()
    expected = [1] * 10 + [4] * 10 + [1] * 25 + [np.nan] * 5
    assert np.array_equal(read_log(tmp_path / "log").y[:, 0], expected, equal_nan=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"clock": "wall"}, "choose lockstep, host or board"),
        ({"duration": 0}, "duration: is 0"),
        ({"duration": np.nan}, "duration: is nan"),
        ({"rate": 50}, "was made for 1000 Hz"),
        ({"log_quota": 1e6}, "without a log"),
        ({"log": "log", "log_quota": 10}, "too small"),
        ({"log": "small.npz"}, "is not a log"),
        ({"plots": "small.npz"}, "name a folder"),
        ({"limits": {"u_min": 1}}, "small: loop.u_safe"),
        ({"port": "x", "parameters": {"c": 1}}, "emulated plant only"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(small, monkeypatch, options, words):
    monkeypatch.chdir(small.parent)
    before = small.read_bytes()
    with pytest.raises(InputError, match=words):
        runs.run(small, **{"clock": "lockstep", "thread": True, **options})
    assert list(small.parent.iterdir()) == [small] and small.read_bytes() == before


def test_a_missing_port_is_one_sentence(cli, small, tmp_path):
    done = cli("run", small, "--port", tmp_path / "ttyNONE")
    assert done.returncode == 1 and "no such port" in done.stderr and "Traceback" not in done.stderr


def test_thinning_for_the_plot_keeps_a_spike(tmp_path, monkeypatch):
    monkeypatch.setattr("hil.running.plots.STRETCHES", 10)
    run_on(ScriptedRig(y_at={123: 40.0}, lose_samples={77}), duration=0.3, log=tmp_path / "log")
    thinned = _envelopes(LogFile(tmp_path / "log"))
    assert len(thinned["y"]) <= 10 * 3 * 2  # each stretch keeps both extremes of y, u and missed
    assert np.nanmax(thinned["y"]) == 40 and thinned["missed"].sum() == 1


def test_the_live_line_shows_the_state_and_its_reason():
    with rigged(rig=ScriptedRig(y_at={3: np.inf}), stay=True) as loop, loop:
        until(lambda: loop.status()["ticks"] > 5)
        head, reason, y, _, demand, ticks = run_text.live_lines(loop).plain.splitlines()
    assert head.startswith(" SAFE ") and "y_not_finite: y1 was NaN" in reason
    assert "y1 = +" in y and "demand      u1 = -" in demand and ticks.endswith(" 0 missed")


def test_plots_that_fail_do_not_cost_the_summary(small, tmp_path):
    summary = runs.run(
        small, clock="lockstep", duration=0.01, thread=True, log=os.devnull, plots=tmp_path
    ).summary
    assert (summary["stop_reason"], summary["ok"]) == ("done", False)
    assert "failed: " in run_text.describe(summary)


def test_the_parsers_refusal_is_json_too(cli):
    done = cli("run", "paper", "--duration", "abc", "--json")
    assert done.returncode == 2 and "--duration" in json.loads(done.stdout)["error"]


def test_a_closed_terminal_does_not_change_the_exit_status():
    master, terminal = os.openpty()
    os.close(master)
    code = "from hil.commands._shared import finish; finish({}, 'done', False)"
    assert subprocess.run([sys.executable, "-c", code], stdout=terminal).returncode == 0
    os.close(terminal)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_does_not_swallow_signals():
    with rigged() as loop, loop:
        if not (child := os.fork()):
            os.kill(os.getpid(), signal.SIGTERM)
            os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGTERM
        assert loop.status()["running"]


def test_a_stop_on_request_does_not_hide_an_earlier_trip():
    with rigged(rig=ScriptedRig(y_at={3: np.inf}), stay=True) as loop, loop:
        until(lambda: loop.status()["ticks"] > 5)
    assert "1; the last at 0.003 s, y_not_finite" in run_text.describe(loop.close())


def test_a_linear_plant_files_own_scenario_acts_and_a_late_fault_is_pointed_out(tmp_path):
    (file := tmp_path / "lag.toml").write_text(
        "linear_plant = {A = [[-1]], B = [[1]], C = [[1]]}\ncontroller = {kp = 1}\n"
        "scenario.faults = [{kind = 'stuck', value = 7}, {kind = 'bias', value = 1, start = 50}]"
    )
    with runs.start(file, clock="lockstep", duration=0.01, thread=True) as running:
        running.loop.wait()
    assert (running.loop.recent()["y"] == 7).all()
    assert ["bias fault never acts" in note for note in running.notes] == [True]
