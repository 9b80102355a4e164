"""Campaigns that draw their cases from the plant's [uncertainty]."""

import csv

import numpy as np
import pytest

from hil.campaigns.campaign import read_campaign
from hil.campaigns.cases import simulated
from pdeloop import InputError, loads, rerun_case, run_campaign, simulate

# The parameter `gain` is not the set's gain.
SPEC = loads("""
[parameters]
half = 0.25
growth = "2*half"
gain = 2
start = 1
[plant]
Lambda = [10, -10]
Q0 = 0.3
Q1 = 0.2
F = "growth"
B = 1
C2 = "gain"
N_y = 1
[controller]
kp = 0.8
[uncertainty]
wave_speed = 0.2
gain = [0.3, 1.1]
delay_s = 0.05
parameters = { growth = [0.2, 1], gain = [1.5, 2.5] }
[loop]
rate_hz = 50
[emulator]
xi0 = ["start"]
""")
NAMES = ["uncertainty.wave_speed", "uncertainty.gain", "uncertainty.delay_s", "growth", "gain"]
CAMPAIGN = {
    "target": SPEC,
    "duration": 4,
    "samples": 12,
    "uncertainty": True,
    "criteria": [{"kind": "settles", "signal": "norm", "within": 0.3, "after": 3}],
}


def plan_with(**keys):
    return read_campaign(CAMPAIGN | keys).plan


def test_the_draws_fill_the_set_and_leave_other_variables_as_they_were():
    vary = {"start": {"uniform": [1, 2]}}
    plan, plain = plan_with(vary=vary), plan_with(vary=vary, uncertainty=False)
    values = np.array([[plan.values(number)[name] for name in NAMES] for number in range(1, 400)])
    low, high = np.array([[0.8, 0.3, 0, 0.2, 1.5], [1.2, 1.1, 0.05, 1, 2.5]])
    shares = (values - low) / (high - low)
    assert ((shares.min(axis=0) > 0) & (shares.min(axis=0) < 0.03)).all()
    assert ((shares.max(axis=0) < 1) & (shares.max(axis=0) > 0.97)).all()
    assert plain.values(5) == {"start": plan.values(5)["start"]}
    assert not plain.scenario(plain.values(5), 5).faults


def test_a_case_is_the_simulation_of_its_member():
    read = read_campaign(CAMPAIGN)
    speed, gain, delay, *others = (read.plan.values(3)[name] for name in NAMES)
    errors = {"speed": speed, "gain": gain, "delay": delay}
    own = simulate(SPEC, read.designed(), 4, parameters=dict(zip(NAMES[3:], others, strict=True)), **errors)
    assert np.array_equal(simulated(read.plan, read.designed(), 3).groups["y"][1], own.y)


def test_the_table_has_the_draws_and_a_rerun_repeats_them(tmp_path):
    result = run_campaign(CAMPAIGN, tmp_path, workers=1)
    rows = list(csv.DictReader(result.table.read_text("utf-8-sig").splitlines()))
    assert [{name: float(row[name]) for name in NAMES} for row in rows] == [c.values for c in result.cases]
    assert len({case.figures["settles"] for case in result.cases}) == 12
    again = rerun_case(CAMPAIGN, result.failed[0].seed, tmp_path)
    assert again.case == result.failed[0]
    assert again.logged.figures == pytest.approx(again.case.figures, rel=1e-5)


TANK = loads("""
parameters = { depth = 1, outlet = 1 }
signals = { w = ["q"], xi = ["level"], u = ["inflow"] }
operating_point = { level = "depth" }
uncertainty.parameters = { depth = [0.5, 4], outlet = [0.8, 1.2] }
controller = { kp = 1e-9 }
loop = { rate_hz = 20 }
[plant]
Lambda = [-10]
boundary = ["q(0) = inflow"]
ode = ["0.1*level' = q(length) - outlet*sqrt(level)"]
sensor = ["level"]
""")


def test_a_draw_that_only_the_operating_point_uses_moves_it(tmp_path):
    more = {"faults": [{"kind": "disturbance", "value": "0.1*inflow"}]}
    criteria = [{"kind": "settles", "signal": "y", "within": 1e-6, "after": 7}]
    campaign = CAMPAIGN | {"target": TANK, "duration": 8, "scenario": more, "criteria": criteria}
    read = read_campaign(campaign)
    depth, outlet = (read.plan.values(2)[name] for name in ("depth", "outlet"))
    level = depth + simulated(read.plan, read.designed(), 2).groups["y"][1][-1, 0]
    assert level == pytest.approx(depth * (1.1 / outlet) ** 2, rel=1e-3)
    again = rerun_case(campaign, read.plan.seed_of(2), tmp_path)
    assert again.log.file.operating_point["xi"]["level"] == pytest.approx(depth)
    assert depth + again.log.y[-1, 0] == pytest.approx(level, rel=1e-5)


def test_a_signals_name_stays_its_designed_value_beside_a_derived_parameter():
    spec = TANK.text.replace("outlet = 1 }", 'outlet = 1, twice = "2*outlet" }')
    faults = {"faults": [{"kind": "disturbance", "value": "inflow + twice"}]}
    plan = plan_with(target=loads(spec), uncertainty=False, vary={"outlet": [3]}, scenario=faults)
    assert plan.scenario(plan.values(1), 1).faults[0].value == pytest.approx((1 + 6,))


def test_vary_takes_the_place_of_a_parameters_range():
    plan = plan_with(vary={"growth": [3, 4]}, samples=1)
    assert [plan.parameters(plan.values(number))["growth"] for number in (1, 2)] == [3, 4]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"target": SPEC.with_(uncertainty=None)}, r"uncertainty: the target has no \[uncertainty\]"),
        ({"uncertainty": {"gain": 0.1}}, "uncertainty: "),
        ({"vary": {"uncertainty.gain": [1, 2]}}, "vary.uncertainty.gain: is used neither"),
        ({"vary": {"half": [1, 2]}}, "vary.half: .* change nothing"),
        ({"scenario": [{"kind": "mismatch", "parameters": {"growth": 2}}]}, "a draw of growth would change"),
    ],
)
def test_a_draw_that_cannot_act_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        plan_with(**keys)


@pytest.mark.parametrize(("name", "words"), [("start", "does not depend on it"), ("half", "through growth")])
def test_a_range_that_changes_no_plant_is_refused(name, words):
    with pytest.raises(InputError, match=rf"uncertainty\.parameters\.{name}: .*{words}"):
        SPEC.with_(uncertainty={"parameters": {"growth": [0, 1], name: [0, 1]}})


def test_the_emulator_may_replace_what_an_uncertain_parameter_feeds():
    spec = SPEC.with_(uncertainty=None).with_(uncertainty={"parameters": {"half": [0, 1]}})
    replaced, same = (simulate(spec, None, 1, parameters=p).y for p in ({"growth": 2}, {"half": 1}))
    assert np.array_equal(replaced, same)
