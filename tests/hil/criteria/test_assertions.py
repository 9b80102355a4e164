"""The assertions, on runs whose answers are known in closed form."""

import dataclasses
import math
import time
from pathlib import Path

import numpy as np
import pytest

from hil import scenarios as s
from hil import testing
from hil.criteria import plots
from hil.criteria.checks import Jitter, Safe, Settles
from hil.criteria.trace import NeedsEmulator, Trace
from hil.running.bench import Bench
from runtime.compensator import Compensator
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.errors import InputError
from runtime.log.reader import read_log
from tests.support.scripted_rig import ScriptedRig, lag_controller, run_on

PLOT = plots.plot_finding


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    monkeypatch.setattr(plots, "plot_finding", lambda *_: None)


@pytest.fixture
def run(tmp_path):
    """y is 0.9 to the power of the tick, at 100 Hz, for one second."""
    plant = DiscretePlant([[1.0]], [[0.1]], [[1.0]], x0=[1.0])
    signals = {"y": [{"name": "level $", "unit": "m"}], "u": [{"name": "pump", "unit": ""}]}
    keys = {"rate_hz": 100, "latency_ticks": 0, "plant_model": plant, "signals": signals}
    compensator = Compensator.from_arrays([], [], [], [[-1.0]], limits={"y_max": 5}, **keys)
    return lambda *faults, **options: Bench().run(
        tmp_path / "run.pdlog", compensator, faults, **{"duration": 1, **options}
    )


def failure(assertion, *arguments, **keys):
    with pytest.raises(AssertionError) as caught:
        assertion(*arguments, **keys)
    return str(caught.value)


def test_settling_is_judged_to_the_tick(run):
    log = run()  # 0.9^21 = 0.109 and 0.9^22 = 0.098
    for signal in ("y", "level $", "true_y", "true_level $", "norm", "u"):
        testing.assert_settles(log, signal, within=0.1, after=0.22)
        assert "outside until 0.21 s" in failure(testing.assert_settles, log, signal, within=0.1, after=0.21)
    said = failure(testing.assert_settles, log, within=0.1, after=0.1)
    assert f"{0.9**10 - 0.1:.4g} m too far at 0.1 s, and outside on 12 ticks" in said
    assert "still outside at the end" in failure(testing.assert_settles, log, within=0.1, after=0.5, target=1)


def test_bounds_name_the_worst_tick(run):
    log = run(s.Bias(value=2, start=0.8, end=0.81))
    testing.assert_bounded(log, low=0, high=1, until=0.8)
    said = failure(testing.assert_bounded, log, high=1.5)
    assert "level $ reaches 2 m, above its bound of 1.5 m: 0.5002 m too far at 0.8 s" in said
    assert "pump reaches -2, below its bound of 0" in failure(testing.assert_bounded, log, "pump", low=0)


def test_missed_ticks_are_counted(run):
    log = run(s.Dropout(start=0.1, end=0.13), s.Dropout(start=0.5, end=0.52))
    testing.assert_missed(log, at_most=5, in_a_row=3)
    testing.assert_missed(log, after=0.52)
    testing.assert_bounded(log, high=1)  # the gaps are no fault of the signal's
    said = failure(testing.assert_missed, log, at_most=3)
    assert "5 ticks were missed, 2 more than the 3 allowed; the limit was passed at 0.5 s" in said
    assert "3 ticks were missed in a row" in failure(testing.assert_missed, log, at_most=9, in_a_row=2)


def test_the_safe_state_must_come_on_time_and_for_its_reason(run):
    assert "never tripped: it ended at 1 s (done)" in failure(testing.assert_safe, run())
    log = run(s.Bias(value=9, start=0.5))
    testing.assert_safe(log, after=0.5, by=0.5, reason=["watchdog", "y_out_of_range"])
    assert "0.1 s later than 0.4 s" in failure(testing.assert_safe, log, by=0.4)
    assert "0.2 s sooner than 0.7 s" in failure(testing.assert_safe, log, after=0.7)
    assert "and not with watchdog" in failure(testing.assert_safe, log, reason="watchdog")
    pulled = run(s.Disconnection(start=0.5, hang_up=True))
    testing.assert_safe(pulled, reason="link_lost")
    assert "never confirmed" in Safe().judge(Trace.of_log(pulled)).message  # as on a port


def test_jitter_is_a_quantile_of_enough_ticks(run):
    times = np.arange(1.0, 101)
    trace = dataclasses.replace(Trace.of_log(run()), times_us={"wakeup": times})
    assert Jitter(at_most_us=99).judge(trace).passed
    said = Jitter(at_most_us=40, quantile=0.5).judge(trace).message
    assert "is 50 us, 10 us over the limit of 40 us; the worst was 100 us at 0.99 s" in said
    assert "needs 1000 timed ticks" in Jitter(at_most_us=1e9, quantile=0.999).judge(trace).message
    times[:] = np.nan
    assert not Jitter(at_most_us=1e9, quantile=1).judge(trace).passed


@pytest.mark.realtime
def test_jitter_counts_the_samples_that_came_too_late_as_the_summary_does(tmp_path):
    rig = ScriptedRig(at={100: lambda _: time.sleep(0.3)})
    options = {"clock": "host", "duration": 1.5, "limits": {"watchdog_s": 20}, "check_speed": False}
    summary = run_on(rig, lag_controller(rate_hz=200, latency_ticks=20), log=tmp_path / "log", **options)
    log = read_log(tmp_path / "log")
    assert np.nanmax(log.round_trip_us) < summary["round_trip_us"]["max"]

    def judged(quantile, **window):
        return Jitter(at_most_us=1, quantile=quantile, of="round_trip", **window).judge(Trace.of_log(log))

    for quantile, key in ((0.5, "p50"), (0.99, "p99"), (1, "max")):
        assert judged(quantile).value == pytest.approx(summary["round_trip_us"][key], rel=0.016)
    assert "too late to use" in judged(1).message
    del log.summary["late_round_trips_us"]  # as release 0.1 wrote it
    assert judged(1).value == summary["round_trip_us"]["max"]


def test_nothing_passes_for_want_of_evidence(run):
    def every(log, words, **window):
        assert words in failure(testing.assert_bounded, log, high=1e9, **window)
        assert words in failure(testing.assert_settles, log, within=1e9, **{"after": 0, **window})
        assert words in failure(testing.assert_missed, log, at_most=999, **window)

    log = run()
    assert "lockstep run has no timing" in failure(testing.assert_jitter, log, at_most_us=1e9)
    for window in ({"after": 1}, {"until": 1.5}, {"after": 0.501, "until": 0.502}):
        every(log, "does not fill", **window)
    every(read_log(log.file.path, 0, 50), "only 50 of the 100 ticks")
    every(read_log(log.file.path, 0, 0), "only 0 of the 100 ticks")
    log.records["y"][70] = math.nan
    assert "level $ is nan at 0.7 s" in failure(testing.assert_bounded, log, high=1e9)
    log.file.path.write_bytes(log.file.path.read_bytes()[:-20])
    every(read_log(log.file.path), "cut short")

    assert "exactly zero" in failure(testing.assert_settles, run(s.Stuck(value=0)), within=1, after=0.5)
    blind = run(s.Dropout(start=0.5, end=0.58))
    assert "have no sample" in failure(testing.assert_bounded, blind, high=9, after=0.5, until=0.58)
    for stay in (False, True):
        tripped = run(s.Bias(value=9, start=0.5), stay=stay)
        every(tripped, "tripped at 0.5 s (y_out_of_range)")
        testing.assert_bounded(tripped, high=1, until=0.5)
        testing.assert_bounded(tripped, "u", low=-1, allow_trip=True)
    every(run(s.Bias(value=9, start=0.5)), "does not fill", after=0.7, allow_trip=True)
    every(tripped, "(y_out_of_range), before the window", after=0.7, allow_trip=True)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda log: testing.assert_bounded(log), "has no bound"),
        (lambda log: testing.assert_bounded(log, high=math.nan), "assert_bounded.high"),
        (lambda log: testing.assert_bounded(log, high=math.inf), "assert_bounded.high: .* leave high out"),
        (lambda log: testing.assert_bounded(log, high=[]), "high: has 0 values"),
        (lambda log: testing.assert_bounded(log, "pmp", high=1), "did you mean 'pump'"),
        (lambda log: testing.assert_settles(log, within=[1, 2], after=0), "within: has 2 values"),
        (lambda log: testing.assert_missed(log, after=2, until=1), "make until the later"),
        (lambda log: testing.assert_safe(log, reason="watchdg"), "did you mean 'watchdog'"),
        (lambda log: testing.assert_safe(log.y), "judges a log"),
    ],
)
def test_a_senseless_assertion_is_refused(run, call, words):
    with pytest.raises(InputError, match=words):
        call(run(duration=0.1))


def test_a_fault_that_never_starts_is_refused(run):
    assert run(s.Bias(value=1, start=0.99)).y[-1] > 1
    for start in (0.995, 1, 1500):
        with pytest.raises(InputError, match=r"faults\[2\].start: .* the bias fault never acts"):
            run(s.Noise(std=0), s.Bias(value=1, start=start))


def test_a_linear_plant_has_its_files_set_point_and_faults(tmp_path):
    (tmp_path / "lag.toml").write_text(
        "[parameters]\noffset = 0.5\n[linear_plant]\nA = -2\nB = 2\nC = 1\n[controller]\nkp = 5\nki = 10\n"
        "[loop]\nrate_hz = 100\n[reference]\nvalue = 3\n[[scenario.faults]]\nkind = 'bias'\nvalue = 'offset'"
    )
    log = Bench().run(tmp_path / "run.pdlog", tmp_path / "lag.toml", duration=5)
    testing.assert_settles(log, within=0.01, after=4)
    testing.assert_settles(log, "xi1", target=2.5, within=0.01, after=4)
    assert "within 0.1 of 3 " in failure(testing.assert_settles, log, "true_y", within=0.1, after=4)


def test_a_set_point_for_no_known_channel_is_not_taken_for_zero(run):
    trace = dataclasses.replace(Trace.of_log(run()), reference=np.ones((100, 2)))
    assert Settles(within=0.1, after=0.5, target=0).judge(trace).passed
    with pytest.raises(InputError, match="target: is needed"):
        Settles(within=0.1, after=0.5).judge(trace)


def test_a_misspelt_option_is_refused(run):
    with pytest.raises(InputError, match="did you mean 'duration'"):
        run(duraton=3)


def test_a_plain_log_lacks_what_the_emulator_knows(run):
    with pytest.raises(NeedsEmulator):
        testing.assert_bounded(read_log(run().file.path), "norm", high=2)


def test_a_failure_saves_a_plot(run, monkeypatch):
    monkeypatch.setattr(plots, "plot_finding", PLOT)
    log = run(s.Dropout(start=0.1, end=0.13))
    for said in (failure(testing.assert_missed, log), failure(testing.assert_bounded, log, high=1, after=7)):
        assert Path(said.splitlines()[1].removeprefix("plot: ")).read_bytes().startswith(b"\x89PNG")
