"""The fit, against the independent emulator and against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

import pdeloop
from hil.logs.records import of_simulation
from pdeloop import InputError, Record, identify
from pdeloop.scenarios import Bias, Disturbance, Dropout, Lag
from tests.support.excited import excited

LINE = pdeloop.loads("""
[parameters]
c = 2.0
echo = 0.6
lag = 0.3
size = 1.0
unused = 1.0
[signals]
w = ["forth", "back"]
xi = ["mass"]
u = ["push"]
[plant]
length = "size"
Lambda = ["-c", "c"]
boundary = ["forth(0) = push + echo*back(0)", "back(length) = -mass"]
ode = ["lag*mass' = forth(length) - mass"]
sensor = ["mass"]
[loop]
rate_hz = 50
[emulator]
x0 = ["sin(pi*z)", 0]
xi0 = [0.5]
""")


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
    found = identify(guess(c=2.6), excited(LINE, delay=delay), "c")
    assert holds(found, c=2, delay_s=delay)
    assert found.spec.uncertainty.delay_s == pytest.approx(delay, abs=0.005)


def test_jumps_that_reach_the_sensor_are_timed_within_a_tick():
    spec = pdeloop.Target("transmission_line").spec
    found = identify(spec.with_(parameters={"L": 0.5e-3}), excited(spec), "L")
    assert found.ok and found.parameters["L"].value == pytest.approx(1e-3, rel=3e-4)


def test_one_uneven_transient_of_a_closed_form():
    pipe = pdeloop.loads(
        '[parameters]\nv = 1.3\nlag = 2\n[signals]\nw = ["T"]\nxi = ["m"]\nu = ["inlet"]\n'
        "[plant]\nlength = 10\n"
        'Lambda = ["-v"]\nboundary = ["T(0) = inlet"]\node = ["lag*m\' = T(length) - m"]\nsensor = ["m"]\n'
    )
    random = np.random.default_rng(0)
    t = np.append(0, np.cumsum(random.uniform(0.2, 0.4, 200)))
    late = np.maximum(t - 10, 0)
    y = 1 - (4 * np.exp(-late / 4) - np.exp(-late)) / 3 + 0.002 * random.normal(size=len(t))
    found = identify(pipe, Record(t, 20 + y, 21 - np.exp(-t), held=False), "v,lag")
    assert found.ok and found.stretches[0].start == "rest"
    assert [each.value for each in found.parameters.values()] == pytest.approx([1, 4], rel=0.01)


def test_instruments_keep_a_disturbed_closed_loop_unbiased_and_honest():
    compensator = pdeloop.Compensator.from_arrays([], [], [], [[-0.5]], rate_hz=50)
    faults = [Disturbance(at="ode", std=[15])]
    records = [
        of_simulation(excited(LINE, compensator, seed, faults=faults, duration=40)) for seed in range(12)
    ]
    value, low, high = np.array([identify(LINE, each, "echo").parameters["echo"] for each in records]).T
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


T = np.arange(500) / 50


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
