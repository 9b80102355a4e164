import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from offline_design.errors import PlantError
from offline_design.expressions.scope import Scope
from offline_design.expressions.splines import Spline


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2*3^2", 18),
        ("2**3^2", 512),
        ("2^-1", 0.5),
        ("8/4/2", 1),
        ("1 - 2 - 3", -4),
        ("007 + .5 + 2. + 1E1", 19.5),
        ("lambda*\u03c1", 6),
        ("\u22122 \u00d7 3\u00b2", -18),
        ("2\u00b3\u00b2", 2**32),
        ("2\u207b\u00b9\u2070*3", 3 / 1024),
        ("lambda(0) + lambda(length) + lambda(z)", 6),
        ("max(1, min(5, 3)) + abs(-1) + step(0)", 5),
        ("ln(e) + cos(pi)", 0),
        ("-1+2j", -1 + 2j),
        ("-lambda + 2i*lambda", -2 + 4j),
        ("+".join(["1"] * 500), 500),
    ],
)
def test_value(text, value):
    assert Scope({"lambda": 2.0, "\u03c1": 3.0, "length": 5.0}).value(text) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("9**9**9", "infinity"),
        ("1/0", "infinity"),
        ("1e999", "infinity"),
        ("sqrt(-1)", "NaN"),
        ("__import__('os')", "unexpected"),
        ("z.real", "not defined"),
        ("z.a.b", "unexpected"),
        ("[1]*9", "unexpected"),
        ("2 z", "needs an operator"),
        ("1,5", "decimals with a point"),
        ("sin(1,5)", "decimals with a point"),
        ("(1 + z", "ends too early"),
        ("", "ends too early"),
        ("sinn(z)", "did you mean 'sin'"),
        ("sped", "did you mean 'speed'"),
        ("speed(1 + z)", r"write speed\*"),
        ("speed(0.5)", "write speed alone"),
        ("2\u00b23", "needs an operator"),
        ("2j*z", "complex"),
        ("(" * 40 + "1" + ")" * 40, "limit of 32"),
        ("-" * 900 + "1", "limit of 32"),
        ("1+" * 501, "limit of 1000"),
        ("+".join("z" * 400), "150 in a row"),
    ],
)
def test_refusal(text, message):
    with pytest.raises(PlantError, match=message):
        Scope({"speed": 2.0}).entry(text)


trees = st.recursive(
    st.sampled_from(["z", "2.0", "0.3"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*"), inner).map(" ".join),
        inner.map("sin({})".format),
        inner.map("-({})**2".format),
        inner.map("({})/4.0".format),
    ),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=80, deadline=None)
@given(trees)
def test_agrees_with_python(text):
    value = Scope().entry(text)
    found = value(np.array([0.7]))[0] if callable(value) else value
    assert found == pytest.approx(eval(text, {"z": 0.7, "sin": math.sin}), rel=1e-12)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text("z1.e+-*/^(),' j", max_size=10))
def test_any_text_gives_a_value_or_a_refusal(text):
    try:
        value = Scope().value(text)
    except PlantError as error:
        assert ";" in str(error)
    else:
        assert callable(value) or np.isfinite(value)


def test_kinks_and_jumps_are_found():
    profile = Scope().entry("abs(z - 0.3) + step(z^2 - 0.5) + max(z, 0.9) + abs(z + 1)")
    assert sorted(profile.breaks(1.0)) == pytest.approx([0.3, math.sqrt(0.5), 0.9], abs=1e-14)


@pytest.mark.parametrize("points", [2, 3, 4, 5, 30])
def test_spline_agrees_with_scipy(points):
    rng = np.random.default_rng(points)
    z, values = np.cumsum(rng.uniform(0.2, 1, points)), rng.normal(size=(points, 2))
    fine, ours, theirs = np.linspace(z[0], z[-1], 99), Spline.through(z, values), CubicSpline(z, values)
    np.testing.assert_allclose(ours(fine), theirs(fine), rtol=0, atol=3e-13)
    np.testing.assert_allclose(ours.slope(fine), theirs(fine, 1), rtol=0, atol=3e-12)
