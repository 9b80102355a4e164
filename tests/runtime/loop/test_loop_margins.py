"""Which errors a design is taken to bear: by its stored margins, by a new judgement, or by default."""

import re
from pathlib import Path

import pytest

from hil.running.judging import tolerates
from hil.targets import Target
from pdeloop import loads
from runtime.errors import InputError
from runtime.loop.arming import Measured, check_margins
from tests.support.scripted_rig import lag_controller

NO_WIDTH = {"delay_s": 0.0, "wave_speed": [1.0, 1.0]}
WIDE = {"delay_s": 1e-3, "wave_speed": [0.99, 1.01]}
NARROW = {"delay_s": 1e-4, "wave_speed": [0.999, 1.001]}


def is_accepted(compensator, measured, judge):
    try:
        check_margins(compensator, measured, False, judge)
    except InputError:
        return False
    return True


@pytest.mark.parametrize("measured", [Measured(rate_hz=995), Measured(converter_delay_s=4e-4)])
@pytest.mark.parametrize(
    ("margins", "judged", "accepted"),
    [
        (NO_WIDTH, None, False),
        (NO_WIDTH, True, True),
        (NARROW, None, False),
        (NARROW, True, True),
        ({"delay_s": None, "wave_speed": None}, None, True),
        (WIDE, False, True),
    ],
)
def test_stored_margins_come_first_then_the_judge_then_the_default(measured, margins, judged, accepted):
    compensator = lag_controller().copy(verdict={"verdict": "stable", "margins": margins})
    assert is_accepted(compensator, measured, lambda *_: judged) == accepted


def for_a_set(ranges):
    return lag_controller().copy(verdict={"verdict": "stable", "margins": ranges, "uncertainty": ranges})


@pytest.mark.parametrize("measured", [Measured(rate_hz=995), Measured(converter_delay_s=4e-4)])
@pytest.mark.parametrize(("judged", "accepted"), [(None, True), (False, False)])
def test_a_range_of_no_width_in_a_set_was_not_stated(measured, judged, accepted):
    assert is_accepted(for_a_set(NO_WIDTH), measured, lambda *_: judged) == accepted


def test_two_errors_are_judged_together_unless_a_set_holds_both():
    def one_at_a_time(_, delay_s, speed):
        return delay_s == 0 or speed == 1

    both = Measured(rate_hz=995, converter_delay_s=4e-4)
    searched = lag_controller().copy(verdict={"verdict": "stable", "margins": WIDE})
    designs = [searched, for_a_set(WIDE | {"delay_s": 0.0}), for_a_set(WIDE)]
    assert [is_accepted(one, both, one_at_a_time) for one in designs] == [False, False, True]


def test_a_compensator_without_a_plant_cannot_be_judged():
    assert tolerates(lag_controller(), 1e-3, 1.0) is None


def test_the_judge_reads_the_plant_with_waves_that_a_compensator_carries():
    """The walk-through's design bears 14.8 ms, and waves 28 % faster."""
    page = (Path(__file__).parents[3] / "docs/tutorial/walkthrough.md").read_text()
    compensator = Target(loads(re.search(r'title="line.toml"\n(.*?)```', page, re.DOTALL)[1])).compensator
    errors = [(0.013, 1.0), (0.016, 1.0), (0.0, 1.25), (0.0, 1.3)]
    assert [tolerates(compensator, *error) for error in errors] == [True, False, True, False]
