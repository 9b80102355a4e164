"""The effect of each kind of fault, in the simulation, against the emulator and on the host's side."""

import functools

import numpy as np
import pytest
from pydantic import ValidationError

from firmware_bridge.wire.link import Link
from hil import scenarios as s
from hil.emulator.faults.host_side import host_injector
from hil.emulator.serving.process import EmulatorProcess
from hil.simulation.closed_loop import simulate
from offline_design.plantfile.reading import loads
from offline_design.plantfile.sections.scenario import KINDS
from runtime.compensator import Compensator
from runtime.errors import InputError
from runtime.log.reader import read_log
from runtime.loop.handle import Loop
from runtime.loop.settings import Settings
from runtime.realtime.scheduling import Realtime

# Two delays of 20.5 and 40.5 ticks from u to y, and an ODE that nothing drives.
TEXT = """
[parameters]
c = "1000/20.5"
[signals]
y = ["near [m]", "far [m]"]
[plant]
Lambda = ["c", "1000/40.5", -50]
Q0 = [[0, 0]]
Q1 = [[0], [0]]
F = [[0]]
B = [[0, 0]]
"""
WINDOW = {"start": 0.1, "end": 0.2}
INSIDE, OUTSIDE = slice(100, 200), np.r_[0:100, 200:300]


@functools.cache
def line():
    return loads(TEXT, source="line.toml").with_(emulator={"x0": [1, 1, 0]})


def controller(latency=1, **keys):
    """A resonator beside a proportional gain, so that u keeps changing."""
    turn = 0.99 * np.array([[np.cos(0.1), np.sin(0.1)], [-np.sin(0.1), np.cos(0.1)]])
    B = [[0.02, 0.0], [0.0, 0.01]]
    return Compensator.from_arrays(
        turn, B, np.eye(2), -0.4 * np.eye(2), rate_hz=1000, latency_ticks=latency, **keys
    )


def sim(*faults, latency=1, seed=None, **keys):
    return simulate(line(), controller(latency), 0.299, scenario=faults, seed=seed, snapshots=0, **keys)


def held(result):
    """The input that a healthy link and actuator would have delivered."""
    return np.vstack([np.zeros(2), result.u[:-1]])


@pytest.fixture
def run(tmp_path):
    def run(*faults, latency=1, clock="lockstep", on_host=False, seed=None):
        limits = {"watchdog_s": 0.15 if clock == "lockstep" else 5, "max_consecutive_missed": 1000}
        c = controller(latency, limits=limits)
        log, hook = tmp_path / "run.pdlog", host_injector(faults, c, seed) if on_host else None
        log.unlink(missing_ok=True)
        duration = 0.3 if clock == "lockstep" else 1  # so that no stall of the PC outlasts it
        settings = Settings(
            clock=clock, duration=duration, log=log, realtime=Realtime(0, spin_us=0), check_speed=False
        )
        with EmulatorProcess(
            line(), c, scenario=() if on_host else faults, seed=seed, thread=True
        ) as emulator:
            with Link(emulator.port) as link, Loop(c, link, settings, injector=hook) as loop:
                loop.wait()
            return read_log(log), emulator.finish()

    return run


def test_noise_has_its_size_on_its_channel():
    result = simulate(line(), None, 5, scenario=[s.Noise(std=0.5, channels="far")], snapshots=0)
    near, far = (result.measured - result.y).T
    assert not near.any()
    assert (far.mean(), far.std()) == pytest.approx((0, 0.5), abs=0.02)
    assert np.corrcoef(far[1:], far[:-1])[0, 1] == pytest.approx(0, abs=0.04)
    assert np.mean(np.abs(far) > 1) == pytest.approx(0.0455, abs=0.01)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (s.Bias(value=[1, -2], **WINDOW), lambda y: y[INSIDE] + [1, -2]),
        (s.Quantisation(step=0.05, **WINDOW), lambda y: 0.05 * np.round(y[INSIDE] / 0.05)),
        (s.Stuck(**WINDOW), lambda y: y[99]),
        (s.Stuck(value=3, **WINDOW), lambda y: 3),
        (s.Dropout(**WINDOW), lambda y: np.nan),
    ],
)
def test_a_sensor_fault_acts_in_its_window_alone(fault, expected):
    result = sim(fault)
    np.testing.assert_allclose(
        result.measured[INSIDE], np.broadcast_to(expected(result.y), (100, 2)), rtol=0, atol=1e-13
    )
    assert np.array_equal(result.measured[OUTSIDE], result.y[OUTSIDE])
    assert not np.allclose(result.measured[INSIDE], result.y[INSIDE])


def lagged(u, ticks):
    state, means = u[99], []
    for value in u[INSIDE]:
        curve = value + (state - value) * np.exp(-np.linspace(0, 1, 2001) / ticks)[:, None]
        means.append(np.trapezoid(curve, axis=0) / 2000)
        state = curve[-1]
    return means


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (s.Saturation(low=-0.02, high=[0.01, 0.03], **WINDOW), lambda u: u[INSIDE].clip(-0.02, [0.01, 0.03])),
        (s.Saturation(high=0, **WINDOW), lambda u: np.minimum(u[INSIDE], 0)),
        (s.DeadZone(width=0.03, **WINDOW), lambda u: u[INSIDE] - u[INSIDE].clip(-0.03, 0.03)),
        (s.Gain(factor=0.5, channels=2, **WINDOW), lambda u: u[INSIDE] * [1, 0.5]),
        (s.Lag(time_constant=0.004, **WINDOW), lambda u: lagged(u, 4)),
        (s.Failure(**WINDOW), lambda u: u[99]),
        (s.Failure(value=0, **WINDOW), lambda u: 0),
        (s.DeadTime(seconds=0.00325, **WINDOW), lambda u: 0.75 * u[97:197] + 0.25 * u[96:196]),
    ],
)
def test_an_actuator_fault_acts_in_its_window_alone(fault, expected):
    result = sim(fault)
    u = held(result)
    np.testing.assert_allclose(
        result.delivered[INSIDE], np.broadcast_to(expected(u), (100, 2)), rtol=0, atol=1e-9
    )
    assert np.array_equal(result.delivered[OUTSIDE], u[OUTSIDE])
    assert not np.allclose(result.delivered[INSIDE], u[INSIDE])


def test_dead_time_switches_inside_the_tick():
    # The line delays by 20.5 ticks, so the sample falls before or after a switch, not on a blend.
    for delay, ticks in ((0.00025, 21), (0.00075, 22)):
        result = sim(delay=delay)
        assert result.y[50:, 0] == pytest.approx(held(result)[50 - ticks : -ticks, 0], abs=1e-13)


@pytest.mark.parametrize("reported", [False, True])
def test_only_a_reported_fault_reaches_the_controller(run, reported):
    log, record = run(s.Gain(factor=0.5, reported=reported))
    assert record.delivered == pytest.approx(0.5 * record.applied, abs=1e-13)
    assert log.applied == pytest.approx(record.delivered if reported else record.applied, abs=1e-7)


def test_disturbances_reach_each_place():
    faults = [
        s.Disturbance(value=[2, 0], frequency_hz=10, start=0.1),
        s.Disturbance(at="far_end", value=0.7, start=0.2),
        s.Disturbance(at="ode", value=3, **WINDOW),
    ]
    result = simulate(line(), None, 0.3, scenario=faults, snapshots=2)
    assert result.y[125:, 0] == pytest.approx(2 * np.sin(20 * np.pi * (result.t[125:] - 0.1205)), abs=2e-13)
    assert result.snapshots.w[-1, :, 2] == pytest.approx(0.7, abs=1e-13)
    assert result.snapshots.xi[-1] == pytest.approx(0.3, abs=1e-13)
    noisy = simulate(line(), None, 3, scenario=[s.Disturbance(std=2)], snapshots=0)
    assert noisy.y[50:].std(axis=0) == pytest.approx([2, 2], rel=0.05)


@pytest.mark.parametrize("model", ["independent", "matched"])
@pytest.mark.parametrize("kind", ["mismatch", "wave_speed"])
def test_a_plant_fault_changes_the_speed_for_a_while(model, kind):
    spec = loads('[parameters]\nc = 1\n[plant]\nLambda = ["c", -1]\nQ0 = 0\nQ1 = 0')
    spec = spec.with_(emulator={"x0": ["sin(pi*z)^4", 0], "model": model}, loop={"states": 96})
    fault = (
        s.Mismatch(parameters={"c": 3}, **WINDOW) if kind == "mismatch" else s.WaveSpeed(factor=3, **WINDOW)
    )
    result = simulate(spec, None, 0.4, scenario=[fault], snapshots=0)
    travelled = result.t + 2 * (result.t.clip(0.1, 0.2) - 0.1)
    errors = np.abs(result.y[:, 0] - np.sin(np.pi * travelled) ** 4)
    # The two samples at which the speed changes are only of first order in the size of a cell.
    assert errors[[100, 200]].max() < 5e-4
    assert np.delete(errors, [100, 200]).max() < (1e-5 if model == "independent" else 3e-4)


@pytest.mark.parametrize("model", ["independent", "matched"])
def test_a_change_of_length_keeps_the_shape_of_the_profile(model):
    spec = loads('[parameters]\nL = 1\n[plant]\nlength = "L"\nLambda = [1, -1]\nQ0 = 0\nQ1 = 0')
    spec = spec.with_(emulator={"x0": ["sin(pi*z)^4", 0], "model": model}, loop={"states": 64})
    result = simulate(spec, None, 0.6, scenario=[s.Mismatch(parameters={"L": 2}, start=0.2)], snapshots=2)
    assert result.y[:, 0] == pytest.approx(
        np.sin(np.pi * (result.t + result.t.clip(0, 0.2)) / 2) ** 4, abs=2e-3
    )


def test_parameters_override_the_emulated_plant():
    result = simulate(line(), None, 0.03, parameters={"c": 1000 / 10.5}, snapshots=0)
    assert result.y[:, 0] == pytest.approx([1] * 11 + [0] * 20, abs=1e-13)


@pytest.mark.parametrize("kind", [s.Loss, s.Corruption])
def test_a_bad_link_loses_its_share_of_frames(run, kind):
    log, record = run(kind(probability=0.3, direction="to_host", **WINDOW))
    assert 15 < log.lost[INSIDE].sum() < 45
    assert not log.lost[OUTSIDE].any()
    assert record.commands == 299  # the last of 300 is still on the faulty link when the run stops

    log, record = run(kind(probability=0.3, direction="to_plant", **WINDOW))
    assert not log.lost.any()
    assert 15 < log.held.sum() == 299 - record.commands < 45
    assert np.array_equal(record.applied[log.held], record.applied[np.roll(log.held, -1)])
    assert (record.damaged_frames >= log.held.sum()) == (kind is s.Corruption)


def test_a_delay_is_harmless_until_it_uses_up_the_latency(run):
    clean = run(latency=3)[1]
    assert np.array_equal(run(s.Delay(seconds=0.0015), latency=3)[1].applied, clean.applied)
    log, record = run(s.Delay(seconds=0.0024), latency=3)
    assert record.applied[5:] == pytest.approx(log.u[:-5], abs=1e-7)
    assert record.late_commands == record.commands


def test_jitter_makes_some_commands_late(run):
    record = run(s.Jitter(seconds=0.002, direction="to_plant", **WINDOW))[1]
    assert 30 < record.late_commands < 70


def test_a_slow_wire_falls_ever_further_behind(run):
    assert run(s.BaudLimit(baud=1e6))[1].late_commands == 0
    log, record = run(s.BaudLimit(baud=250_000))
    ages = [k - np.abs(log.u - record.applied[k]).sum(axis=1).argmin() for k in (50, 100, 150)]
    assert 1 < ages[0] < ages[1] < ages[2]


def test_a_short_disconnection_is_ridden_out_and_a_long_one_is_not(run):
    log, record = run(s.Disconnection(**WINDOW))
    assert np.array_equal(np.flatnonzero(log.lost), np.r_[INSIDE])
    assert (record.applied[101:201] == record.applied[100]).all()
    assert record.ticks == 300

    record = run(s.Disconnection(start=0.1))[1]
    assert (record.summary()["reason"], record.safe_event["tick"]) == ("watchdog", 250)


def test_a_hang_up_takes_the_port_away(run):
    log, record = run(s.Disconnection(start=0.1, hang_up=True))
    assert len(log.t) == 100
    assert (record.summary()["reason"], record.safe_event["tick"]) == ("host_left", 100)
    assert not record.safe_event["applied"].any()


ON_THE_CABLE = (
    s.Noise(std=0.01), s.Bias(value=0.1, **WINDOW), s.Dropout(probability=0.05), s.Loss(probability=0.05),
    s.Corruption(probability=0.05), s.Delay(seconds=0.0004), s.Jitter(seconds=0.002), s.BaudLimit(baud=6e5),
)  # fmt: skip
IN_THE_RIG = (s.Lag(time_constant=0.002), s.Disturbance(std=0.01), s.WaveSpeed(factor=1.1, start=0.15))


@pytest.mark.parametrize("latency", [0, 1, 3])
def test_simulation_emulator_and_host_side_agree(run, latency):
    faults = ON_THE_CABLE + IN_THE_RIG
    record = run(*faults, latency=latency, seed=7)[1]
    simulated = sim(*faults, latency=latency, seed=7)
    # Without latency the last tick needs the last command, which is still on the link when the run stops.
    ticks = slice(None if latency else -1)
    assert record.delivered[ticks] == pytest.approx(simulated.delivered[ticks], abs=1e-6)
    there, here = (run(*ON_THE_CABLE, latency=latency, seed=7, on_host=side)[1] for side in (False, True))
    assert here.applied == pytest.approx(there.applied, abs=1e-6)


def test_a_seed_repeats_to_the_bit(run):
    first, again, other = (run(*ON_THE_CABLE, *IN_THE_RIG, seed=seed) for seed in (1, 1, 2))
    assert first[0].u.tobytes() == again[0].u.tobytes() != other[0].u.tobytes()
    assert first[1].y.tobytes() == again[1].y.tobytes()


def test_a_fault_of_another_kind_leaves_the_random_numbers_alone():
    alone, both = sim(s.Dropout(probability=0.5)), sim(s.Noise(std=1), s.Dropout(probability=0.5))
    assert np.array_equal(np.isnan(alone.measured), np.isnan(both.measured))


@pytest.mark.realtime
@pytest.mark.parametrize("clock", ["host", "board"])
def test_link_faults_act_on_a_real_clock(run, clock):
    log, record = run(s.Disconnection(**WINDOW), s.Delay(seconds=0.005, direction="to_plant"), clock=clock)
    assert log.lost[INSIDE].all()
    assert record.ticks > 200
    # When the PC stalls for longer than the delay, a command can arrive before the next tick is taken.
    assert record.late_commands > record.commands / 2


def test_the_plant_file_and_python_say_the_same(tmp_path):
    table = '[scenario]\nseed = 4\n[[scenario.faults]]\nkind = "noise"\n'
    table += 'std = "c/c/8"\nchannels = "far"\nend = 2\n'
    scenario = s.Scenario(seed=4, faults=[s.Noise(std=0.125, channels="far", end=2)])
    (tmp_path / "faults.toml").write_text(table, encoding="utf-16", newline="\r\n")
    assert loads(TEXT + table).scenario == scenario == s.read_scenario(tmp_path / "faults.toml", line())
    assert line().with_(scenario=scenario).scenario == scenario
    with pytest.raises(ValidationError, match="frozen"):
        scenario.faults[0].end = 3


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: s.Noise(std=-1), r"Noise.std\[1\]: is -1.*greater than or equal to 0"),
        (lambda: s.Noise(sdt=1), "Noise.sdt: is not a known key; did you mean 'std'"),
        (lambda: s.Bias(), "Bias.value: is missing"),
        (lambda: s.Loss(start=2, end=1), "Loss: ends at 1 s"),
        (lambda: s.Scenario(faults=[{"kind": "nose"}]), r"faults\[1\]: 'nose' is not a kind"),
    ],
)
def test_a_bad_fault_built_in_python_is_refused_like_one_in_a_file(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_every_kind_is_offered_in_python():
    assert all(getattr(s, kind.__name__) is kind for kind in KINDS.values())


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"kind": "nois"}, r"faults\[1\]: .*noise"),
        ({"std": 1}, "has no kind"),
        ({"kind": "noise", "sdt": 1}, r"faults\[1\].sdt: .*std"),
        ({"kind": "noise", "std": -1}, "std"),
        ({"kind": "noise", "std": [1, 2, 3]}, r"^scenario.faults\[1\].std: has 3 values"),
        ({"kind": "bias", "value": 1, "channels": 0}, "counted from 1"),
        ({"kind": "bias", "value": 1, "channels": "mid"}, "near, far"),
        ({"kind": "bias", "value": float("nan")}, "value"),
        ({"kind": "loss", "probability": 5}, "probability"),
        ({"kind": "loss", "start": 2, "end": 1}, "make end the later"),
        ({"kind": "saturation"}, "has no limit"),
        ({"kind": "saturation", "low": 1, "high": 0}, "swap"),
        ({"kind": "delay", "seconds": 60}, "at most 2"),
        ({"kind": "disturbance", "frequency_hz": 600}, "half the rate"),
        ({"kind": "mismatch", "parameters": {"c": -40}}, "line.toml: "),
        ({"kind": "mismatch", "parameters": {"cc": 1}}, "not a parameter"),
    ],
)
def test_a_bad_fault_is_refused_with_its_key(fault, message):
    with pytest.raises(InputError, match=message):
        sim(fault)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[scenario.faults]]\nkind = "bias"\nvalue = 1\nchannels = 3', "there is no channel 3"),
        ('[scenario]\nseed = 1\n[[faults]]\nkind = "loss"', "outside"),
        ("", "has no"),
    ],
)
def test_a_refusal_names_the_scenarios_own_file(tmp_path, text, message):
    (tmp_path / "faults.toml").write_text(text)
    with pytest.raises(InputError, match=f"faults.toml: .*{message}"):
        s.read_scenario(tmp_path / "faults.toml", line())


def test_run_takes_the_plant_files_scenario_and_another_seed(cli, tmp_path):
    text = line().with_(scenario={"faults": [s.Dropout(probability=0.2)]}).text
    controller(plant_text=text).save(tmp_path / "line.npz")
    done = cli("run", "line.npz", "--clock=lockstep", "--duration=0.3", "--seed=5", "--log=run.pdlog")
    assert done.returncode == 0, done.stderr
    expected = np.isnan(sim(s.Dropout(probability=0.2), seed=5).measured[:, 0])
    assert np.array_equal(read_log(tmp_path / "run.pdlog").lost, expected)
    assert 40 < expected.sum() < 80


def test_the_host_side_refuses_what_needs_an_emulator():
    with pytest.raises(InputError, match="lag needs the emulator"):
        host_injector([s.Lag(time_constant=1)], controller())
