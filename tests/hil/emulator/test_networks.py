"""The independent model on plants of any shape: junctions, jumps, loops, short and lossy segments."""

import numpy as np
import pytest

from hil.emulator.models._waves import WaveModel
from hil.emulator.models.characteristics import build_scheme
from hil.scenarios import Disturbance, Mismatch, WaveSpeed
from hil.simulation.closed_loop import simulate
from offline_design.plantfile.reading import loads
from runtime.errors import InputError
from tests.support.networks import RING, TEE, network_text, tree

STEPPED = """
[parameters]
step = 400
ratio = 3
Z = { breaks = ["step"], pieces = [2, "2*ratio"] }
c = { breaks = ["step"], pieces = [1000, "1000*sqrt(ratio)"] }
[signals]
w = ["v", "i"]
u = ["u"]
xi = ["a", "b"]
[plant]
length = 1000
Lambda = [[0, "-c*Z"], ["-c/Z", 0]]
A = [[0, 0], [0, -3]]
boundary = ["v(0) = a", "v(length) = b"]
ode = ["0.1*a' = u - i(0) - a/3", "0.05*b' = i(length)"]
sensor = ["b"]
"""
MASSES = {"a": (0.2, 0.05), "c": (0.1, 0.03)}
SHORT = [("a", "b", 500, 1000, 2.0, 2), ("b", "d", 0.7, 1000, 60.0, 9), ("d", "c", 300, 900, 1.5, 1)]
SHAPES = {
    "stepped": STEPPED,
    "tapered": STEPPED.replace("[2, ", '["2 + z/300", ').replace(
        "A = ", 'C1 = [["z/900", 0], [0, -1]]\nA = '
    ),
    "tee": network_text(TEE, MASSES, "a", ["c"]),
    "ring": network_text(RING, MASSES, "a", ["c"]),
    "masses": network_text([("a", "c", 370, 1100, 2.0, 3)], MASSES, "a", ["c"]),
    "short": network_text(SHORT, MASSES, "a", ["c"]),
}


def waves(spec, period, refine=1):
    return WaveModel(build_scheme(spec.with_(emulator={"refine": refine}), period))


def pulse(ticks, width):
    return np.sin(np.pi * np.minimum(np.arange(ticks) / width, 1))[:, None] ** 4


@pytest.mark.parametrize("shape", SHAPES)
def test_converges_to_the_exact_response_at_second_order(shape):
    spec, period, s = loads(SHAPES[shape]), 4e-3, 5 + 1j * np.array([0, 4, 15])
    # A held input, sampled again: the sum over all the aliases of s.
    aliases = s[:, None] + 2j * np.pi / period * np.arange(-150, 151)
    response = spec.plant.frequency_response(aliases).reshape(aliases.shape)
    exact = -np.expm1(-s * period) * (response / (aliases * period)).sum(axis=1)
    kernel, u = np.exp(-np.outer(s, np.arange(1250) * period)), np.eye(1250, 1)
    errors = [np.abs(kernel @ waves(spec, period, n).respond(u)[:, 0] / exact - 1).max() for n in (1, 2, 4)]
    assert errors[0] < {"tapered": 3e-3}.get(shape, 4e-4)
    assert errors[0] > 3.8 * errors[1] > 3.8**2 * errors[2]


@pytest.mark.parametrize("turned", [(), (1, 4), (0, 1, 2, 3, 4)])
def test_a_uniform_line_is_the_same_in_five_pieces_either_way_round(turned):
    nodes, lengths = "apqrsc", (130, 45.5, 310, 7.3, 207.2)
    pieces = [
        (*nodes[k : k + 2][:: -1 if k in turned else 1], length, 1000, 2.0, 1.5)
        for k, length in enumerate(lengths)
    ]
    whole, cut = (
        waves(loads(network_text(lines, MASSES, "a", ["a", "c"])), 2e-3).respond(pulse(2500, 100))
        for lines in ([("a", "c", 700, 1000, 2.0, 1.5)], pieces)
    )
    assert np.abs(cut - whole).max() < 2e-5 * np.abs(whole).max()


@pytest.mark.parametrize("capacity", [0, 0.02])
def test_a_lossless_network_keeps_its_energy(capacity):
    lines = [(*line[:5], 0) for line in (*RING, ("b", "d", 111, 800, 0.6))]
    model = waves(loads(network_text(lines, {"c": (0, capacity)}, "a", ["d"])), 1e-3)
    weights = [length / speed * Z**power for _, _, length, speed, Z, _ in lines for power in (-1, 1)]

    def energy():
        w, xi = model.snapshot()
        return np.trapezoid(w**2, model.z, axis=0) @ weights + capacity * xi @ xi

    model.respond(pulse(300, 150) - pulse(300, 300) / 2)
    before = energy()
    model.respond(np.zeros((20000, 1)))  # some thirty times round the ring
    assert energy() == pytest.approx(before, rel=5e-5)


def test_the_norm_sums_each_lines_mean_square():
    x0 = '[emulator]\nx0 = { s0 = ["sin(pi*z/length)", 0], s2 = [1, "2*z/length"] }\nxi0 = [0, 3]'
    assert waves(loads(SHAPES["tee"] + x0), 1e-3).norm ** 2 == pytest.approx(0.5 + 1 + 4 / 3 + 9, rel=1e-3)
    stepped = loads(STEPPED).with_(emulator={"x0": ["z/length", 0]})
    assert waves(stepped, 1e-3).norm ** 2 == pytest.approx(1 / 3, rel=2e-3)


def test_a_sensor_sees_the_input_of_the_last_sub_step_and_no_disturbance():
    spec = loads(network_text([("a", "c", 500, 1000, 2.0, 0)], {}, "a", ["a", "c"]))
    u = np.arange(1.0, 6)[:, None]
    assert waves(spec, 1e-3).respond(u, [7.0])[:, 0] == pytest.approx(2 * (u[:, 0] - 1))
    for late, seen in ((0.5, 1), (1 - 1 / 64, 0.25)):  # a tick has 16 sub-steps
        run = simulate(spec, None, 0.003, scenario=[{"kind": "failure", "value": 1}], delay=late * 1e-3)
        assert run.y[:, 0] == pytest.approx([0, 2 * seen, 2, 2])


def test_both_models_agree_on_a_network_with_every_kind_of_disturbance():
    outputs = {"outputs": [{"name": "s1.i", "at": 120}]}
    spec = loads(network_text(TEE, MASSES, "a", ["c", "d"])).with_(reference=outputs, loop={"states": 200})
    faults = [Disturbance(at=at, value=1, frequency_hz=0.4) for at in ("input", "far_end", "ode")]
    ours, matched = (
        simulate(spec.with_(emulator={"model": model}), None, 2, scenario=faults, snapshots=2)
        for model in ("independent", "matched")
    )
    for key, tolerance in {"y": 4e-3, "xi": 3e-4, "outputs": 7e-3, "norm": 1e-4}.items():
        a, b = getattr(ours, key), getattr(matched, key)
        assert np.abs(a - b).max() < tolerance * np.abs(a).max()


def test_an_output_is_read_in_its_own_lines_z():
    x0 = '[emulator]\nx0 = { s0 = ["z", 0], s1 = ["z^2", 0] }\n'
    outputs = "[reference]\noutputs = [{ at = 100, w = [1, 0, 0.01, 0, 0, 0] }]"
    run = simulate(loads(SHAPES["tee"] + x0 + outputs), None, 0.001)
    assert run.outputs[0] == pytest.approx([200], rel=1e-5)


@pytest.mark.parametrize(
    "fault", [Mismatch(parameters={"step": 650}), Mismatch(parameters={"ratio": 1}), WaveSpeed(factor=1.2)]
)
def test_the_profile_stays_in_place_when_a_jump_moves_or_goes(fault):
    spec = loads(STEPPED).with_(emulator={"x0": ["sin(pi*z/length)^4", 0]})
    changed, same = (
        simulate(spec, None, 0.3, scenario=faults, snapshots=2).snapshots
        for faults in ([fault.model_copy(update={"start": 0.3})], [])
    )
    assert 0 < np.abs(changed.w - same.w).max() < 1e-3
    assert np.array_equal(changed.xi, same.xi)


def test_a_mismatch_that_takes_the_input_off_its_end_is_refused():
    text = network_text(TEE, {}, "a", ["c"]).replace("+ u", "+ g*u") + "[parameters]\ng = 1"
    with pytest.raises(InputError, match="input"):
        simulate(loads(text), None, 1, scenario=[Mismatch(parameters={"g": 0}, start=0.5)])


@pytest.mark.parametrize("speeds", [(-0.5, 2), (-1, -3)])
def test_a_very_lossy_exchange_keeps_a_uniform_temperature(speeds):
    spec = loads(f"""
[signals]
w = ["hot", "cold"]
u = ["inlet"]
[plant]
Lambda = {list(speeds)}
A = [["-10 - 5*z", "10 + 5*z"], [45, -45]]
boundary = ["hot(0) = inlet", "cold({"length" if speeds[1] > 0 else 0}) = inlet"]
sensor = ["hot(length)"]
[emulator]
x0 = [1, 1]
""")
    y = waves(spec, 0.02).respond(np.ones((500, 1)))
    assert y[-1] == pytest.approx(1, abs=1e-4)


def test_a_short_segment_leaves_the_cells_of_the_long_ones_alone():
    without = build_scheme(loads(network_text([SHORT[0], ("b", *SHORT[2][1:])], MASSES, "a", ["c"])), 4e-3)
    scheme = build_scheme(loads(SHAPES["short"]), 4e-3)
    assert scheme.n_cells <= without.n_cells + 12


def test_a_segment_that_is_too_short_is_named():
    lines = [SHORT[0], ("b", "c", 1e-4, 1000, 2.0, 0)]
    with pytest.raises(InputError, match="the segment s1 is too short"):
        build_scheme(loads(network_text(lines, MASSES, "a", ["c"])), 1e-3)


def test_the_boundary_system_of_a_large_network_stays_sparse():
    shunts = {f"n{k}": (0.05, 0.01) for k in range(31)}
    for ends in ({}, shunts):
        scheme = build_scheme(loads(network_text(tree(30), ends, "n0", ["n30"])), 1e-3)
        assert np.count_nonzero(scheme.boundary) < 4 * len(scheme.boundary)
