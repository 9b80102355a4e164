"""The emulator's plant models against closed forms, the exact transfer function and each other."""

from importlib.resources import files

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.special import i0

from hil.emulator.models._models import LinearModel
from hil.emulator.models._waves import WaveModel
from hil.emulator.models.characteristics import build_scheme
from hil.emulator.models.chunks import Chunks
from hil.emulator.models.resolution import CELL_BUDGET, SLOT_BUDGET
from offline_design.expressions.coefficients import Coefficient
from offline_design.models.matched import matched_plant
from offline_design.plant.response.transfer import Transfer
from offline_design.plant.riemann import Plant, View
from offline_design.plantfile.reading import load, loads
from offline_design.plantfile.spec import Spec
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.errors import InputError


def plant(body, **emulator):
    return loads(f"[plant]\n{body}").with_(emulator=emulator)


def example(name, **emulator):
    return load(files("hil") / "examples" / f"{name}.toml").with_(emulator=emulator)


def waves(spec, period=1e-3):
    return WaveModel(build_scheme(spec, period))


def transfer_error(spec, period, s):
    """The transform of the model's response to a smooth pulse, against the PDE's."""
    t = np.arange(round(22 / s.real.min() / period)) * period
    u = np.outer(np.exp(-(((t - 0.1) / 0.02) ** 2)), np.arange(1, spec.plant.p + 1))
    y = waves(spec.with_(emulator={"x0": None, "xi0": None}), period).respond(u)
    kernel = np.exp(-np.outer(s, t))
    held = kernel @ u * (-np.expm1(-s * period) / (s * period))[:, None]
    exact = np.einsum("kij,kj->ki", Transfer(spec.plant, tolerance=1e-9)(s)[1], held)
    return (np.abs(kernel @ y - exact).max(axis=1) / np.abs(exact).max(axis=1)).max()


AWKWARD = """
length = 2
Lambda = [-4, "5 + z", "5 + z", "-2 - sin(z)"]
A = [[-1, 2, "z", 0], [1, 0.5, 3, -1], ["abs(z - 0.7)", -2, 0, 1], [0.5, 1, 0, 1]]
C1 = [[1], ["z"], [0], [-1]]
Q0 = [[0.5, 0.1], [0, -0.4]]
Q1 = [[0.3, 0], [0.2, 0.6]]
F = [[-2]]
B = [[1, -1]]
C2 = [[1], [0.5]]
G_u = [[2, 1], [0, -1]]
M_y = [[1, 1], [0, 3]]
N_y = [[0.5], [-1]]
"""


@pytest.mark.parametrize("name", ["coupled4", "fragile", "drill_string", "varying5", "awkward"])
def test_matches_the_exact_transfer_function(name):
    spec = plant(AWKWARD) if name == "awkward" else example(name)
    period = 1e-4
    s = 15 + 1j * np.array([0, 3, 10, 30])
    # Sampling moves each jump of the held input by up to half a tick.
    assert transfer_error(spec, period, s) < 0.6 * period * np.abs(s).max()


def test_converges_at_second_order_to_a_closed_form():
    # Until the far end is felt, y has the transform 1 / sqrt(s^2 - c^2).
    c, period = 3.0, 1 / 64
    t = np.arange(48) * period
    exact = i0(c * t)
    errors = []
    for refine in (1, 2, 4):
        spec = plant(f"Lambda = [1, -1]\nA = [[0, {c}], [{c}, 0]]\nQ0 = 0\nQ1 = 0", x0=[1, 0], refine=refine)
        errors.append(np.abs(waves(spec, period).respond(np.zeros((48, 1)))[:, 0] - exact).max())
    assert errors[0] < 1e-4 * exact.max()  # the error grows with the solution, which reaches 2.6
    # Second order gains 4 from each halving. The coarsest cells fall a little short of that.
    assert errors[0] > 3.3 * errors[1] and errors[1] > 3.5 * errors[2] and errors[0] > 16 * errors[2]


@pytest.mark.parametrize("name", ["fragile", "varying5"])
def test_refining_changes_little(name):
    u = np.zeros((1200, example(name).plant.p))
    coarse, fine = (waves(example(name, refine=refine)).respond(u) for refine in (1, 2))
    assert np.median(np.abs(coarse - fine)) < 2e-5 * np.median(np.abs(fine))


def test_carries_a_profile_along_varying_speeds():
    spec = plant('Lambda = ["1 + z", -1]\nA = [[-0.5, 0], [0, 0]]\nQ0 = 0\nQ1 = 0', x0=["sin(3*z)", 0])
    model, t = waves(spec), np.arange(300) * 1e-3
    y = model.respond(np.zeros((300, 1)))[:, 0]
    assert y == pytest.approx(np.exp(-0.5 * t) * np.sin(3 * np.expm1(t)), abs=1e-6)
    origin = (1 + model.z) * np.exp(0.3) - 1
    inside = (origin < 0.99) & (model.z > 0)
    assert model.snapshot()[0][inside, 0] == pytest.approx(
        np.exp(-0.15) * np.sin(3 * origin[inside]), abs=1e-6
    )


def test_a_jump_that_arrives_on_a_tick_counts_half():
    y = waves(plant("Lambda = [100, -100]\nQ0 = 0\nQ1 = 0")).respond(np.ones((13, 1)))[:, 0]
    assert y == pytest.approx([0] * 10 + [0.5, 1, 1], abs=2e-11)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(5, 20), st.floats(5, 20))
def test_a_lossless_line_keeps_the_energy_of_the_fastest_input(forward, back):
    model = waves(plant(f"Lambda = [{forward}, -{back}]\nQ0 = 1\nQ1 = -1"))
    burst = (np.hanning(40) * (-1) ** np.arange(40))[:, None]
    model.respond(burst)

    def energy():
        w = model.snapshot()[0]
        return (w**2 / [forward, back]).sum(axis=1).mean()

    before = energy()
    model.respond(np.zeros((4000, 1)))  # ten round trips or more
    assert energy() == pytest.approx(before, rel=0.03)


@pytest.mark.parametrize("speeds", ["2, -2", "2, -1", "2.9, -1.3"])
def test_coupling_breeds_no_mode_near_nyquist(speeds):
    # The coupling is skew and the ends lose energy, so the PDE decays. Waves that resonated would grow.
    model = waves(plant(f"Lambda = [{speeds}]\nA = [[0, 8], [-8, 0]]\nQ0 = 0.9\nQ1 = 0.5"), 1e-2)
    model.respond(np.random.default_rng(1).standard_normal((300, 1)))
    before = model.norm
    model.respond(np.zeros((3000, 1)))
    assert model.norm < 0.05 * before


def test_the_norm_sees_waves_shorter_than_a_cell():
    spec = plant("Lambda = [0.01, -0.01]\nA = [[0, 1e-4], [1e-4, 0]]\nQ0 = 0\nQ1 = 0")
    model = waves(spec, 1e-2)
    model.respond(np.random.default_rng(2).choice([-1.0, 1.0], (10000, 1)))
    assert model.norm == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("basis", [np.eye(2), np.array([[500.0, -500], [1, 1]])])
def test_the_norm_follows_a_spike_without_flicker(basis):
    view = View(Coefficient(basis))
    model = waves(Spec.from_plant(Plant(Lambda=[1.1, -0.9], Q0=0, Q1=0, view=view)))
    model.respond([[1.0], [0], [0]])
    for _ in range(40):
        model.respond([[0.0]])
        assert model.norm == pytest.approx(np.linalg.norm(basis[:, 0]) * np.sqrt(1.1e-3), rel=3e-12)


def test_the_norm_is_in_the_users_variables_even_where_waves_cancel():
    spec = example("drill_torsion", x0=[0, "sin(pi*z/length)"], xi0=[0])
    model = waves(spec)
    assert model.norm == pytest.approx(np.sqrt(0.5), rel=1e-3)
    model.respond(np.zeros((100, 1)))
    assert model.norm == pytest.approx(np.sqrt((model.snapshot()[0] ** 2).sum(axis=1).mean()), rel=2e-3)


def test_disturbances_enter_where_they_should():
    spec = plant("Lambda = [10, -10]\nQ0 = 0\nQ1 = 0\nF = [[-2, 1], [0, -3]]\nB = [[0], [0]]")
    model = waves(spec)
    model.respond(np.zeros((500, 1)), [0.7, 1, 2])
    w, xi = model.snapshot()
    assert w[:, 1] == pytest.approx(0.7, abs=1e-13)
    assert xi == pytest.approx(
        np.linalg.solve(spec.plant.F, (expm(0.5 * spec.plant.F) - np.eye(2)) @ [1, 2]), abs=3e-12
    )
    assert model.norm == pytest.approx(np.sqrt(0.49 + xi @ xi), abs=1e-13)


def test_the_cost_is_bounded_for_a_slow_plant_at_a_high_rate():
    scheme = build_scheme(plant("Lambda = [0.03, -0.02]\nA = [[0, 0.01], [0.02, 0]]\nQ0 = 1\nQ1 = 0.5"), 1e-4)
    assert scheme.n_cells < 1.01 * CELL_BUDGET
    assert scheme.segments[0].slots.sum() <= SLOT_BUDGET


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("Lambda = [1e-6, -1]", "too slow"),
        ("Lambda = [1e8, -1e8]", "too fast"),
        ("Lambda = [1, -1]\nA = [[-900, 0], [0, 0]]", "diagonal"),
    ],
)
def test_a_plant_past_the_limits_is_refused(body, cause):
    with pytest.raises(InputError, match=cause):
        build_scheme(plant(f"{body}\nQ0 = 0\nQ1 = 0"), 1e-3)


def test_the_matched_model_agrees_with_the_independent_one():
    spec = plant(AWKWARD, x0=["(z*(2 - z))^3", 0, 0, 0])
    ramp = np.sin(np.arange(600)[:, None] * 2e-3) ** 3
    models = [waves(spec), LinearModel(matched_plant(spec, 300))]
    y = [model.respond(ramp * [1, -1], ramp * [0.3, -0.5, 2]) for model in models]
    assert np.abs(y[0] - y[1]).max() < 2e-3 * np.abs(y[0]).max()
    assert models[0].norm == pytest.approx(models[1].norm, rel=1e-4)


@pytest.mark.parametrize("states", [0, 1, 9, 70])
def test_a_linear_plant_agrees_with_its_numpy_twin(states):
    rng = np.random.default_rng(states)
    A, B, C, D, x = (
        rng.standard_normal(shape) for shape in [(states, states), (states, 2), (3, states), (3, 2), states]
    )
    A /= 2 * np.sqrt(states + 1)
    inputs, before = rng.standard_normal((20, 2)), np.zeros(2)
    model = LinearModel(DiscretePlant(A, B, C, D, x0=x))
    for u, y in zip(inputs, model.respond(inputs), strict=True):
        assert y == pytest.approx(C @ x + D @ before, abs=1e-13)
        x, before = A @ x + B @ u, u
    assert model.norm == pytest.approx(np.linalg.norm(x), abs=1e-13)


def dense(chunks, width):
    matrix = np.zeros((len(chunks.ends), width + 3))
    rows = np.searchsorted(chunks.ends, np.arange(len(chunks.columns)), side="right")
    np.add.at(matrix, (rows[:, None], chunks.columns[:, None] + np.arange(4)), chunks.weights.reshape(-1, 4))
    return matrix[:, :width]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 19), st.integers(-3, 3)), max_size=40))
def test_chunks_hold_the_matrix(entries):
    rows, columns, values = np.array(entries, dtype=np.intp).reshape(-1, 3).T
    matrix = np.zeros((5, 20))
    np.add.at(matrix, (rows, columns), values)
    assert np.array_equal(
        dense(Chunks.from_entries(5, rows, columns // 10, columns, 1.0 * values), 20), matrix
    )
    assert np.array_equal(dense(Chunks.from_dense(matrix), 20), matrix)


def test_the_wave_model_agrees_with_its_numpy_twin():
    scheme = build_scheme(plant(AWKWARD), 2e-2)
    (line,) = scheme.segments
    n, M, total = len(line.slots), line.cell_steps, line.cells.sum()
    K, first = dense(line.coupling, total + 1), np.cumsum(line.cells) - line.cells
    rings = [[0.0] * slots for slots in line.slots]
    scattered, inflow, out, leaving, xi, last_xi = np.zeros(total), *np.zeros((3, n)), *np.zeros((2, 1))
    inputs, expected = np.random.default_rng(3).standard_normal((30, 2)), []
    for step in range(len(inputs) * scheme.sub_steps):
        if step % M == 0:
            padded = [ring + [inflow[i]] * (line.cells[i] * M - len(ring)) for i, ring in enumerate(rings)]
            v = np.concatenate(padded).reshape(-1, M).mean(axis=1) + scattered
            middle, last_xi = 1.5 * xi - 0.5 * last_xi, xi
            scattered = scattered + K @ np.append(v + K @ np.append(v, middle) / 2, middle)
            slope, leaving = scattered[first] - leaving, scattered[first]
            scattered[first] = 0
            scattered = np.roll(scattered, -1)
        last_out, out = out, [ring.pop(0) for ring in rings] + leaving + slope * ((step % M + 0.5) / M - 0.5)
        if step % scheme.sub_steps == 0:
            expected.append(scheme.sensor @ np.append((last_out + out) / 2, xi))
        ends = scheme.boundary @ np.append(out, xi) + scheme.drive[:, :2] @ inputs[step // scheme.sub_steps]
        for i, ring in enumerate(rings):
            ring.append(inflow[i] + line.all_pass[i] * (ends[i] - ring[-1]))
        inflow, xi = ends[:n], ends[n:]
    assert WaveModel(scheme).respond(inputs) == pytest.approx(np.array(expected), abs=1e-12)
