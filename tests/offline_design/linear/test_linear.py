from dataclasses import replace

import control
import numpy as np
import pytest
from scipy import io, signal

from hil.running import runs
from hil.simulation.closed_loop import simulate
from hil.targets import Target
from offline_design.analysis import Judge
from offline_design.linear.controllers import linear_controller, linear_plant, pid
from offline_design.linear.from_file import read_linear
from offline_design.linear.system import as_system
from runtime.compensator import Compensator
from runtime.compensator.kernels._stepper import Schedule
from runtime.errors import InputError
from runtime.log.replay import replay

LEAD = ([[-8.0]], [[1.0]], [[-18.0]], [[3.0]])  # 3 (s + 2) / (s + 8)
LAG = ([[-2]], [[4]], [[1]], [[0]])
WAVE = "[plant]\nLambda = [1, -1]\nQ0 = 0.5\nQ1 = 0.5\n"
Y = np.random.default_rng(0).standard_normal((50, 1))


def test_every_source_gives_the_same_controller(tmp_path):
    discrete = signal.cont2discrete(tuple(map(np.array, LEAD)), 0.01, "bilinear")
    io.savemat(tmp_path / "plain.mat", dict(zip("ABCD", LEAD, strict=True)))
    io.savemat(tmp_path / "struct.mat", {"sys": dict(zip([*"abcd", "Ts"], discrete, strict=True))})
    sources = [LEAD, discrete, tmp_path / "plain.mat", str(tmp_path / "struct.mat")]
    sources += [signal.lti([3, 6], [1, 8]), signal.lti([-2], [-8], 3), signal.dlti(*discrete[:4])]
    sources += [control.ss(*LEAD), control.tf([3, 6], [1, 8]), control.ss(*discrete)]
    for source in sources:
        np.testing.assert_allclose(
            linear_controller(source, 100).run(Y), signal.dlsim(discrete, Y)[1], rtol=0, atol=1e-12
        )


def test_a_transfer_matrix_that_is_not_square():
    system = control.tf([[[1], [2], [0]], [[1, 0], [0], [4]]], [[[1, 1], [1], [1]], [[1, 3], [1], [1, 2, 5]]])
    z = np.exp(0.3j)
    found = linear_controller(system, 100).frequency_response(z)[0]
    np.testing.assert_allclose(found, system(200 * (z - 1) / (z + 1)), rtol=0, atol=1e-13)


def test_a_transfer_function_hides_no_mode():
    two_paths = control.tf([[[-1, -2], [1, 2]]], [[[1, 0], [1, 0]]])
    c = linear_controller(two_paths, 100, input="y_and_r", plant=LAG)
    assert c.verdict["decay_rate"] == pytest.approx(
        pid(100, kp=1, ki=2, plant=LAG).verdict["decay_rate"], rel=1e-12
    )
    assert (c.n_states, c.verdict["verdict"]) == (1, "stable")
    assert linear_plant(control.tf([[[1]], [[1, 0]]], [[[1, 1, -2]], [[1, 1, -2]]]), 100).n_states == 2
    gain = signal.lti([-2], [1])
    for system in gain, gain.to_ss(), gain.to_zpk(), control.tf([-2, 0], [1, 0]), signal.lti([1], [1], -2):
        c = linear_controller(system, 100)
        assert (c.n_states, c.step([1])) == (0, -2)
    for weak in control.tf([1, 1e-9], [1, 0]), signal.lti([1 + 1e-8], [1, -1], 1):
        assert np.abs(np.linalg.eigvals(linear_plant(weak, 100).A)).max() >= 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("poles", [[0, 0, 3], [0, -1 + 9j, -1 - 9j, 2], [-1, -1, -1, -300]])
def test_a_transfer_matrix_gets_the_states_of_the_system_that_it_came_from(poles, seed):
    rng, n = np.random.default_rng(seed), len(poles)
    A = signal.tf2ss([1], np.poly(poles))[0]
    B, C = rng.normal(size=(n, 2)) * [1, 1e4], rng.normal(size=(3, n)) * [[1], [1e-5], [1e3]]
    adjugate = [np.eye(n)]
    for coefficient in np.poly(poles)[1:-1]:
        adjugate.append(A @ adjugate[-1] + coefficient * np.eye(n))
    numerators = np.moveaxis(C @ np.array(adjugate) @ B, 0, 2)
    found = as_system(control.tf(numerators.tolist(), [[np.poly(poles).tolist()] * 2] * 3))
    assert len(found.A) == n
    s = np.array([0.1j, 1j, 30j])
    np.testing.assert_allclose(
        control.ss(found.A, found.B, found.C, 0)(s), control.ss(A, B, C, 0)(s), rtol=1e-10
    )


@pytest.mark.parametrize("latency", [0, 1, 3])
def test_the_loop_with_feedthrough_is_python_controls(latency):
    P = control.ss([[-1, 2], [0, -3]], [[0], [1]], np.eye(2), [[0.2], [0.1]])
    K = control.ss(-2, [[1, 0.5]], 1, [[0.5, -0.3]])
    step = Schedule([0], [[1, 0]])
    c = linear_controller(K, 50, latency_ticks=latency, input="error", plant=P, schedule=step)
    wait = control.ss(control.tf(1, [1] + [0] * latency, 0.02))
    sampled = control.ss(P.A, P.B, P.C, 0 * P.D).sample(0.02) + control.ss(0, 1, P.D, 0 * P.D, 0.02)
    loop = control.feedback(sampled * wait * K.sample(0.02, "bilinear"), np.eye(2))
    y = simulate(None, c, 2, snapshots=0).y
    np.testing.assert_allclose(
        y, control.forced_response(loop, U=step(np.arange(len(y))).T).y.T, rtol=0, atol=1e-13
    )
    assert c.verdict["decay_rate"] == pytest.approx(-50 * np.log(np.abs(loop.poles()).max()))


def test_a_pid_has_its_gains_and_does_not_wind_up():
    z = np.exp(0.1j)
    s = 200 * (z - 1) / (z + 1)
    found = pid(100, kp=[2, 1], ki=[3, 0], kd=0.5, filter_time=0.1).frequency_response(z)[0]
    np.testing.assert_allclose(
        -found, np.diag([2 + 3 / s, 1]) + 0.5 * s / (1 + 0.1 * s) * np.eye(2), rtol=0, atol=1e-12
    )
    limited = pid(100, kp=2, ki=3, limits={"u_max": 1})
    assert limited.run(np.zeros(10_000), reference=5).max() == 1
    assert limited.step([0], r=[-0.1]) < 0.81


@pytest.mark.parametrize("method", ["tustin", "zoh"])
def test_a_pid_starts_from_its_first_y(method):
    """An offset on both y and r changes nothing, after a reset, from a file, or if the first y is lost."""
    y = np.hstack([Y, Y[::-1]]) - [Y[0, 0], Y[-1, 0]]
    made = pid(1000, kp=2, ki=[0.5, 0], kd=[0, 1], method=method)
    plain = made.copy(form=replace(made.form, B_0=None)).run(y, reference=[1, 2])
    for c in made, made, Compensator.from_bytes(made.to_bytes()):
        np.testing.assert_allclose(c.run(y + 20, reference=[21, 22]), plain, rtol=0, atol=5e-11)
        c.reset()
    assert not made.step(None, r=[21, 22]).any()
    np.testing.assert_allclose(made.run(y + 20, reference=[21, 22]), plain, rtol=0, atol=5e-11)


def test_a_pid_at_its_set_point_does_not_kick_in_a_run_a_simulation_or_a_replay(tmp_path):
    warm = linear_plant((0, 0.1, 1, 0), 1000, x0=[20])
    made = pid(1000, kp=2, ki=0.5, kd=1, plant=warm, schedule=Schedule([0], [[20]]))
    runs.run(made, clock="lockstep", duration=0.02, log=tmp_path / "log", thread=True, control=False)
    (part,) = replay(tmp_path / "log")
    assert np.array_equal(part.u, part.log.u)
    assert np.abs([*part.u, *simulate(None, made, 0.02, snapshots=0).u]).max() < 1e-11


def test_an_unstable_loop_is_called_so():
    assert pid(100, kp=0.5, plant=(1, 1, 1, 0)).verdict["verdict"] == "unstable"
    assert pid(100, kp=2, plant=(1, 1, 1, 0)).verdict["verdict"] == "stable"


@pytest.mark.parametrize(
    ("rate_hz", "gains", "plant", "decay_rate"),
    [
        (10_000, {"kp": 1, "kd": 1}, signal.lti([1], [1, 0, 0]), 0.5),
        (1000, {"kp": 0.05}, (0, 1, 1, 0), 0.05),
        (100, {"ki": 0.01}, ([], [], [], 1), 0.01),
        (100, {"kp": 1, "ki": 1e-4}, LAG, 2e-4 / 3),
        (100_000, {"kp": 1}, (-1e-5, 1e-5, 1, 0), 2e-5),
    ],
)
def test_a_loop_far_slower_than_its_tick_or_its_plant_is_stable(rate_hz, gains, plant, decay_rate):
    verdict = pid(rate_hz, plant=plant, **gains).verdict
    assert (verdict["verdict"], verdict["decay_rate"]) == ("stable", pytest.approx(decay_rate, rel=0.02))


@pytest.mark.parametrize("ki", [1e-4, 5, 500])
def test_the_stored_verdict_is_that_of_the_analysis(ki):
    c = pid(100, kp=1, ki=ki, plant=LAG)
    assert Compensator.from_bytes(c.to_bytes()).verdict == Judge(None).verdict(c).as_dict()


def test_a_copy_keeps_the_verdict_and_the_plant_only_for_the_same_loop():
    c = Compensator.from_bytes(pid(1000, kp=20, plant=LAG).to_bytes())
    assert c.copy(name="same", rate_hz=1000, plant_model=None).verdict == c.verdict
    assert (c.copy(rate_hz=10).verdict, c.copy(rate_hz=10).plant_model) == (None, None)
    assert c.copy(form=pid(1000, kp=900).form).verdict is None
    assert c.copy(plant_model=linear_plant((30, 1, 1, 0), 1000)).verdict is None
    with pytest.raises(InputError, match="sampled at 1000 Hz, and the controller runs at 10;"):
        c.copy(rate_hz=10, plant_model=c.plant_model)


def test_signals_are_named_as_in_a_file():
    named = pid(100, kp=1, signals={"y": ["p [Pa]"], "u": "valve"}).signals
    assert named["y"] + named["u"] == [{"name": "p", "unit": "Pa"}, {"name": "valve", "unit": ""}]


@pytest.mark.parametrize("controller", ["kp = 1", "D = 1\ninput = 'error'"])
@pytest.mark.parametrize("plant", ["", WAVE])
def test_a_reference_for_y_has_its_name_and_unit(tmp_path, plant, controller):
    text = f"{plant}[controller]\n{controller}\n[signals]\ny = 'p [Pa]'\n[loop]\nrate_hz = 7.7\n"
    (tmp_path / "k.toml").write_text(text)
    assert Target(tmp_path / "k.toml").compensator.signals["r"] == [{"name": "p", "unit": "Pa"}]


def test_a_reference_keeps_a_name_of_its_own():
    assert pid(100, kp=1).signals["r"][0]["name"] == "y1"
    assert pid(100, kp=1, signals={"r": "aim"}).signals["r"][0]["name"] == "aim"
    two_inputs = linear_controller(([], [], [], [[1, 2]]), 100, input="y_and_r", n_y=1)
    assert two_inputs.signals["r"][0]["name"] == "r1"


@pytest.mark.parametrize("plant", ["[linear_plant]\nfile = 'p.mat'\n", WAVE])
def test_a_compensator_file_is_designed_again_without_its_mat_files(tmp_path, plant):
    io.savemat(tmp_path / "k.mat", dict(zip("ABCD", LEAD, strict=True)))
    io.savemat(tmp_path / "p.mat", dict(zip("ABCD", LAG, strict=True)))
    (tmp_path / "k.toml").write_text(f"{plant}[controller]\nfile = 'k.mat'\n[loop]\nrate_hz = 7.7\n")
    Target(tmp_path / "k.toml").compensator.save(tmp_path / "k.npz")
    io.savemat(tmp_path / "k.mat", {"D": 5.0})
    (tmp_path / "p.mat").unlink()
    again = Target(Target(tmp_path / "k.npz", 9.1).designed(), 10.3).designed()
    assert np.array_equal(again.run(Y), linear_controller(LEAD, 10.3).run(Y))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: linear_controller((*LEAD, 0.02), 100), "set rate_hz = 50"),
        (lambda: linear_controller(control.tf([1, 0], [1]), 100), "proper"),
        (lambda: linear_controller(([[1, 2]], 1, 1, 0), 100), "A: is 1 x 2"),
        (lambda: linear_controller((np.nan, 1, 1, 0), 100), "finite"),
        (lambda: linear_controller(3, 100), "not a linear system"),
        (lambda: linear_controller(__file__, 100), "cannot be read as a MAT file"),
        (lambda: linear_plant((1e6, 1, 1, 0), 1), "grows too fast"),
        (lambda: linear_plant(([-1], [-2], 3), 100), "scipy.signal.lti"),
        (lambda: linear_plant(([-1], [0.5], 3, 0.01), 100), "could be .zeros, poles"),
        (lambda: pid(10, kp=20, plant=linear_plant(LAG, 1000)), "sampled at 1000 Hz"),
        (lambda: pid(100, kp=1, limits={"umax": 1}), "limits.umax: .* did you mean u_max"),
        (lambda: pid(100, kp=1, limits={"u_min": 2, "u_max": 1}), "put u_min below u_max"),
        (lambda: pid(100, kp=1, signals={"Y": ["p"]}), "signals.Y: is not a known key"),
        (lambda: pid(100, kp=1, signals={"y": [3]}), "signals.y: has 3"),
        (lambda: read_linear("[controller]\nD = 1\n[scenario]\nsed = 1", "f"), "f: scenario.sed: .*seed"),
        (lambda: read_linear("[controller]\nD = 1\n[emulator]\nfoo = 1", "f"), "f: emulator.foo: is not"),
        (lambda: read_linear("[controller]\nD = 1\n[emulator]\nx0 = 1", "f"), "no plant to start"),
        (lambda: read_linear("[controller]\nfile = 'k'", "f", tables={"k": "[]"}), "k: the stored copy"),
        (lambda: pid(100, kp=[1, 2], ki=[1, 2, 3]), "one for each channel"),
        (lambda: read_linear("[linear_plant]\nD = 1", "f"), "f: controller: the section is missing"),
        (lambda: read_linear("[controller]\nD = 1\nkp = 1", "f"), "controller.D: does not go with"),
        (lambda: read_linear("[controller]\nD = 1\n[reference]\nvalue = 1", "f"), "no input for it"),
        (lambda: read_linear("[controller]\nfile = 'no.mat'", "f"), "file: no.mat: is not a file"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()
