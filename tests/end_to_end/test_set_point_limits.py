"""The range and the ramp rate of a set point, from the plant file to the loop and the simulation."""

import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pdeloop
from hil.output.status_text import describe_status
from offline_design.errors import PlantError
from offline_design.linear.from_file import read_linear
from runtime.compensator import Compensator, archive
from runtime.compensator.kernels._stepper import Schedule
from runtime.compensator.state_space import StateSpace
from runtime.errors import InputError
from runtime.log.replay import replay
from tests.support.scripted_rig import pass_ticks, until

# At rest y = u, so nothing beyond 1 can be reached.
LAG = """
linear_plant = {A = [[-5.0]], B = [[5.0]], C = [[1.0]]}
controller = {kp = 1.0, ki = 5.0}
loop = {rate_hz = 100, u_min = -1, u_max = 1, watchdog_s = 20}
[reference]
"""
LIMITS = "r_min = -0.5\nr_max = 3\nr_rate_max = 2\n"


def lag(keys=LIMITS):
    return read_linear(LAG + keys, "lag.toml")


@cache
def designed():
    reference = {"outputs": ["bit_speed"], "value": 0.5, "schedule": [[0.1, 2], [0.5, 0]], "r_rate_max": 2}
    spec = pdeloop.Target("drill_torsion").spec.with_(
        reference=reference, loop={"states": 17, "rate_hz": 100}
    )
    return pdeloop.discretise(spec, pdeloop.design(spec))


def live(compensator, clock="lockstep", **options):
    options |= {"clock": clock, "duration": math.inf, "thread": True, "control": True, "stay": True}
    return pdeloop.start(compensator, **options)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.lists(
        st.tuples(st.sampled_from([0, 0, 0.25, 1]), st.integers(-3, 3), st.integers(-3, 3)),
        min_size=1,
        max_size=6,
    ),
    st.tuples(st.sampled_from([0.5, 2, 4, 1e30]), st.sampled_from([1, 3, math.inf])),
)
def test_a_ramped_schedule_is_what_a_rate_limiter_with_small_steps_gives(rows, rates):
    schedule = Schedule(np.cumsum([row[0] for row in rows]), [row[1:] for row in rows])
    form = StateSpace([[0.0]], [[0.0]], [[0.0]], D_e=[[0.0]], D_r=[[1.0, 1.0]])
    ramped = Compensator(form, 100, schedule=schedule, reference_limits={"r_rate_max": rates}).ramped_schedule
    dt = 0.01
    times, step, r, expected = np.arange(dt / 2, 20, dt), np.array(rates) * dt, schedule.values[0], []
    for target in schedule(times):
        expected.append(r := np.clip(target, r - step, r + step))
    assert (np.abs(ramped(times) - expected) <= np.where(step < 1, 2 * step, 1e-14)).all()
    assert ramped([1e3])[0].tolist() == schedule.values[-1].tolist()


@pytest.mark.parametrize(
    "make", [designed, lambda: lag("value = 0.5\nschedule = [[0.1, 2], [0.5, 0]]\n" + LIMITS)]
)
def test_the_loop_and_the_simulation_ramp_alike_and_the_log_replays_to_the_bit(tmp_path, make):
    made = Compensator.from_bytes(make().to_bytes())
    log = pdeloop.run(made, clock="lockstep", duration=1.5, log=tmp_path / "run.pdlog", thread=True).log
    expected = np.interp(log.t, [0.1, 0.5, 1.15], [0.5, 1.3, 0])
    assert log.reference[:, 0] == pytest.approx(expected, abs=1e-14)
    spec = None if made.plant_model else pdeloop.Target(made).spec
    assert np.array_equal(pdeloop.simulate(spec, made, 1.5).r[: len(log)], log.reference)
    assert all(np.array_equal(part.u, part.log.u) for part in replay(tmp_path / "run.pdlog"))
    assert np.array_equal(made.run(log.y, applied=log.applied, commanded=log.u), log.demand)


@pytest.mark.parametrize("clock", ["lockstep", pytest.param("host", marks=pytest.mark.realtime)])
def test_a_given_set_point_is_refused_beyond_its_limits_and_ramps_from_each_arming(tmp_path, clock):
    with live(lag(), clock, armed=False, log=tmp_path / "run.pdlog") as running:
        control = pdeloop.Control(running.socket)
        for value, message in ((3.001, "r_max: is 3 on channel 1, and a set point is 3.001"), (-1, "r_min")):
            with pytest.raises(InputError, match=message):
                control.set_reference(value)
        with pytest.raises(InputError, match="r_max"):
            control.swap(lag(LIMITS.replace("3", "4")))
        running.loop.set_reference(0.5)
        for _ in range(2):
            control.arm()
            pass_ticks(running.loop, 40)
            control.disarm()
        log = running.finish().log
    armings = [event["tick"] for event in log.events if event["kind"] == "armed"]
    starts = [tick + int(np.argmax(log.armed[tick:])) for tick in armings]
    assert len(starts) == 2 and not log.reference[: starts[0]].any()
    for start in starts:
        assert log.reference[start : start + 30, 0] == pytest.approx(
            np.minimum(0.02 * np.arange(1, 31), 0.5), rel=2e-9
        )


def test_a_set_point_that_the_actuator_cannot_reach_is_flagged_until_it_is_lowered():
    with live(lag()) as running:
        control = pdeloop.Control(running.socket)
        control.set_reference(2)
        until(lambda: control.status()["out_of_reach"] == ["u1"])
        assert "out of reach: u1 at a limit" in describe_status(control.status())
        control.set_reference(0.9)
        until(lambda: control.status()["y"] == pytest.approx([0.9], abs=1e-4))
        assert control.status()["out_of_reach"] == []
    summary = pdeloop.run(lag("value = 2"), clock="lockstep", duration=3, thread=True).summary
    assert (summary["ok"], summary["out_of_reach"]) == (True, ["u1"])


PUMP = LAG.replace("u_min = -1", "u_min = 0").replace("ki = 5", "ki = 8")
SPARE_INPUT = """
linear_plant = {A = [[-5.0]], B = [[5.0, 5.0]], C = [[1.0]]}
controller = {kp = [[1.0], [1.0]], ki = [[5.0], [5.0]]}
loop = {rate_hz = 100, u_min = -1, u_max = [0.1, 1], watchdog_s = 20}
[reference]
"""


@pytest.mark.parametrize(
    ("text", "flagged"),
    [
        (PUMP + "value = 0.5\nschedule = [[2, 0]]", []),
        (PUMP + "value = 1.001", ["u1"]),
        (PUMP + "value = -0.001", ["u1"]),
        (SPARE_INPUT + "value = 0.8", []),
        (SPARE_INPUT + "value = 1.2", ["u1", "u2"]),
    ],
    ids=["turned off", "just above", "just below", "spare input", "both inputs"],
)
def test_a_set_point_that_is_reached_at_a_limit_is_not_flagged(text, flagged):
    result = pdeloop.run(read_linear(text, "lag.toml"), clock="lockstep", duration=12, thread=True)
    assert result.summary["limited"] and result.summary["out_of_reach"] == flagged


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("r_min = 1", "r_min: is 1 on channel 1, and a set point is 0; keep value"),
        ("r_max = 1\nschedule = [[4, 1.5]]", "r_max: is 1 on channel 1, and a set point is 1.5"),
        ("r_min = 1\nr_max = -1", "r_min: is 1 on channel 1, above r_max"),
        ("r_max = [1, 2]", "r_max: has 2 values; give one, or one for each of 1 references"),
        ("r_rate_max = 0", "r_rate_max: is 0; give a positive"),
    ],
)
def test_limits_that_cannot_hold_are_refused_by_their_key(keys, message):
    with pytest.raises(PlantError, match=f"^lag.toml: reference.{message}"):
        lag(keys)


def test_only_a_file_with_limits_is_closed_to_a_release_that_would_ignore_them():
    assert [archive.unpack(lag(keys).to_bytes())[0]["version"] for keys in ("value = 1", LIMITS)] == [1, 2]
