"""The closed loop in one process, its plots and its command."""

import functools
import json

import numpy as np
import pytest

from hil import scenarios as s
from hil.running.runs import run
from hil.scenarios import Disturbance, Loss
from hil.simulation.closed_loop import simulate
from hil.simulation.duration import default_duration, open_loop_duration
from hil.simulation.plots import draw
from hil.targets import Target
from offline_design.plantfile.reading import loads
from pdeloop import linear_plant, pid
from runtime.compensator import Compensator
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.kernels._stepper import Schedule
from runtime.errors import InputError

SMALL = """
name = "$\\\\frac{ <b>"
[signals]
w = ["up$ [$m]", "down [m]"]
[plant]
Lambda = [4, -3]
A = [[0, 2], [1, 0]]
Q0 = 0.3
Q1 = 0.2
F = 0.5
B = 1
C2 = 2
[design]
controller_poles = [-2]
observer_poles = [-3]
[loop]
rate_hz = 200
states = 25
[emulator]
xi0 = [1]
"""


@functools.cache
def paper():
    return Target("paper")


@functools.cache
def small():
    return Target(loads(SMALL))


def integrator(gain=-50.0, **keys):
    """A proportional controller around x' = u, from x = 1."""
    plant = DiscretePlant([[1.0]], [[1e-3]], [[1.0]], x0=[1.0])
    return Compensator.from_arrays([], [], [], [[gain]], rate_hz=1000, plant_model=plant, **keys)


def test_the_papers_plant_diverges_in_open_loop():
    for model in ("matched", "independent"):
        result = simulate(paper().spec.with_(emulator={"model": model}), None, 10, ceiling=1e4, snapshots=0)
        assert result.diverged
        assert result.norm[-2] <= 1e4 * result.norm[0] < result.final
        assert result.t[-1] < 4


def test_a_large_drive_from_a_tiny_start_is_no_divergence():
    plant = DiscretePlant([[1.0]], [[1e-3]], [[1.0]], x0=[1e-9])
    for gain, diverges in ((-50.0, False), (500.0, True)):
        loop = integrator(gain).copy(plant_model=plant)
        assert simulate(None, loop, 0.2, scenario=[Disturbance(value=1e6)]).diverged == diverges
    spec = small().spec.with_(emulator={"xi0": [1e-9]}, reference={"value": 2e6})
    result = simulate(spec, Target(spec).compensator, 5, snapshots=0)
    assert result.y[-1] == pytest.approx(2e6, rel=0.01)


def test_the_papers_closed_loop_has_the_papers_figures():
    result = simulate(paper().spec, paper().compensator, 10)
    shots = result.snapshots
    assert shots.error_norm[shots.t >= 2.5].max() < 0.02 * shots.error_norm.max()
    assert result.norm[3800:].max() < 0.02 * result.peak
    assert result.norm[8000:].max() < 1e-4 * result.peak
    assert np.polyfit(result.t[7000:], np.log(result.norm[7000:]), 1)[0] == pytest.approx(-2, rel=0.05)
    assert shots.w_error[0, :, 0] == pytest.approx(shots.z, abs=1e-13)


def test_the_papers_compensator_fails_against_the_pde():
    spec = paper().spec.with_(emulator={"model": "independent"})
    assert simulate(spec, paper().compensator, 10, ceiling=1e3, snapshots=0).diverged


def test_the_observer_error_falls_with_the_plant():
    result = simulate(None, small().compensator, 4)
    assert result.final < 1e-2 * result.peak
    assert result.snapshots.error_norm[[0, -1]] == pytest.approx([1, 0], abs=1e-3)
    assert result.u == pytest.approx(small().compensator.copy().run(result.y), abs=1e-13)


@pytest.mark.parametrize("latency", [0, 1, 4])
def test_the_loop_agrees_with_its_numpy_twin(latency):
    limits = {"u_min": -20, "u_rate_max": 4000, "u_safe": 1}
    result = simulate(None, integrator(latency_ticks=latency, limits=limits), 0.2)
    x, commands = 1.0, [1.0] * (latency + 1)
    for y, u in zip(result.y[:, 0], result.u[:, 0], strict=True):
        commands.append(max(np.clip(-50 * x, commands[-1] - 4, commands[-1] + 4), -20))
        assert (y, u) == pytest.approx((x, commands[-1]), abs=1e-13)
        x += 1e-3 * commands[-1 - latency]
    assert 30 < result.counts["limited"] < 50


@pytest.mark.parametrize("faults", [[], [Loss(probability=0.3)]])
def test_limits_act_as_in_a_run(faults):
    compensator = small().compensator.copy(limits={"u_min": -0.8, "u_rate_max": 20})
    simulated = simulate(None, compensator, 2, scenario=faults)
    ran = run(compensator, clock="lockstep", duration=2.005, scenario=faults, thread=True)
    assert simulated.counts["limited"] > 10
    assert ran.emulator.applied == pytest.approx(simulated.delivered, abs=5e-7)
    assert ran.emulator.norm == pytest.approx(simulated.norm, abs=1e-5)


def test_the_reference_follows_its_schedule():
    spec = small().spec.with_(reference={"schedule": [[0, 0], [1, 0], [1, 0.5]]})
    result = simulate(spec, Target(spec).compensator, 6, snapshots=0)
    assert result.r[[199, 201], 0].tolist() == [0, 0.5]
    assert result.y[-1] == pytest.approx(0.5, abs=5e-3)


@pytest.mark.parametrize(("error", "margin"), [("delay", np.pi / 100 - 1.5e-3), ("gain", 20)])
def test_an_error_destabilises_where_theory_says(error, margin):
    for factor in (0.9, 1.1):
        result = simulate(None, integrator(), 20, ceiling=100, **{error: factor * margin})
        assert result.diverged == (factor > 1)


def test_leaving_the_range_of_y_is_noted():
    result = simulate(None, integrator(0.0, limits={"y_max": 1.0505}), 0.1, scenario=[Disturbance(value=1)])
    assert result.y_outside_at == pytest.approx(0.051, abs=1e-13)


@pytest.mark.parametrize("latency", [0, 1, 3])
@pytest.mark.parametrize(
    ("fault", "limits", "reason"),
    [
        (s.Loss(probability=0.3), {}, "done"),
        (s.Loss(probability=0.2), {"max_missed": 30}, "too_many_missed"),
        (s.Dropout(start=0.05), {"max_consecutive_missed": 4}, "missed_in_a_row"),
        (s.Loss(direction="to_plant", start=0.05), {}, "watchdog"),
        (s.Disconnection(start=0.05), {}, "missed_in_a_row"),
        (s.Disconnection(start=0.05, end=0.09), {"max_consecutive_missed": 99}, "watchdog"),
        (s.Disconnection(start=0.15), {"max_consecutive_missed": 99}, "watchdog"),
        (s.Delay(seconds=0.006, start=0.05), {"max_missed": 10}, "too_many_missed"),
        (s.Disconnection(start=0.05, hang_up=True), {}, "link_lost"),
        (s.Bias(value=5, start=0.05), {"y_max": 2}, "y_out_of_range"),
        (s.Bias(value=1e39, start=0.05), {}, "y_not_finite"),
        (s.Bias(value=1e38, start=0.05), {}, "u_not_finite"),
    ],
)
def test_a_simulation_trips_where_a_run_does(fault, limits, reason, latency, tmp_path):
    compensator = integrator(latency_ticks=latency, limits={"watchdog_s": 0.02, **limits})
    simulated = simulate(None, compensator, 0.2, scenario=fault, snapshots=0, trips=True)
    options = {"clock": "lockstep", "thread": True, "log": tmp_path / "log"}
    ran = run(compensator, duration=0.201, scenario=fault, **options)
    log = ran.log
    safe = next(event for event in log.events if event["kind"] == "safe") | {
        "reason": ran.summary["stop_reason"]
    }
    assert (simulated.trip or (0.201, "done")) == (safe["t"], safe["reason"]) == (safe["t"], reason)
    assert simulated.t[-1] == min(safe["t"], 0.2)
    assert (simulated.missed[:-1] == log.missed[: len(simulated.t) - 1]).all()
    assert simulated.norm[:-1] == pytest.approx(ran.emulator.norm[: len(simulated.t) - 1], abs=3e-7)


def test_growth_is_told_from_the_answer_to_a_change():
    assert simulate(None, integrator(2.0), 1).growth.factor == pytest.approx(np.exp(1.5), rel=0.02)
    assert simulate(None, integrator(0.0), 9, scenario=[Disturbance(value=1)]).growth  # a steady climb
    assert simulate(None, integrator(), 3, delay=0.031).growth  # a swelling oscillation
    for faults in ([Disturbance(value=900, start=0.9)], [s.Noise(std=1)], [Disturbance(value=900)], []):
        assert simulate(None, integrator(), 1, scenario=faults).growth is None
    ramp = small().spec.with_(reference={"schedule": [[20, 99]], "interpolation": "linear"})
    assert simulate(ramp, Target(ramp).compensator, 6, snapshots=0).growth is None
    assert simulate(paper().spec, paper().compensator, 1, snapshots=0).growth is None  # its first transient


def test_a_long_simulation_is_thinned():
    result = simulate(None, integrator(), 2500, snapshots=0)
    assert (len(result.t), result.t[1], result.t[-1]) == (833_335, 0.003, 2500)


def test_the_default_duration_follows_the_plant():
    assert [default_duration(Target(name).spec) for name in ("paper", "canal")] == [10, 5000]
    spec = Target("top_drive").spec
    tuned = pid(200, kp=1).copy(notes={"tuning": {}}, schedule=Schedule([30], [[1]]))
    tuned.verdict = {"decay_rate": 0.1}
    assert (default_duration(spec), default_duration(spec, tuned)) == (5, 100)
    assert open_loop_duration(spec) == 20  # it grows at 0.18 /s


@pytest.mark.parametrize(
    ("ode", "seconds"), [("-x/40", 200), ("-x/4e4", 5000), ("x/30", 100), ("0", 5), ("-100*x", 5)]
)
def test_an_open_loop_needs_as_long_as_its_slowest_mode(ode, seconds):
    spec = loads(f"""
        signals = {{ w = ["v"], xi = ["x"], u = ["u"] }}
        loop.rate_hz = 100
        plant = {{ Lambda = [-1], boundary = ["v(0) = u"], ode = ["x' = v(1) + {ode}"], sensor = ["x"] }}
        """)
    assert (default_duration(spec), max(open_loop_duration(spec), 5)) == (5, seconds)


def test_so_does_that_of_a_linear_plant():
    lag = pid(10, kp=1, plant=linear_plant(([[-1 / 40]], [[1]], [[1]], [[0]]), 10, x0=[1]))
    assert (simulate(None, lag, open_loop=True).t[-1], open_loop_duration(None, lag)) == (10, 200)


def test_the_command_says_how_long_an_open_loop_needs(cli):
    done = cli("simulate", "heavy_rope", "--open-loop", "--no-plots")
    assert "20 s in open loop" in done.stdout and "give --duration 200 to see it" in done.stderr


@pytest.mark.parametrize("duration", [0, -1, np.nan, np.inf])
def test_a_bad_duration_is_refused(duration):
    with pytest.raises(InputError, match="duration"):
        simulate(None, integrator(), duration)


def test_a_compensator_for_another_plant_is_refused():
    with pytest.raises(InputError, match="design it for this plant"):
        simulate(paper().spec, integrator())


def test_plots_with_nothing_to_show_are_left_out(tmp_path):
    assert [path.name for path in draw(simulate(None, integrator(3e3), 1), tmp_path)] == [
        "norm.png",
        "signals.png",
    ]


def test_the_command_draws_the_figures(cli, tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    done = cli("simulate", "small.toml", "--json")
    summary = json.loads(done.stdout)
    assert (done.returncode, done.stderr, summary["model"]) == (0, "", "independent")
    assert summary["plant_norm"]["final"] < 1e-2
    names = ["state", "observer_error", "xi", "xi_error", "norm", "signals"]
    assert summary["plots"] == [f"small-simulation/{name}.png" for name in names]
    assert all((tmp_path / path).read_bytes().startswith(b"\x89PNG") for path in summary["plots"])


def test_divergence_fails_the_command_only_in_closed_loop(cli, tmp_path):
    integrator(3e3).save(tmp_path / "bad.npz")
    for arguments, status in ((["bad.npz"], 1), (["paper", "--open-loop"], 0)):
        done = cli("simulate", *arguments, "--no-plots")
        assert (done.returncode, "diverged" in done.stdout) == (status, True)


def test_plain_growth_fails_the_command(cli, tmp_path):
    integrator(0.5).save(tmp_path / "slow.npz")
    done = cli("simulate", "slow.npz", "--no-plots")
    assert done.returncode == 1
    assert "the plant norm is growing: it rose 42.4-fold from 2.5 s to the end" in done.stdout
