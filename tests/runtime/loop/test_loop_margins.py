"""Which errors a design is taken to bear: by its stored margins, by a new judgement, or by default."""

import pytest

from hil.running.judging import tolerates
from hil.targets import Target
from offline_design.analysis import Judge
from runtime.errors import InputError
from runtime.loop.arming import Measured, check_margins
from tests.support.scripted_rig import lag_controller

NONE_SOUGHT = {"delay_s": 0.0, "wave_speed": [1.0, 1.0]}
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
        (NONE_SOUGHT, None, True),
        (NONE_SOUGHT, False, False),
        (NARROW, None, False),
        (NARROW, True, True),
        ({"delay_s": None, "wave_speed": None}, None, True),
        ({"delay_s": 1e-3, "wave_speed": [0.99, 1.01]}, False, True),
    ],
)
def test_stored_margins_come_first_then_the_judge_then_the_default(measured, margins, judged, accepted):
    compensator = lag_controller().copy(verdict={"verdict": "stable", "margins": margins})
    assert is_accepted(compensator, measured, lambda *_: judged) == accepted


def test_the_judge_agrees_with_the_analysis_of_a_plant_with_waves():
    target = Target("pneumatic_line")
    margin_s = Judge(target.spec).delay_margin(target.compensator)
    assert tolerates(target.compensator, 0.9 * margin_s, 1.0) is True
    assert tolerates(target.compensator, 1.1 * margin_s, 1.0) is False
    assert tolerates(lag_controller(), 1e-3, 1.0) is None
