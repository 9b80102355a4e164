from functools import cache

import numpy as np
import pytest

from hil.scenarios import Disturbance, Saturation
from hil.simulation.closed_loop import simulate
from hil.targets import Target
from offline_design.analysis import Judge
from offline_design.backstepping.method import assemble
from offline_design.backstepping.realisations.delay_line import delay_line
from offline_design.backstepping.realisations.state_space import state_space
from offline_design.errors import PlantError

example = cache(Target)
BOTH = pytest.mark.parametrize("realise", [state_space, delay_line])


def tracking(name, realise=state_space, loop=(), **reference):
    target = example(name)
    loop = {"rate_hz": min(target.spec.loop.rate_hz, 100 / target.gains.t_c), **dict(loop)}
    spec = target.spec.with_(loop=loop, reference=reference, emulator={"refine": 2, "x0": None, "xi0": None})
    return spec, assemble(spec, target.gains, realise(spec, target.gains))


@pytest.mark.parametrize(
    ("name", "output", "realise"),
    [
        ("drill_torsion", "bit_speed", state_space),
        ("transmission_line", "load_voltage", state_space),
        ("transmission_line", "load_voltage", delay_line),
    ],
)
def test_no_offset_under_a_disturbance_and_wrong_wave_speed(name, output, realise):
    errors, unit = {}, example(name).gains.t_c
    for integral in False, True:
        spec, c = tracking(name, realise, outputs=output, schedule=[[unit, 2]], integral=integral)
        push = Disturbance(value=[0.3], start=5 * unit)
        run = simulate(spec, c, (80 if integral else 30) * unit, speed=1.02, scenario=[push], snapshots=81)
        errors[integral] = np.abs(run.snapshots.xi[-10:, -1] / 2 - 1).max()
    print(f"{name}, {realise.__name__}: offset {errors[True]:.1e}, or {errors[False]:.2f} by feedforward")
    assert errors[True] < 1e-3 < 0.05 < errors[False]
    assert Judge(spec).tolerates(c, speed=1.02)


@BOTH
def test_feedforward_holds_a_place_and_a_combination(realise):
    outputs = [{"name": "x3", "at": 0.5}, {"xi": [1, 0], "y": [0, 2]}]
    spec, c = tracking(
        "coupled4",
        realise,
        {"rate_hz": 200, "states": 130 if realise is state_space else None},
        outputs=outputs,
        value=[1, -2],
    )
    run = simulate(spec, c, 15, snapshots=3)
    w = run.snapshots.w[-1]
    assert [w[len(w) // 2, 2], run.snapshots.xi[-1, 0] + 2 * run.y[-1, 1]] == pytest.approx([1, -2], abs=0.02)
    assert [signal["name"] for signal in c.signals["r"]] == ["x3(0.5)", "r2"]


@BOTH
def test_the_integrator_is_exact_and_is_analysed(realise):
    for integral in False, True:
        spec, c = tracking("canal", realise, value=1, integral=integral, integral_time=50)
        assert (np.abs(1 - c.open_response(1)[1]) < 1e-12) == integral
        judge = Judge(spec)
        assert judge.stable(c)
        assert judge.tolerates(c, gain=3) != integral
        assert (simulate(spec, c, 10_000, gain=3, snapshots=0).y[-99:].std() > 1) == integral


@BOTH
@pytest.mark.parametrize("ours", [True, False])
def test_a_long_saturation_winds_nothing_up(realise, ours):
    spec, free = tracking("canal", realise, value=1)
    limit = 2 * abs(simulate(spec, free, 8000, snapshots=0).u[-1, 0])
    loop, faults = {"u_min": -limit, "u_max": limit}, [Saturation(low=[-limit], high=[limit], reported=True)]
    runs = []
    for integral in False, True:
        spec, c = tracking(
            "canal", realise, loop if ours else {}, value=10, schedule=[[8000, 1]], integral=integral
        )
        runs.append(simulate(spec, c, 12_000, scenario=[] if ours else faults, snapshots=0).y)
    assert runs[0].max() < 3
    np.testing.assert_allclose(runs[1], runs[0], atol=0.02)


def test_the_user_chooses_which_disturbance_leaves_no_offset():
    offsets = []
    for rejects in "input", "ode":
        spec, c = tracking("drill_torsion", outputs="bit_speed", value=1, rejects=rejects)
        assert c.notes["reference"]["offset_free"]["bit_speed"][0] == rejects
        run = simulate(spec, c, 60, scenario=[Disturbance(at="ode", value=[0.1])], snapshots=3)
        offsets.append(abs(run.snapshots.xi[-1, 0] - 1))
    assert offsets[1] < 1e-3 < 0.05 < offsets[0]


@pytest.mark.parametrize(
    ("name", "reference", "message"),
    [
        ("drill_torsion", {"outputs": "bit_sped"}, "did you mean 'bit_speed'"),
        ("drill_torsion", {"outputs": "torque"}, "needs a place"),
        ("drill_torsion", {"outputs": [{"w": [1, 0], "at": 1e4}]}, r"outputs\[1\]\.at"),
        ("drill_torsion", {"outputs": ["bit_speed", "bit_torque"]}, "at most 1"),
        ("drill_torsion", {"outputs": "bit_speed", "rejects": ["input", "ode"]}, "do not reveal bit_speed"),
        ("drill_torsion", {"rejects": "inptu"}, "did you mean 'input'"),
        ("drill_torsion", {"value": [1, 2]}, r"reference\.value"),
        ("drill_torsion", {"schedule": [[2, 1], [1, 0]]}, "goes back"),
        ("pneumatic_line", {"value": 1}, "cannot be held"),
    ],
)
def test_refusals(name, reference, message):
    with pytest.raises(PlantError, match=message):
        tracking(name, **reference)
