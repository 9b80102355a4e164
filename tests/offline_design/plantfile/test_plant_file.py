import math
import pickle
import subprocess
import sys

import numpy as np
import pytest

from offline_design.errors import PlantError
from offline_design.plant.riemann import Plant
from offline_design.plantfile.reading import load, loads
from offline_design.plantfile.spec import Spec

TEXT = """# Tension in \u00b5N, "quoted" here
name = "r\u00e9f"
[parameters]
fast = "2*slow"
slow = 1.5
taper = "1 + z/length"
[signals]
y = ["tip [\u00b5m]"]
[plant]
length = 2
Lambda = ["-slow*taper", "fast"]
A = [[0.1, "sin(z)"], ["-z^2", -0.5]]
Q0 = [["taper(length)"]]
Q1 = -0.25
F = [[0, 1], [-1, 0]]
B = [0, 1]
[design]
controller_poles = ["-slow+2j", "-slow-2j"]
[emulator]
x0 = ["z", 0]
"""
Z = np.linspace(0, 2, 9)


def check(spec):
    plant = spec.plant
    assert (spec.name, plant.p, plant.m, plant.n_xi, list(plant.positive)) == ("r\u00e9f", 1, 1, 2, [1])
    assert spec.parameters == {"fast": 3, "slow": 1.5}
    assert spec.signals.y[0] == ("tip", "\u00b5m")
    assert spec.design.controller_poles == (-1.5 + 2j, -1.5 - 2j)
    assert (plant.Q0.tolist(), plant.Q1.tolist(), plant.B.tolist()) == ([[2]], [[-0.25]], [[0], [1]])
    np.testing.assert_allclose(plant.transit_times, [2 * math.log(2) / 1.5, 2 / 3], rtol=1e-13)
    np.testing.assert_allclose(plant.A(Z)[:, 1], np.column_stack([-(Z**2), 0 * Z - 0.5]), rtol=0, atol=1e-13)
    np.testing.assert_allclose(spec.x0(Z)[:, 0], Z, rtol=0, atol=1e-13)


def curly(text):
    parts = text.split('"')
    return "".join(part + "\u201c\u201d"[k % 2] for k, part in enumerate(parts[:-1])) + parts[-1]


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("-", "\u2212").encode(),
        TEXT.replace("-", "\u2013").replace(" ", "\u00a0").encode("cp1252"),
        curly(TEXT).encode(),
        curly(TEXT).encode("cp1252"),
        TEXT.encode("cp1252") + "# \u0442\u0440\u043e\u0441".encode("cp1251"),
    ],
    ids=range(13),
)
def test_a_file_as_people_save_it(tmp_path, data):
    (tmp_path / "a.toml").write_bytes(data)
    spec = load(tmp_path / "a.toml")
    check(spec)
    check(loads(spec.text))


def test_a_copy_says_the_same_in_its_text():
    spec = loads(TEXT)
    check(pickle.loads(pickle.dumps(spec)))
    copy = spec.with_(
        parameters={"slow": np.float64(1)}, design={"observer_poles": np.array([-1 + 1j, -1 - 1j])}
    )
    for found in (copy, loads(copy.text)):
        assert found.plant.speeds(0).tolist() == [[-1, 2]]
        assert found.design.controller_poles == (-1 + 2j, -1 - 2j)
        assert found.design.observer_poles == (-1 + 1j, -1 - 1j)
    assert spec.with_(loop={"rate_hz": "100*fast"}).loop.rate_hz == 300
    assert not spec.with_(emulator={"x0": None}).x0(Z).any()
    assert loads(loads(TEXT, parameters={"slow": 4}).text).parameters["fast"] == 8
    with pytest.raises(PlantError, match=r"parameters\.sloe: .*did you mean 'slow'"):
        spec.with_(parameters={"sloe": 1})


DOUBLING = "p0 = 'z'\n" + "".join(f"p{k + 1} = 'p{k}*p{k}'\n" for k in range(60))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Lambda", "lambda", "plant.lambda: .*did you mean 'Lambda'"),
        ("[design]", "[desing]", "desing: .*did you mean 'design'"),
        ("controller_poles", "controler_poles", "design.controler_poles: .*did you mean 'controller_poles'"),
        ("[parameters]", "rate_hz = 5\n[parameters]", r"rate_hz: .*put it under \[loop\]"),
        ("[parameters]", "format = 2\n[parameters]", "format: .*upgrade"),
        ("[design]", "[loop]\nrate_hz = -1\n[design]", "loop.rate_hz: is -1"),
        ("slow = 1.5", 'slow = "fast"', "depends on itself .*slow -> fast"),
        ("slow = 1.5", "slow = 1,5", "line 5: .*decimals with a point"),
        ("slow = 1.5", "slow = .5", "line 5: .*both sides"),
        ("slow = 1.5", "slow = 2*pi", "line 5: .*quotes"),
        ("slow = 1.5", "slow = 1\nslow = 2", "line 6: .*once"),
        ("slow = 1.5", "slow = true", "parameters.slow: is True"),
        ("slow = 1.5", 'slow = "9**9**9"', "parameters.slow: comes to infinity"),
        ("slow = 1.5", "slow = " + "9" * 400, "parameters.slow: is infinity"),
        ("slow = 1.5", "slow = " + "9" * 9000, "thousands of digits"),
        ("slow = 1.5", "slow = " + "[" * 5000, "line 5: .*limit of 16"),
        ("slow = 1.5", "a." * 5000 + "a = 1", "line 5: .*limit of 16"),
        ("slow = 1.5", "slow = 1\n" + DOUBLING, "limit of 5000 operations"),
        ("slow = 1.5", "slow = 1\n" + "#" * 300_000, "limit of 256 KiB"),
        ("slow = 1.5", "slow = 1\nz = 1", "'z' cannot be a name"),
        ("slow = 1.5", "slow = 1\nlength = 3", "plant.length: differs"),
        ("slow = 1.5", "slow = " + "\u201ca\u201d" * 50_000, "line 5: .*not valid TOML"),
        ("length = 2", 'length = 2\nbreaks = "2*length"', "plant.breaks: must lie within"),
        ("length = 2", "length = 0", "plant.length: .*positive"),
        ("length = 2", 'length = "z"', "plant.length: depends on z"),
        ("Q1 = -0.25", "", "plant.Q1: is missing"),
        ("Q1 = -0.25", "Q1 = nan", "plant.Q1, row 1, column 1: is NaN"),
        ("Q1 = -0.25", "Q1 = [[1, 2]]", "plant.Q1: is 1 x 2; it must be 1 x 1"),
        ("Q1 = -0.25", 'Q1 = "z"', "plant.Q1: depends on z"),
        ("Q1 = -0.25", "Q1 = 1\nG_u = 0", "plant.G_u: is singular"),
        ("B = [0, 1]", "", "plant.B: is missing"),
        ("F = [[0, 1], [-1, 0]]", "", "plant.B: .*no F"),
        ("F = [[0, 1], [-1, 0]]", "F = [[0, 1]]", "plant.F: .*square"),
        ("[0.1,", "[0,1,", "plant.A: row 2 has 2 entries and row 1 has 3"),
        ("sin(z)", "log(z)", "plant.A, row 1, column 2: is NaN or unbounded at z = 0;"),
        ("sin(z)", "1/(z - 0.777)", "plant.A, row 1, column 2: .*unbounded at z = 0.777;"),
        ('["z", 0]', '["z"]', "emulator.x0: is a list of 1; it must be a list of 2"),
        ("sin(z)", "tan(pi*z/length)", "plant.A, row 1, column 2: is NaN or unbounded"),
        ("sin(z)", "tan(pi*z/length/2)", "plant.A, row 1, column 2: is NaN or unbounded"),
        ('["z", 0]', '["1/z", 0]', "emulator.x0, entry 1: is NaN"),
        ('y = ["tip', 'y = ["a", "tip', "signals.y: has 2"),
    ],
    ids=lambda text: text[:20],
)
def test_a_refusal_names_the_file_the_key_and_the_cause(old, new, message):
    assert old in TEXT
    with pytest.raises(PlantError, match=f"^rig.toml: .*{message}"):
        loads(TEXT.replace(old, new), source="rig.toml")


@pytest.mark.parametrize(
    ("speeds", "message"),
    [
        ([0, -1], "speed 1 vanishes"),
        ([1e-320, -1], "speed 1 vanishes"),
        (["z", -1], "speed 1 vanishes .* z = 0,"),
        ([1, "z - 0.4321"], "speed 2 vanishes or changes sign at z = 0.4321"),
        (["abs(z - 0.4321)^1.5", -1], "speed 1 vanishes"),
        (["100*(z - 0.4321)^2", -1], "speed 1 vanishes .* z = 0.4321"),
        ([1, 2], "same sign"),
        (["1 + z", 1.4321, -1], "speeds 1 and 2 cross at z = 0.4321"),
        ([1, -1, "-1 - 99*(z - 0.4321)^2"], "speeds 2 and 3 coincide at z = 0.4321"),
        (["1 + z", 2, -1], "coincide at z = 1"),
        (["max(1, 2*z)", 1, -1], r"on a part of the length only \(z = 0 to 0.5\)"),
        ([1, 1 + 1e-7, -1], "almost"),
        (["1 + step(z - 0.5)", -1], "jumps from 1 to 2 at z = 0.5"),
        (["2 + abs(sin(300*z))", -1], "limit of 64"),
        ([[0, 1], [1, 0]], "physical form"),
        ([1], "same sign"),
        ([1] * 17, "limit of 16"),
    ],
)
def test_speeds_outside_the_method(speeds, message):
    with pytest.raises(PlantError, match=message):
        Plant(Lambda=speeds, Q0=None, Q1=None)


def test_speeds_equal_along_the_whole_length_are_made_identical():
    plant = Plant(Lambda=["0.3*(1 + z)", -1, "0.1*3 + 0.3*z"], Q0=[1, 0], Q1=[0, 1])
    speeds = plant.speeds(Z / 2)
    assert (speeds[:, 0] == speeds[:, 2]).all()


@pytest.mark.parametrize(
    "A",
    [
        lambda z: [[0, math.sin(z)], [1, 0]],
        lambda z: np.array([[0, 1], [0, 0]]) * np.sin(z)[:, None, None] + [[0, 0], [1, 0]],
        lambda z: np.array([[0 * z, np.sin(z)], [1 + 0 * z, 0 * z]]),
        [[0, np.sin], [lambda z: 1, 0]],
        [[0, math.sin], [1, "0*z"]],
    ],
)
def test_a_plant_from_callables(A):
    plant = Plant(Lambda=np.diag([2, -1]), A=A, Q0=0.5, Q1=np.array([[0.2]]), length=2)
    for z in (Z, Z[:2]):
        np.testing.assert_allclose(plant.A(z), [[[0, math.sin(x)], [1, 0]] for x in z], rtol=0, atol=1e-13)
    with pytest.raises((AttributeError, ValueError)):
        plant.Q0[0, 0] = 1
    with pytest.raises(AttributeError):
        plant.length = 1


@pytest.mark.parametrize("A", [lambda z: np.eye(3), lambda z: 1j * np.eye(2), lambda z: [[0, 1 / z], [0, 0]]])
def test_a_bad_callable_is_refused(A):
    with pytest.raises(PlantError, match=r"^A: "):
        Plant(Lambda=[1, -1], A=A, Q0=0, Q1=0)


def test_the_text_of_a_plant_from_callables_rebuilds_it():
    jump = lambda z: np.exp(z) if z < 0.7 else -z  # noqa: E731
    plant = Plant(
        Lambda=[lambda z: 2 + np.sin(z), -1], A=[[0, jump], [1, 0]], Q0=1, Q1=0, length=2, breaks=[0.7]
    )
    spec = Spec.from_plant(plant, "rig", loop={"rate_hz": 50})
    assert spec.with_(loop={"rate_hz": 60}).plant is plant
    again, z = loads(spec.text, tables=spec.tables), np.linspace(0, 2, 334)
    assert (again.name, again.loop.rate_hz, again.plant.breaks.tolist()) == ("rig", 50, [0.7])
    np.testing.assert_allclose(again.plant.A(z), plant.A(z), rtol=0, atol=5e-11)
    np.testing.assert_allclose(again.plant.speeds(z), plant.speeds(z), rtol=0, atol=5e-11)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "cannot be read"),
        (b"", "plant: the section is missing"),
        (bytes(range(256)), "binary"),
        (b"PK\x03\x04", "workbook"),
        (TEXT.encode("utf-16")[:-1], "cut short"),
        (b" " * 300_000, "over the limit"),
        ('name = "\u0442\u0440\u043e\u0441"'.encode("cp1251"), "line 1: is not UTF-8"),
        (TEXT.encode() + b"# \xe9", "line 2: is not UTF-8"),
    ],
    ids=range(8),
)
def test_a_file_that_is_no_plant(tmp_path, data, message):
    if data is not None:
        (tmp_path / "a.toml").write_bytes(data)
    with pytest.raises(PlantError, match=f"a.toml: .*{message}"):
        load(tmp_path / "a.toml")


def test_loading_needs_no_scipy():
    code = "import sys, offline_design as f; f.load('hil/examples/heavy_rope.toml'); print(*sys.modules)"
    modules = subprocess.check_output(
        [sys.executable, "-c", code], text=True, cwd=__file__.rpartition("tests")[0]
    )
    assert "offline_design.plant.physical.conversion" in modules.split()
    assert "scipy" not in modules.split()


def with_parameters(parameters, rest=""):
    return loads(f"[parameters]\n{parameters}\n[plant]\nLambda = [1, -1]\nQ0 = 'q'\nQ1 = 0.5\n{rest}")


@pytest.mark.parametrize(
    "parameters",
    ["q = 'c(length)'\nc = 3\nlength = 'a'\na = 2", "q = 'c(2)'\nc = '1 + z'\nlength = '2*c(0)'"],
)
def test_a_parameter_is_read_at_the_end_whether_or_not_it_varies(parameters):
    assert with_parameters(parameters).plant.Q0 == 3


@pytest.mark.parametrize(
    ("parameters", "rest", "message"),
    [
        ("q = 'c(5)'\nc = 'z'\nlength = 'b'\nb = 'a'\na = 2", "", r"parameters.q: c\(5\) is outside"),
        ("q = 'c(-1)'\nc = 'z'", "", r"c\(-1\) is outside"),
        ("q = 1\n'q\u00b2' = 4", "", "cannot be a name"),
        ("q = 1", "[reference]\nintegral = false\nrejects = 'ode'", "reference.rejects: needs integral"),
    ],
)
def test_what_would_be_misread_is_refused(parameters, rest, message):
    with pytest.raises(PlantError, match=message):
        with_parameters(parameters, rest)


@pytest.mark.parametrize("entry", ["1e-6 + step(z - 1)", "exp(-1e5*z)", "1/(1e-8 + (z - 0.5)^2)"])
def test_a_narrow_peak_is_no_pole(entry):
    assert with_parameters("q = 1", f"A = [[0, '{entry}'], [0, 0]]").plant.A([0, 0.5, 1]).max() >= 1
