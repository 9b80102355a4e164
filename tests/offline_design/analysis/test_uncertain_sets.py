"""The [uncertainty] section, and the verdict on a whole set."""

import pytest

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
