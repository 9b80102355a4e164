import math

import numpy as np
import pytest

import pdeloop
from hil.logs.csv_columns import Columns
from hil.logs.replaying import compare
from pdeloop import Excitation, InputError
from runtime.log.excitation import KINDS, Signal
from runtime.log.replay import replay
from tests.support.live_loop import pass_ticks
from tests.support.small_loop import small_compensator


def table(kind, high_hz=10, period_s=20, n_u=1):
    return Signal(Excitation(kind, 2, high_hz, period_s), 100, n_u).table


@pytest.mark.parametrize("kind", KINDS)
def test_a_signal_has_its_peak_and_its_band(kind):
    u = table(kind)[:, 0]
    power = np.abs(np.fft.rfft(u - u.mean())) ** 2
    assert np.abs(u).max() == pytest.approx(2, rel=1e-4)
    assert (
        power[np.fft.rfftfreq(len(u), 0.01) <= 10.5].sum() > (0.7 if kind == "prbs" else 0.98) * power.sum()
    )
    assert kind == "step" or abs(np.corrcoef(table(kind, n_u=2).T)[0, 1]) < 0.1


@pytest.mark.parametrize("bits", range(3, 17))
def test_a_prbs_has_the_greatest_length(bits):
    u = table("prbs", 44, 2**bits / 100)[:, 0] / 2
    assert len(u) == 2**bits - 1
    np.testing.assert_allclose(np.abs(np.fft.rfft(u)[1:]) ** 2, 2**bits)


def test_the_formulas_that_logs_rely_on_stay():
    sums = [float(table(kind)[:, 0] @ np.arange(len(table(kind))) ** 0.5) for kind in KINDS]
    assert sums == pytest.approx([53635.55546773, 669.24244874, -32.86920306, 716.19899509], rel=1e-9)


@pytest.mark.parametrize("open_loop", [False, True])
def test_it_passes_the_limits_is_logged_and_replays_to_the_bit(tmp_path, open_loop):
    compensator = small_compensator(limits={"u_max": 0.3, "u_safe": 0.1})
    options = {"excitation": Excitation("multisine", 0.5), "open_loop": open_loop}
    log = pdeloop.run(
        compensator, clock="lockstep", duration=1, log=tmp_path / "log", thread=True, **options
    ).log
    assert log.u.max() == 0.3 < log.demand.max() and log.limited.any()
    assert all(
        (part.u == part.log.u).all() and (part.demand == part.log.demand).all()
        for part in replay(log.file.path)
    )
    pdeloop.export_log(log.file.path, tmp_path / "log.csv")
    assert compare([tmp_path / "log.csv"], log.compensator, Columns(), 0, None).summary()["identical"]
    simulated = pdeloop.simulate(None, compensator, 1, **options)
    np.testing.assert_allclose(simulated.u[: len(log)], log.u, atol=1e-6)
    assert not open_loop or log.demand.mean() == pytest.approx(0.1)


def integrating(kp):
    lag = pdeloop.linear_plant(([[-5]], [[5]], [[1]], [[0]]), 200)
    return pdeloop.pid(200, kp=kp, ki=2, plant=lag)


def own_commands(compensator, y):
    """What it commands for `y`, knowing of no excitation and of no limit."""
    return compensator.copy().run(y)


@pytest.mark.parametrize("kp", [0, 0.1])
def test_anti_windup_does_not_integrate_it(tmp_path, kp):
    pid, excitation = integrating(kp), Excitation("step", 0.1, 10, 2)
    added = Signal(excitation, 200, 1).table
    options = {"clock": "lockstep", "duration": 2, "log": tmp_path / "log", "thread": True}
    log = pdeloop.run(pid, excitation=excitation, **options).log
    simulated = pdeloop.simulate(None, pid, 2, excitation=excitation)
    for y, u in ((log.y, log.u), (simulated.measured[:400], simulated.u[:400])):
        np.testing.assert_allclose(u, own_commands(pid, y) + added, rtol=0, atol=1e-15)
    pdeloop.export_log(log.file.path, tmp_path / "log.csv")
    assert compare([tmp_path / "log.csv"], pid, Columns(), 0, None).summary()["identical"]


def test_a_pid_that_is_swapped_in_has_not_integrated_it(tmp_path):
    pid, excitation = integrating(0.1), Excitation("step", 0.1, 10, 2)
    options = {"clock": "lockstep", "duration": math.inf, "log": tmp_path / "log", "thread": True}
    with pdeloop.start(pid, excitation=excitation, **options) as running:
        pass_ticks(running.loop, 500)
        running.loop.swap(pid)
        pass_ticks(running.loop, 20)
    log = running.finish().log
    added = Signal(excitation, 200, 1).at(log.tick)
    np.testing.assert_allclose(log.u, own_commands(pid, log.y) + added, rtol=0, atol=1e-15)
    assert all(np.array_equal(part.demand, part.log.demand) for part in replay(log.file.path))


def test_it_trips_the_loop_like_any_u():
    compensator = small_compensator(limits={"y_max": 5})
    result = pdeloop.run(compensator, clock="lockstep", thread=True, excitation=Excitation("step", 1e4))
    assert result.summary["stop_reason"] == "y_out_of_range"


def test_a_given_period_sets_the_duration():
    spec = pdeloop.Target("transmission_line").spec
    assert pdeloop.simulate(spec, excitation=Excitation("step", 1, period_s=0.01)).t[-1] == pytest.approx(
        0.01
    )


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        (("sine", 1), "choose step, chirp, multisine or prbs"),
        (("step", 0), "amplitude: is zero"),
        (("step", np.nan), "give a finite number"),
        (("step", [1, 2], 1, 10), "has 2 values"),
        (("chirp", 1, 60, 10), "at most half the rate"),
        (("chirp", 1, 10, 1e9), "period_s: is 1e.09"),
    ],
)
def test_a_bad_one_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        Signal(Excitation(*fields), 100, 1)
