"""Plants of any shape against two-port formulas, and what a malformed network is told."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from offline_design.models.elements import meshes
from offline_design.models.galerkin import Galerkin
from pdeloop import PlantError, Spec, loads, physical_plant
from tests.support.networks import RING, TEE, network_text, nodal_response, tree

STEPPED = [("a", "b", 300, 1000, 2.0, 0.4), ("b", "c", 170, 1200, 3.5, 0.2), ("c", "d", 240, 900, 1.2, 0.7)]
CASES = {
    "stepped line": (STEPPED, {"d": (0.1, 0)}, "a", "abd"),
    "tee": (TEE, {"c": (0.05, 0), "d": (0, 0.02)}, "a", "abcd"),
    "ring": (RING, {"b": (0.1, 0)}, "a", "ac"),
    "a mass at each end": (STEPPED[:1], {"a": (0, 0.05), "b": (0.02, 0.01)}, "a", "ab"),
    "thirty segments": (tree(30), {"n0": (0.3, 0)}, "n0", ["n0", "n30"]),
}
TEE_TEXT = network_text(*CASES["tee"])


def past_the_50th_resonance(lines, points=4000):
    """Resonances lie pi over the sum of the transit times apart, on average."""
    return 1j * np.linspace(0.01, 55 * np.pi / sum(line[2] / line[3] for line in lines), points)


@pytest.mark.parametrize("case", CASES)
def test_the_response_is_that_of_the_two_ports(case):
    s = past_the_50th_resonance(CASES[case][0])
    found = loads(network_text(*CASES[case])).plant.frequency_response(s)
    np.testing.assert_allclose(found, nodal_response(*CASES[case], s), rtol=1e-10)


@pytest.mark.parametrize("varying", ["", "*(1 + 1e-14*z)"], ids=["closed form", "integrated"])
def test_a_line_with_jumps_and_inner_sensors_is_the_stepped_line(varying):
    plant = loads(f"""
        [parameters]
        c = {{ breaks = [300, 470], pieces = [1000, 1200, 900] }}
        Z = {{ breaks = [300, 470], pieces = [2, 3.5, 1.2] }}
        loss = {{ breaks = [300, 470], pieces = [0.4, 0.2, 0.7] }}
        [signals]
        w = ["v", "i"]
        u = ["u"]
        [plant]
        length = 710
        Lambda = [[0, "-c*Z"], ["-c/Z", 0]]
        A = [[0, 0], [0, "-loss{varying}"]]
        boundary = ["i(0) = u", "i(length) = 0.1*v(length)"]
        sensor = ["v(0)", "v(100)", "v(300)", "v(710)"]
    """).plant
    lines = [("a", "x", 100, *STEPPED[0][3:]), ("x", "b", 200, *STEPPED[0][3:]), *STEPPED[1:]]
    s = past_the_50th_resonance(lines, 500)
    expected = nodal_response(lines, {"d": (0.1, 0)}, "a", "axbd", s)
    np.testing.assert_allclose(plant.frequency_response(s), expected, rtol=1e-7 if varying else 1e-10)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.lists(st.booleans(), min_size=5, max_size=5), st.integers(0, 99))
def test_cutting_a_line_and_turning_its_parts_changes_nothing(turned, seed):
    shares, shunts = np.random.default_rng(seed).dirichlet([3] * 5), {"n0": (0.1, 0), "n5": (0, 0.01)}
    whole = [("n0", "n5", 500, 1000, 2.0, 0.4)]
    parts = [
        (*(f"n{k}", f"n{k + 1}")[:: -1 if turn else 1], 500 * share, *whole[0][3:])
        for k, (share, turn) in enumerate(zip(shares.tolist(), turned, strict=True))
    ]
    one, five = (loads(network_text(lines, shunts, "n0", ["n0", "n5"])).plant for lines in (whole, parts))
    s = past_the_50th_resonance(whole, 200)
    np.testing.assert_allclose(five.frequency_response(s), one.frequency_response(s), rtol=1e-10)
    assert five.round_trip == pytest.approx(one.round_trip, rel=1e-12)


@pytest.mark.parametrize("case", ["tee", "ring", "a mass at each end"])
def test_the_galerkin_model_converges_to_it(case):
    plant, s = loads(network_text(*CASES[case])).plant, np.array([1 + 2j, 1 + 9j])
    errors = []
    for size in 4, 16:
        model = Galerkin(plant, meshes(plant, size * plant.n))
        found = model.C @ np.linalg.solve(s[:, None, None] * np.eye(model.size) - model.A, model.B) + model.D
        errors.append(np.abs(found / nodal_response(*CASES[case], s) - 1).max())
    assert errors[1] < min(1e-5, errors[0] / 1000)


def test_a_riemann_form_whose_speed_jumps_has_continuous_waves():
    text = "[plant]\nLambda = [{ breaks = [0.25], pieces = [1, 3] }, -2]\nQ0 = 0.5\nQ1 = 0.6\n"
    text += "F = -1\nB = 1\nN_y = 2"
    s = np.array([0.3j, 40j])
    expected = (1 + 2 / (s + 1)) * np.exp(-0.5 * s) / (1 - 0.3 * np.exp(-s))
    np.testing.assert_allclose(loads(text).plant.frequency_response(s)[:, 0, 0], expected, rtol=1e-12)


def test_each_segment_has_its_own_z_and_length():
    text = """
        [parameters]
        c = "1 + z/length"
        [signals]
        u = ["u"]
        [plant]
        boundary = ["a.T(0) = u", "b.T(0) = a.T(length)"]
        sensor = ["b.T(length/2)"]
        [plant.segments]
        a = { w = ["T [K]"], length = 2, Lambda = ["-c"] }
        b = { w = ["T [K]"], length = 6, Lambda = ["-c"] }
        [emulator]
        x0 = { b = ["z/length + c"] }
    """
    spec = loads(text)
    delay = 2 * np.log(2) + 6 * np.log(1.5)
    assert spec.plant.frequency_response(3j).item() == pytest.approx(np.exp(-3j * delay), rel=1e-11)
    assert spec.w0([0.5]).tolist() == [[0, 2]]
    assert [signal.label for signal in spec.signals.w] == ["a.T [K]", "b.T [K]"]
    with pytest.raises(PlantError, match="'c' has a value only within a segment"):
        loads(text.replace("= u", "= c(0)*u"))


def test_a_network_from_python_survives_its_text_and_pickling():
    plant = physical_plant(
        signals={"u": ["u"]},
        segments={
            "a": {"w": ["v", "i"], "length": 2, "Lambda": lambda z: [[0, -1 - z], [-1, 0]]},
            "b": {"w": ["v", "i"], "Lambda": [[0, "-1 - step(z - 0.4)"], [-2, 0]], "A": [[0, 0], [0, -1]]},
        },
        boundary=["a.i(0) = u", "a.v(2) = b.v(0)", "a.i(2) = b.i(0)", "b.v(1) = b.i(1)"],
        sensor=["a.v(0)", "b.i(0.7)"],
    )
    spec, s = Spec.from_plant(plant), np.array([0.5j, 7j])
    again = pickle.loads(pickle.dumps(loads(spec.text, tables=spec.tables)))
    np.testing.assert_allclose(again.plant.frequency_response(s), plant.frequency_response(s), rtol=1e-8)


def test_a_pole_gives_nan_and_a_bad_s_is_refused():
    plant = loads("[plant]\nLambda = [1, -1]\nQ0 = 1\nQ1 = 1").plant
    assert np.isnan(plant.frequency_response([0, 1j])[:, 0, 0]).tolist() == [True, False]
    for s in (np.nan, "fast"):
        with pytest.raises(PlantError, match="s: must be"):
            plant.frequency_response(s)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "'s1.v(0) = s0.v(length)', ",
            "",
            r"0 condition.* z = 0 of s1|2 cond.*z = 0 of s1.*s1.v\(0\).* open",
        ),
        ("'+ s1.i(length) = 0.05*s1.v(length)', ", "", r"0 cond.* z = length of s1.*leaves s1.v\(length\)"),
        ("boundary = [", "boundary = ['s0.v(0) = 0', ", r"2 cond.* z = 0 of s0.*too many on s0.v\(0\)"),
        ("+ s1.i(length) = 0.05*", "3.5*s1.i(length) = -", r"z = length of s1 do not fix.*s1.i\(length\)"),
        ("s1.v(0) =", "s1.p(0) =", "'s1.p' is neither a signal.*did you mean 's1.[vi]'"),
        ("s1.v(0) =", "s1.v(171) =", "outside its segment; give a z from 0 to 170"),
        ("s1.v(0) = s0.v(length)", "s1.v(9) = s0.v(9)", "no distributed variable at an end"),
        ("length = 170", "lenght = 170", "plant.segments.s1.lenght: .*did you mean 'length'"),
        ("length = 170", "length = -1", "plant.segments.s1.length: .*positive"),
        ("[[0, -4200.0]", "[[0, 4200.0]", "plant.segments.s1.Lambda: .*not hyperbolic"),
        ("segments.s1]", 'segments."s 1"]', "cannot stand in an equation"),
        ("[plant]", "[plant]\nlength = 3", "each has its own length"),
        ("[plant]", "w = ['v']\n[plant]", "remove signals.w"),
        ("[signals]", "[parameters]\nlength = 1\n[signals]", "parameters.length: in a network"),
        ("[signals]", "[emulator]\nx0 = { s4 = [0, 0] }\n[signals]", "x0.s4: is not a segment"),
    ],
)
def test_a_malformed_network_is_refused_by_end_and_variable(old, new, message):
    assert old in TEE_TEXT
    with pytest.raises(PlantError, match=message):
        loads(TEE_TEXT.replace(old, new, 1))


def test_too_many_segments_are_refused():
    with pytest.raises(PlantError, match="65 segments, over the limit of 64"):
        loads(network_text(tree(65), {}, "n0", ["n0"]))
