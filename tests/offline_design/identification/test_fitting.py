"""The fit, against the independent emulator and against closed forms."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import pdeloop
from hil.logs.records import of_simulation
from pdeloop import InputError, Record, identify
from pdeloop.scenarios import Bias, Disturbance, Dropout, Lag
from tests.support.excited import LINE, excited

PIPE = pdeloop.loads(
    '[parameters]\nv = 1.3\nlag = 2\n[signals]\nw = ["T"]\nxi = ["m"]\nu = ["inlet"]\n[plant]\nlength = 10\n'
    'Lambda = ["-v"]\nboundary = ["T(0) = inlet"]\node = ["lag*m\' = T(length) - m"]\nsensor = ["m"]\n'
)
# A parameter of this name spares the search for a delay, which follows any large error.
PROMPT = pdeloop.loads(LINE.text.replace("unused", "delay_s"))


def guess(**parameters):
    return LINE.with_(parameters=parameters)


def holds(found, **truth):
    """Whether each true value is within twice the 95 % interval, which a seeded test may rely on."""
    pairs = ((found.parameters[name], value) for name, value in truth.items())
    return found.ok and all(abs(each.value - value) < each.high - each.low for each, value in pairs)


@pytest.mark.parametrize(("kind", "c"), [("prbs", 1.4), ("chirp", 2.6), ("multisine", 1.4), ("step", 2.6)])
def test_each_excitation_finds_the_speed_from_a_poor_guess(kind, c):
    found = identify(guess(c=c, echo=0.4), excited(LINE, kind=kind), "c,echo")
    assert holds(found, c=2, echo=0.6) and list(found.parameters) == ["c", "echo"]
    assert found.parameters["c"].value == pytest.approx(2, rel=2e-2 if kind == "step" else 2e-3)
    assert 93 < found.fit_percent["y1"] < 99


def test_offsets_lost_samples_and_a_gap_do_no_harm():
    faults = [Bias(value=[40]), Dropout(probability=0.3), Dropout(start=15, end=20)]
    record = of_simulation(excited(LINE, faults=faults))
    found = identify(guess(c=2.6, lag=0.2), replace(record, u=record.u + 7), ["c", "lag"])
    assert holds(found, c=2, lag=0.3) and len(found.stretches) == 2
    assert found.parameters["lag"].value == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize("delay", [0.03, 0.4])
def test_a_delay_that_was_not_asked_for_is_found(delay):
    found = identify(guess(c=2.6).with_(uncertainty={"delay_s": 0.1}), excited(LINE, delay=delay), "c")
    assert holds(found, c=2, delay_s=delay)
    assert found.spec.uncertainty.delay_s == pytest.approx(max(delay, 0.1), abs=0.005)


def test_jumps_that_reach_the_sensor_are_timed_within_a_tick():
    spec = pdeloop.Target("transmission_line").spec.with_(parameters={"L": 1.6e-3})
    found = identify(spec.with_(parameters={"L": 0.8e-3}), excited(spec), "L")
    _, low, high = found.parameters["L"]
    assert found.ok and 0.9997 * 1.6e-3 < low < 1.6e-3 < high < 1.0003 * 1.6e-3


def test_the_corners_behind_a_quick_lag_do_not_bias_it():
    spec = guess(lag=0.05)
    found = identify(spec, excited(spec, noise=0.02), "c,lag")
    assert holds(found, c=2, lag=0.05)
    assert found.parameters["c"].value == pytest.approx(2, rel=3e-4)


def test_each_sensor_keeps_its_own_samples_and_lost_jumps_are_filled_in():
    spec = pdeloop.loads(PROMPT.text.replace('sensor = ["mass"]', 'sensor = ["mass", "forth(0.7)"]'))
    record = of_simulation(excited(spec, noise=0.02, duration=15))
    record.y[np.random.default_rng(0).random(len(record.t)) < 0.3, 1] = np.nan
    found = identify(spec, record, "echo")
    assert holds(found, echo=0.6) and min(found.fit_percent.values()) > 93


def test_much_noise_does_not_lead_away_from_a_good_guess():
    spec = pdeloop.load(Path(__file__).parents[2] / "published" / "heat_exchanger.toml")
    random, s = np.random.default_rng(0), 2j * np.pi * np.fft.rfftfreq(2000, 4)
    u = np.repeat(random.choice([-1.0, 1.0], 200), 10)
    (d1, d2), hot, cold = (spec.parameters[name] for name in ("d1", "d2")), 0.001711593407, 0.01785371429
    slopes = [[(d1 - s) / hot, -d1 / hot + 0 * s], [-d2 / cold + 0 * s, (d2 + s) / cold]]
    y = np.fft.irfft(np.fft.rfft(u) / expm(np.moveaxis(slopes, 2, 0))[:, 1, 1])
    record = Record(4 * np.arange(2000), y + 2.5 * y.std() * random.normal(size=2000), u, held=False)
    found = identify(spec, record, "d1,d2")
    assert [each.value for each in found.parameters.values()] == pytest.approx([d1, d2], rel=0.25)


def test_one_uneven_transient_of_a_closed_form():
    random = np.random.default_rng(0)
    t = np.append(0, np.cumsum(random.uniform(0.2, 0.4, 200)))
    late = np.maximum(t - 10, 0)
    y = 1 - (4 * np.exp(-late / 4) - np.exp(-late)) / 3 + 0.002 * random.normal(size=len(t))
    found = identify(PIPE, Record(t, 20 + y, 21 - np.exp(-t), held=False), "v,lag")
    assert found.ok and found.stretches[0].start == "rest"
    assert [each.value for each in found.parameters.values()] == pytest.approx([1, 4], rel=0.01)


def test_instruments_keep_a_disturbed_closed_loop_unbiased_and_honest():
    compensator = pdeloop.Compensator.from_arrays([], [], [], [[-0.5]], rate_hz=50)
    faults = [Disturbance(at="ode", std=[15])]
    records = [
        of_simulation(excited(LINE, compensator, seed, faults=faults, duration=40)) for seed in range(12)
    ]
    value, low, high = np.array([identify(PROMPT, each, "echo").parameters["echo"] for each in records]).T
    assert ((low < 0.6) & (high > 0.6)).sum() >= 10
    assert 0.5 < np.mean(high - low) / (2 * 1.96 * value.std(ddof=1)) < 2
    assert abs(value.mean() - 0.6) < 3 * value.std(ddof=1) / np.sqrt(len(value))


def test_an_unstable_plant_in_closed_loop():
    target = pdeloop.Target("drill_torsion", rate=100)
    record = excited(target.spec, target.compensator, duration=15)
    found = identify(target.spec.with_(parameters={"G": 39e9}), record, "G")
    assert found.ok and found.stretches[0].instruments
    assert found.parameters["G"].value == pytest.approx(79e9, rel=1e-3)


@pytest.mark.parametrize(
    ("names", "options", "kind", "named"),
    [
        ("c,size", {}, "indistinguishable", ("c", "size")),
        ("c,unused", {}, "poor_record", ("unused",)),
        ("echo", {"noise": 100}, "poor_record", ("echo",)),
        ("echo", {"faults": [Lag(time_constant=[0.5])]}, "unexplained", ()),
    ],
)
def test_doubts_are_named(names, options, kind, named):
    found = identify(LINE, excited(LINE, **options), names)
    assert [(doubt.kind, doubt.parameters) for doubt in found.doubts] == [(kind, named)]
    if kind != "unexplained":
        with pytest.raises(InputError, match="there is no fitted plant"):
            _ = found.spec


@pytest.mark.parametrize(("harmonics", "why"), [(8, "fitted as well by v = "), (1, "over a wider band")])
def test_an_input_that_repeats_within_the_transit_leaves_the_speed_open(harmonics, why):
    t, s = np.arange(500) / 5, 2j * np.pi * np.arange(1, harmonics + 1) / 5
    waves = np.exp(np.outer(t, s) + 1j * np.arange(harmonics) ** 2)
    y = (waves @ (np.exp(-10 * s) / (1 + 2 * s))).imag + np.random.default_rng(0).normal(0, 0.005, len(t))
    (doubt,) = identify(PIPE, Record(t, y, waves.sum(axis=1).imag, held=False), "v").doubts
    assert doubt.kind == "poor_record" and why in doubt.message


def test_a_plant_that_runs_away_is_not_fitted_with_confidence():
    spec = guess(echo=20, lag=0.05)
    record = pdeloop.simulate(spec, None, 6, excitation=pdeloop.Excitation("prbs", 1), snapshots=0)
    found = identify(spec, record, "c")
    assert not found.is_determined and "y runs away" in found.doubts[-1].message


def test_a_wrong_sign_and_unit_are_found_as_the_gain_but_make_no_file():
    record = of_simulation(excited(LINE))
    found = identify(guess(c=2.6), replace(record, u=record.u / -1000), "c,gain")
    assert holds(found, c=2, gain=-1000)
    with pytest.raises(InputError, match=r"a gain of -\d+.* correct the sign or the unit"):
        _ = found.spec


def test_a_model_that_explains_nothing_makes_no_file():
    record = of_simulation(excited(LINE))
    found = identify(PROMPT, replace(record, u=-record.u), "lag")
    assert found.doubts[0].kind == "unexplained" and not found.is_determined


def test_a_short_simulation_starts_from_the_rest_before_its_first_command():
    rested = LINE.with_(emulator={"x0": None, "xi0": None})
    found = identify(guess(c=2.2), excited(rested, duration=3, noise=0.01), "c")
    assert holds(found, c=2) and found.stretches[0].start == "rest"


def test_a_range_that_the_fit_would_make_idle_is_named():
    text = LINE.text.replace("c = 2.0", 'G = 4\nc = "sqrt(G)"') + "[uncertainty]\nparameters.G = [3, 5]\n"
    with pytest.raises(InputError, match=r"there is no fitted plant.*parameters\.G"):
        _ = identify(pdeloop.loads(text), excited(LINE), "c").spec


T = np.arange(500) / 50


def test_a_record_counts_once():
    with pytest.raises(InputError, match="b: has the same rows as a"):
        identify(LINE, [Record(T, T, T, name=name) for name in "ab"], "c")


@pytest.mark.parametrize(
    ("names", "record", "cause"),
    [
        ("ecko", (T, T, T), "ecko is not in .parameters.; did you mean.*echo"),
        ("c,c", (T, T, T), "has c twice"),
        ("", (T, T, T), "give 1 to 12"),
        ("c", (T[:10], T[:10], T[:10]), "too short; it needs 24 rows"),
        ("c", (T[:40], T[:40], T[:40]), "too short: it runs for 0.8 s"),
        ("c", (1000 * T, T, T), "rows are 20 s apart.*check the unit"),
        ("c", (T, 0 * T, T), "y1 never changes"),
        ("c", (T, np.c_[T, T], T), "has 2 of y, and the plant has 1"),
        ("c", (T[::-1], T, T), "does not rise at row 2"),
        ("c", (T, T[1:], T), "y has the shape"),
    ],
)
def test_bad_input_is_refused_with_the_cause(names, record, cause):
    with pytest.raises(InputError, match=cause):
        identify(LINE, Record(*record), names)
