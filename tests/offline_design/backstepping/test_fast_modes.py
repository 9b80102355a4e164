"""Plants whose ODE has modes that die out within the waves' round trip."""

import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.linalg import block_diag

from hil.simulation.closed_loop import simulate
from hil.targets import Target
from offline_design.backstepping.gains.synthesis import design
from offline_design.backstepping.kernels.fast_modes import choices_of_modes
from offline_design.errors import PlantError
from offline_design.methods import discretise
from offline_design.plant.riemann import Plant
from offline_design.plantfile.spec import Spec

LINE = {"Lambda": [1, -1], "Q0": 0.5, "Q1": 0.5}


def two_modes(rate, **settings):
    plant = Plant(**LINE, F=[[0.1, 1], [1, -rate]], B=[1, rate], C2=[1, 1])
    chosen = {"controller_poles": [-1, -3], "observer_poles": [-2, -15]} | settings
    return Spec.from_plant(plant, design={key: value for key, value in chosen.items() if value is not None})


@pytest.mark.parametrize(("rate", "moved"), [(15, True), (2000, False)])
def test_the_loop_has_the_slow_poles_and_the_fast_mode(rate, moved):
    spec = two_modes(rate)
    gains, plant, z = design(spec), spec.plant, np.linspace(0, 1, 2001)
    fast = np.linalg.eigvals(plant.F).min()
    assert gains.certificate.passed
    assert np.exp(fast * (gains.t_o - 2)) == pytest.approx(1e-6, abs=1e-17)
    assert np.sort(np.linalg.eigvals(plant.F - gains.L_xi @ gains.C_xi)) == pytest.approx(
        [fast, -2], rel=1e-12
    )
    assert ["too fast to be worth moving" in note for note in gains.notes] == [True] * (2 - moved)
    # Without A the waves are pure delays, which gives both characteristic functions in closed form.
    for s in (0.3 + 1j, 7j):
        ode, waves = s * np.eye(2) - plant.F, np.exp(s * np.outer(z, [1, -1]))
        xi = np.linalg.solve(ode, plant.B[:, 0])
        x = waves * [1, 0.5 + xi.sum()]
        found = x[-1, 0] + gains.K_xi[0] @ xi + simpson((gains.K_x(z)[:, 0] * x).sum(axis=1), x=z)
        promised = (s + 1) * (s + 3 if moved else s - fast) * np.exp(s)
        assert found * np.linalg.det(ode) == pytest.approx(promised, rel=1e-5)
        start = [1, -np.linalg.solve(ode, gains.L_xi[:, 0]).sum()]
        end = waves[-1] * (start + simpson(gains.L(z)[:, :, 0] * [1, -1] / waves, x=z, axis=0))
        promised = (s + 2) * (s - fast) * np.exp(s)
        assert (end[0] - 0.5 * end[1]) * np.linalg.det(ode) == pytest.approx(promised, rel=1e-11)


def test_a_fast_mode_is_moved_where_it_can_be():
    gains = design(two_modes(5))
    assert np.poly(gains.observer_matrix) == pytest.approx(np.poly([-2, -15]), rel=1e-7)
    assert (gains.notes, gains.t_o) == ((), pytest.approx(2, rel=1e-12))


def test_the_sampled_loop_settles_with_a_true_estimate():
    spec = two_modes(15).with_(loop={"rate_hz": 50.3, "realisation": "delay_line"}, emulator={"xi0": [1, 1]})
    result = simulate(spec, discretise(spec, design(spec)), 12).summary()
    assert result["observer_error"]["peak"] < 3
    assert result["plant_norm"]["final"] < 1e-2 * result["plant_norm"]["peak"]


def test_weights_and_a_printed_gain_leave_it_too():
    fast = np.linalg.eigvals(two_modes(15).plant.F).min()
    plain = design(two_modes(15, observer_poles=None, observer_Q=1))
    typed = design(two_modes(15, observer_poles=None, L_xi=[float(f"{x:.6g}") for x in plain.L_xi.flat]))
    assert typed.certificate.passed
    assert typed.L_xi == pytest.approx(plain.L_xi, rel=1e-5)
    assert np.linalg.eigvals(typed.observer_matrix).min() == pytest.approx(fast, rel=1e-12)
    with pytest.raises(PlantError, match=r"L_xi: .*acts on the fast mode at -15.06"):
        design(two_modes(15, observer_poles=None, L_xi=[1, -1]))


def test_a_fast_load_takes_half_of_a_complex_pair():
    gains = design(Target("transmission_line").spec.with_(parameters={"R_load": 1e4, "L_load": 1e-3}))
    assert gains.certificate.passed
    assert np.linalg.eigvals(gains.controller_matrix).max() == pytest.approx(-300, rel=1e-12)
    assert np.linalg.eigvals(gains.observer_matrix).max() == pytest.approx(-400, rel=1e-12)
    assert "one pole at -400 stands for -400+400j" in gains.notes[-1]


def test_a_hidden_mode_is_still_refused():
    plant = Plant(**LINE, F=[[0, 1, 0], [0, -0.3, 1], [0, 2, -30]], B=[0, 1, 1], C2=[0, 1, 1])
    with pytest.raises(PlantError, match=r"s = 0 \(in xi1\) cannot be seen"):
        design(Spec.from_plant(plant, design={"controller_Q": 1, "observer_poles": [-1, -2, -30]}))


def test_a_mode_that_runs_away_is_not_called_hidden():
    plant = Plant(**LINE, F=11, B=1, C2=1)
    with pytest.raises(PlantError, match=r"s = 11 .*grows by a factor of exp\(22\)"):
        design(Spec.from_plant(plant, design={"controller_Q": 1, "observer_Q": 1}), cells=32)


def test_the_modes_part_in_any_basis_and_units_and_never_within_a_cluster():
    rng = np.random.default_rng(0)
    modal = block_diag([[0, 1], [0, 0]], [[-4, 1], [0, -4]], -4.01, [[-50, 9], [-9, -50]])
    turn, units = np.linalg.qr(rng.normal(size=(7, 7)))[0], 10.0 ** rng.uniform(-5, 5, 7)
    F = units[:, None] * (turn @ modal @ turn.T) / units
    choices = choices_of_modes(Plant(**LINE), F)
    assert [len(slow.W) for slow in choices] == [7, 5, 2]
    for slow in choices:
        kept = turn[:, : len(slow.W)]
        assert slow.V @ slow.W * units / units[:, None] == pytest.approx(kept @ kept.T, abs=1e-13)
        assert slow.V @ slow.block(F) == pytest.approx(F @ slow.V, rel=1e-11)
