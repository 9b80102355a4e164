"""The [uncertainty] section, and the verdict on a whole set."""

import numpy as np
import pytest

from offline_design.analysis import worst_case
from offline_design.analysis.counting.controller import ControllerResponse
from pdeloop import Judge, PlantError, Target, analyse, linear_controller, loads, pid, simulate

# y is u, a second later and halved, so a plain gain k is stable just while |k| < 2.
DELAY = """
[parameters]
share = 0.5
wavy = "1 + z"
[signals]
w = ["a"]
u = ["u"]
[plant]
Lambda = [-1]
boundary = ["a(0) = u"]
sensor = ["share*a(length)"]
[loop]
rate_hz = 20
[emulator]
x0 = [1]
"""


@pytest.mark.parametrize(
    ("keys", "verdict"),
    [
        ({"gain": 0.24}, "stable"),
        ({"gain": [0.5, 1.26]}, "unstable"),
        ({"parameters": {"share": [0.1, 0.62]}, "wave_speed": 0.3, "delay_s": 0.1}, "stable"),
        ({"parameters": {"share": [0.1, 0.6]}, "gain": 0.05}, "unstable"),
    ],
)
def test_the_errors_act_together(keys, verdict):
    found = Judge(loads(DELAY).with_(uncertainty=keys)).verdict(pid(20, kp=1.6))
    assert found.verdict == verdict
    worst = found.uncertainty["worst"]
    gain = 1.6 * worst["gain"] * worst["parameters"].get("share", 0.5)
    assert gain == pytest.approx(0.992 if verdict == "stable" else 1.008)
    assert ("a search and no proof" in found.reason) == (verdict == "stable")
    if verdict == "stable":
        assert found.uncertainty["distance"] == pytest.approx(0.008, abs=1e-3)


def test_a_failure_between_stable_corners_is_found():
    """A resonant controller is unstable only at the delays that turn its peak towards -1."""
    resonance = linear_controller(([[-1, 4], [-4, -1]], [[1], [0]], [[-4.3, 0]], [[0]]), 20)
    wide = Judge(loads(DELAY).with_(plant={"length": 1.35}, uncertainty={"wave_speed": [0.5, 1]}))
    assert wide.tolerates(resonance, speed=0.5)
    found = wide.verdict(resonance)
    assert (wide.stable(resonance), found.verdict) == (True, "unstable")
    speed = found.uncertainty["worst"]["wave_speed"]
    assert 0.5 < speed < 0.75
    assert f"wave speed {100 * (speed - 1):+.3g} %" in found.reason
    assert simulate(wide.spec, resonance, 2000, speed=speed, snapshots=0).norm[-1] > 10


def test_analyse_gives_the_margins_of_the_files_own_plant_beside_the_verdict_on_the_set():
    found = analyse(loads(DELAY).with_(uncertainty={"gain": 0.5}), pid(20, kp=1.6))
    assert found.verdict == "unstable"
    assert found.margins.gain[1] == pytest.approx(1.25, rel=0.005)
    assert found.as_dict()["uncertainty"]["gain"] == [0.5, 1.5]


def test_a_search_is_reused_only_for_the_same_loop_on_the_same_set(monkeypatch):
    tried, try_member = [], worst_case.try_member
    monkeypatch.setattr(worst_case, "try_member", lambda *given: tried.append(given) or try_member(*given))
    spec = loads(DELAY).with_(uncertainty={"gain": 0.2})
    judge = Judge(spec)
    first, count = judge.verdict(pid(20, kp=1.6)), len(tried)
    assert (judge.verdict(pid(20, kp=1.6)), len(tried)) == (first, count)
    assert first.verdict == "stable"
    stronger = pid(20, kp=1.7)
    assert worst_case.worst_case(judge.plants.part(0.5), ControllerResponse(stronger)).trial.holds
    assert judge.verdict(stronger).verdict == "unstable"


def test_responses_are_equal_only_at_the_same_rate_and_latency():
    others = pid(20, kp=1), pid(40, kp=1), pid(20, kp=1, latency_ticks=2), pid(20, kp=1, ki=1e-9)
    own = ControllerResponse(pid(20, kp=1))
    assert [own.equals(ControllerResponse(other)) for other in others] == [True, False, False, False]


def test_a_delay_that_was_tried_before_leaves_no_trace():
    spec, gain = loads(DELAY), pid(20, kp=1.6)
    used, fresh = (Judge(spec).loop(gain).plant for _ in range(2))
    s = 0.1 + 1j * np.arange(40.0)
    used.sample(s, 1, 0.01)
    assert np.array_equal(used.sample(s, 1, 0.06)[1], fresh.sample(s, 1, 0.06)[1])


def test_the_summary_says_whose_decay_rate_it_gives():
    """The Nyquist curve is nearest to -1 on the plant whose own mode is the quickest."""
    spec = loads(RINGING).with_(
        parameters={"w0": 1},
        plant={"ode": ["x' = -w0*x + w0^2*a(length)", "v' = -9*v"]},
        uncertainty={"parameters": {"w0": [0.1, 1]}},
        loop={"rate_hz": 20},
    )
    found = analyse(spec, gain := pid(20, kp=0.2), margins=False)
    assert Judge(spec.with_(parameters={"w0": 0.1})).nominal_verdict(gain).decay_rate < found.decay_rate / 5
    assert found.reason.endswith("Other plants in the set may decay more slowly.")
    assert "/s on the plant nearest to -1; others in the set may be slower" in str(found)
    assert "decay rate" not in found.plot(kind="poles").get_legend_handles_labels()[1]


def test_a_member_whose_waves_do_not_decay_fails_the_set():
    spec = Target("top_drive").spec.with_(parameters={"weakening": 0})
    spec = spec.with_(uncertainty={"parameters": {"drag": [0, 0.3]}})
    found = Judge(spec).verdict(pid(200, kp=300))
    assert (found.verdict, found.uncertainty["worst"]["parameters"]) == ("unstable", {"drag": 0})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"wave_speed": 10}, "wave_speed: is 10; .*0.1 for 10 %"),
        ({"gain": -0.1}, "gain: is -0.1"),
        ({"gain": [1.1, 1.2]}, r"gain: .*\[0.8, 1.05\]"),
        ({"delay_s": -1}, "delay_s: is -1"),
        ({"speed": 0.1}, "speed: .*did you mean 'wave_speed'"),
        ({"parameters": {"shar": [0, 1]}}, "parameters.shar: .*did you mean 'share'"),
        ({"parameters": {"wavy": [0, 1]}}, "parameters.wavy: depends on z"),
        ({"parameters": {"share": 0.1}}, r"parameters.share: .*\[low, high\]"),
        ({"parameters": {"share": [2, 1]}}, "parameters.share: .*lower first"),
    ],
)
def test_a_malformed_set_is_refused(keys, message):
    with pytest.raises(PlantError, match=f"uncertainty.{message}"):
        loads(DELAY).with_(uncertainty=keys)


# A line drives a lightly damped load. The loop fails where the line's delay turns the resonance towards -1.
RINGING = """
[parameters]
L = 1.0
w0 = 16.3
[signals]
w = ["a"]
xi = ["x", "v"]
u = ["u"]
[plant]
length = "L"
Lambda = [-1]
boundary = ["a(0) = u"]
ode = ["x' = v", "v' = w0^2*(a(length) - x) - 0.04*w0*v"]
sensor = ["x"]
[loop]
rate_hz = 200
"""


@pytest.mark.parametrize("ranges", [{"L": [0.8, 1.18]}, {"w0": [13, 19.2]}])
def test_a_failure_inside_the_range_of_a_parameter_is_found(ranges):
    spec, gain = loads(RINGING), pid(200, kp=0.045)
    ((name, ends),) = ranges.items()
    assert all(Judge(spec.with_(parameters={name: end})).stable(gain) for end in ends)
    found = Judge(spec.with_(uncertainty={"parameters": ranges})).verdict(gain)
    assert found.verdict == "unstable"
    assert not Judge(spec.with_(parameters=found.uncertainty["worst"]["parameters"])).stable(gain)


def test_rough_margins_end_at_the_first_failure():
    judge, gain = Judge(loads(RINGING).with_(parameters={"w0": 62})), pid(200, kp=0.043)
    assert [judge.tolerates(gain, speed=speed) for speed in (0.97, 0.9)] == [False, True]
    rough = judge.margins(gain, rough=True)
    assert (rough.wave_speed, rough.delay_s) == ((0.99, 1.05), pytest.approx(0.01))


@pytest.mark.parametrize("count", [5, 9])
def test_the_one_corner_that_fails_is_found(count):
    """The loop hardly touches the plant's own mode, so its Nyquist curve gives no warning."""
    names = [f"p{k}" for k in range(count)]
    growth = f"{0.05 - 0.1 * count} - p0 + " + " + ".join(names[1:])
    spec = loads(RINGING.replace("w0 = 16.3", "w0 = 1" + "".join(f"\n{name} = 0" for name in names))).with_(
        plant={"ode": [f"x' = ({growth})*x + a(length)", "v' = -v"]},
        uncertainty={"parameters": {name: [-0.1, 0.1] for name in names}},
        loop={"rate_hz": 20},
    )
    found = Judge(spec).verdict(pid(20, kp=0.01))
    assert found.verdict == "unstable"
    assert list(found.uncertainty["worst"]["parameters"].values()) == [-0.1] + [0.1] * (count - 1)
