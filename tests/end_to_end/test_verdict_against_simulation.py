"""Verdicts, decay rates and margins of random loops, against the independent plant model.

benchmarks/verdicts.py tries the margins on more of them.
"""

import numpy as np
import pytest

from tests.support.network_study import network_study
from tests.support.verdict_study import study


def test_verdict_and_decay_rate_on_fifty_loops():
    cases = {seed: case for seed in range(52) if (case := study(seed)).decisive}
    assert len(cases) >= 50
    assert [seed for seed, case in cases.items() if not case.agrees] == []
    assert 15 < sum(case.verdict.verdict == "stable" for case in cases.values()) < 40
    errors = np.array([case.decay_error for case in cases.values() if case.decay_error is not None])
    assert np.median(np.abs(errors)) < 0.05
    assert errors.max() < 0.2


def test_verdict_on_two_loops_of_each_other_shape():
    cases = [network_study(seed) for seed in range(12)]
    assert [seed for seed, case in enumerate(cases) if not (case.decisive and case.agrees)] == []
    assert 3 < sum(case.verdict.verdict == "stable" for case in cases) < 9


@pytest.mark.parametrize("seed", [1, 6, 13, 19, 27, 35, 36, 38])
def test_delay_margin_holds_at_four_fifths_and_fails_at_five_quarters(seed):
    margin = study(seed, "delay").margins["delay"]
    assert margin.inside > 0 > margin.outside


def test_the_margin_is_the_first_failure_although_a_longer_delay_is_stable_again():
    margin = study(26, "delay").margins["delay"]
    assert min(margin.inside, margin.outside) > 0 > margin.between


@pytest.mark.parametrize("seed", [6, 1])
def test_gain_and_wave_speed_margins(seed):
    margins = study(seed, "all").margins
    assert {"gain up", "speed up", "speed down"} <= margins.keys()
    assert [name for name, margin in margins.items() if not margin.inside > 0 > margin.outside] == []
