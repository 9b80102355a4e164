"""Hardware-in-the-loop tests of the air line. Copy this folder, and put in your own plant and figures.

pytest                                  on the emulator, in lockstep
pytest --pdeloop-port=/dev/ttyACM0      on a rig
"""

from pathlib import Path

import pytest

from pdeloop.scenarios import (
    Bias,
    Disconnection,
    Disturbance,
    Lag,
    Loss,
    Noise,
    Quantisation,
    Scenario,
    Stuck,
)
from pdeloop.testing import assert_bounded, assert_jitter, assert_missed, assert_safe, assert_settles

PLANT = Path(__file__).with_name("air_line.toml")


def test_the_pressure_follows_its_set_point(hil_run):
    log = hil_run(PLANT, duration=3)
    assert_settles(log, "nozzle_pressure", within=0.1, after=1.5)
    assert_bounded(log, "nozzle_pressure", low=-0.5, high=11)


def test_a_coarse_noisy_sensor_does_not_shake_the_valve(hil_run):
    log = hil_run(PLANT, Scenario(seed=1, faults=[Noise(std=0.05), Quantisation(step=0.1)]), duration=3)
    assert_settles(log, "nozzle_pressure", within=0.4, after=1.5)
    assert_settles(log, "valve_pressure", target=10.4, within=0.4, after=1.5)


def test_a_lossy_link_is_ridden_out(hil_run):
    log = hil_run(PLANT, [Loss(probability=0.05)], duration=3)
    assert log.lost.any()
    assert_missed(log, at_most=150, in_a_row=25)
    assert_settles(log, within=0.2, after=1.5)


def test_a_stuck_sensor_cannot_drive_the_valve_past_its_limit(hil_run):
    log = hil_run(PLANT, [Stuck(value=0, start=1)], duration=3)
    assert log.limited.any()
    assert_bounded(log, "u", low=-15, high=15)


def test_overpressure_trips_at_once(hil_run):
    log = hil_run(PLANT, [Bias(value=30, start=1)], duration=3)
    assert_safe(log, reason="y_out_of_range", after=1, by=1.05)


def test_the_watchdog_acts_when_commands_stop(hil_run):
    log = hil_run(PLANT, [Loss(direction="to_plant", start=1)], duration=3)
    assert_safe(log, reason=["watchdog", "missed_in_a_row"], after=1, by=1.35)


def test_a_short_break_in_the_cable_is_ridden_out(hil_run):
    log = hil_run(PLANT, [Disconnection(start=1, end=1.1)], duration=3)
    assert_settles(log, within=0.1, after=2)


@pytest.mark.realtime
def test_the_loop_keeps_time(hil_run):
    log = hil_run(PLANT, duration=1, realtime=True)
    # Loose enough for a shared virtual machine. `pdeloop jitter` shows what your PC can promise.
    assert_jitter(log, at_most_us=2500, quantile=0.5)


# These change the plant or its actuator, so on a port they are skipped.


def test_a_drop_in_the_supply_leaves_no_offset(hil_run):
    log = hil_run(PLANT, [Disturbance(value=-2, start=2)], duration=6)
    assert_bounded(log, low=6.5, after=2)
    assert_settles(log, within=0.1, after=4.5)


def test_a_sluggish_valve_still_settles(hil_run):
    log = hil_run(PLANT, [Lag(time_constant=0.05)], duration=5)
    assert_settles(log, "true_y", within=0.1, after=3)


@pytest.mark.parametrize("line_length", [45, 55])
def test_another_length_of_line_still_settles(hil_run, line_length):
    log = hil_run(PLANT, parameters={"line_length": line_length}, duration=5)
    assert_settles(log, within=0.1, after=3)
    assert_bounded(log, "norm", high=15)
