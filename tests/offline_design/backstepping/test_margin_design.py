"""The search for margin keeps the poles, and what it wins is real."""

from importlib.resources import files

import numpy as np
import pytest

from offline_design.analysis import Judge
from offline_design.backstepping.gains.margin_design import Tuning, _MarginSearch
from offline_design.backstepping.gains.synthesis import design
from offline_design.backstepping.kernels.fast_modes import choices_of_modes
from offline_design.methods import discretise
from offline_design.plantfile.reading import load
from tests.support.random_plants import random_spec


@pytest.fixture
def short_search(monkeypatch):
    monkeypatch.setattr("offline_design.backstepping.gains.margin_design.ITERATIONS", 4)
    monkeypatch.setattr("offline_design.backstepping.gains.margin_design.RANDOM_STARTS", 10)


def test_coupled4_survives_errors_that_the_plain_design_does_not(short_search):
    spec = load(str(files("hil") / "examples" / "coupled4.toml"))
    spec = spec.with_(loop={"realisation": "delay_line", "rate_hz": 500})
    plain, tuned = design(spec), design(spec.with_(design={"optimise": "margin"}))
    assert tuned.certificate.passed
    assert np.poly(tuned.controller_matrix) == pytest.approx(np.poly([-1.5, -2]), rel=1e-12)
    assert np.poly(tuned.observer_matrix) == pytest.approx(np.poly([-2.5, -3]), rel=1e-12)
    judge = Judge(spec)
    for gains, survives in ((plain, False), (tuned, True)):
        compensator = discretise(spec, gains)
        assert judge.stable(compensator)
        assert judge.tolerates(compensator, delay=0.016) == survives
        assert judge.tolerates(compensator, speed=1.025) == survives


def test_what_the_file_sets_outright_stays(short_search):
    spec = random_spec(6, p=2, m=1, n_xi=2, varying=False, mixed=True)
    plain = design(spec)
    given = {"controller_poles": None, "observer_poles": None, "K": plain.K, "L_xi": plain.L_xi}
    tuned = design(spec.with_(design=given | {"optimise": "margin"}))
    assert tuned.certificate.passed
    assert pytest.approx(plain.K, rel=1e-12) == tuned.K
    assert tuned.observer_matrix == pytest.approx(plain.observer_matrix, rel=1e-12)


def test_one_input_leaves_nothing_free():
    gains = design(random_spec(0, p=1, m=1, n_xi=2).with_(design={"optimise": "margin"}))
    assert "nothing free" in gains.notes[-1]


def test_a_step_of_the_search_leaves_a_fast_mode_alone():
    spec = random_spec(6, p=2, m=1, n_xi=2, varying=False).with_(
        plant={"F": [[0.1, 1], [2, -50]]}, design={"controller_poles": [-1], "observer_poles": [-2]}
    )
    plant, plain = spec.plant, design(spec, cells=32)
    slow = choices_of_modes(plant, plant.F)[-1]
    search = _MarginSearch(spec, Tuning("auto", "auto"), slow, slow)
    tuning = search.tuning(np.full(search.unknowns, 0.3))
    K, L_xi = tuning.K, tuning.L_xi(plain.C_xi)
    assert min(np.abs(K - plain.K).max(), np.abs(L_xi - plain.L_xi).max()) > 1e-2
    assert np.poly(plant.F - plant.B @ K) == pytest.approx(np.poly([-1, *slow.fast]), rel=1e-12)
    assert np.poly(plant.F - L_xi @ plain.C_xi) == pytest.approx(np.poly([-2, *slow.fast]), rel=1e-12)
