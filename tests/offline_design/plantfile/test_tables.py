import pickle

import numpy as np
import pytest

from hil.targets import Target
from offline_design.backstepping.gains.synthesis import design
from offline_design.errors import PlantError
from offline_design.methods import discretise
from offline_design.plantfile.reading import load, loads

TEXT = """
[parameters]
k = {}
[plant]
length = 2
Lambda = [1, -2]
A = [[0, "k"], [1, 0]]
Q0 = 0.5
Q1 = 0.5
"""
CUBIC = "z,k\n" + "".join(f"{z},{z**3 - z}\n" for z in (0, 0.25, 1, 1.5, 2))
Z = np.linspace(0, 2, 41)


def read(entry, table=CUBIC):
    return loads(TEXT.format(entry), tables={"k.csv": table})


@pytest.mark.parametrize(
    ("entry", "table", "values", "breaks"),
    [
        ('{table = "k.csv"}', CUBIC, Z**3 - Z, []),
        ('{table = "k.csv", z_scale = 1e-3, scale = 2}', "z,k\n2000,3\n0,1\n", 2 + 2 * Z, []),
        ('{table = "k.csv", column = "k", z_column = "at"}', "k,j,at\n1,0,0\n4,0,3\n", 1 + Z, []),
        ('{table = "k.csv", column = "k"}', ",z [m],k\n0,0,1\n1,0.5,1.5\n2,1,2\n3,2,3\n", 1 + Z, []),
        ('{table = "k.csv", column = "k"}', "site,at,k,note\nA,0,1,new\nB,2,3\n", 1 + Z, []),
        ('{table = "k.csv", column = "k"}', "NO.,Z [M],K\n,m,-\n0,0,1\n1,2,3\n", 1 + Z, []),
        ('{table = "k.csv", column = "k"}', "k,at\n0,0\n4,2\n", 2 * Z, []),
        ('{table = "k.csv"}', "0,0\n1,1\n2,2\n3,3\n", Z, []),
        ('{table = "k.csv"}', "k,z\n0,0\n4,2\n", 2 * Z, []),
        ('{table = "k.csv"}', "x,Z [ohm]\n0,0\n2,4\n", 2 * Z, []),
        ('{table = "k.csv", column = "z"}', "depth,z\n0,0\n2,4\n", 2 * Z, []),
        ('{table = "k.csv", z_scale = 1}', "0,1\n2000,2001\n", 1 + Z, []),
        ('{table = "k.csv", interpolation = "step"}', "z,k\n0,1\n", 1 + 0 * Z, []),
        ('{breaks = [1.9], pieces = ["z", {table = "k.csv"}]}', "0,0\n2,2\n", Z, [1.9]),
        ('{table = "k.csv"}', "0,1\n1,1\n1,3\n2,4\n", np.where(Z < 1, 1, 2 + Z), [1]),
        ('{table = "k.csv", interpolation = "linear"}', "0,1\n0.5,0.5\n1,0\n2,1\n", abs(Z - 1), [1]),
        ('{table = "k.csv", interpolation = "step"}', "0,1\n0.5,1\n1,3\n", np.where(Z < 1, 1, 3), [1]),
        (
            '{breaks = ["length/2"], pieces = [5, "log(z)"]}',
            "",
            np.where(Z < 1, 5, np.log(Z + (Z == 0))),
            [1],
        ),
        ('{breaks = [1], pieces = [0, {table = "k.csv"}]}', "1,1\n2,2\n", Z * (Z >= 1), [1]),
    ],
)
def test_values_and_breaks(entry, table, values, breaks):
    spec = read(entry, table)
    np.testing.assert_allclose(spec.plant.A(Z)[:, 0, 1], values, rtol=0, atol=1e-13)
    assert spec.plant.breaks.tolist() == breaks


def test_a_table_travels_with_the_spec(tmp_path):
    (tmp_path / "data").mkdir()
    table = tmp_path / "data" / "k.csv"
    table.write_bytes(("Pr\u00fcfstand\r\n" + CUBIC.replace(",", ";").replace(".", ",")).encode("cp1252"))
    (tmp_path / "a.toml").write_text(TEXT.format("{table = 'data\\k.csv'}"))
    spec = load(tmp_path / "a.toml")
    table.unlink()
    for copy in (
        loads(spec.text, tables=spec.tables),
        pickle.loads(pickle.dumps(spec)),
        spec.with_(plant={"Q0": 0}),
    ):
        np.testing.assert_allclose(copy.plant.A(Z)[:, 0, 1], Z**3 - Z, rtol=0, atol=1e-13)
    with pytest.raises(PlantError, match=r"a.toml: parameters.k: data.k.csv: cannot be read"):
        load(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("entry", "table", "message"),
    [
        ('{table = "/etc/hostname"}', "", "not among the tables"),
        ('{table = "k.csv", colum = 2}', CUBIC, "did you mean 'column'"),
        ('{table = "k.csv"}', "0,1\n1,1\n", "covers z = 0 to 1, but is needed from 0 to 2"),
        ('{table = "k.csv"}', "z,k\n0,1\n", "covers"),
        ('{table = "k.csv"}', "0,1\n1.5,1\n1,1\n2,1\n", "line 3: .*sort"),
        ('{table = "k.csv"}', "0,1\n1,1\n1,2\n1,3\n2,1\n", "line 4: .*three times"),
        ('{table = "k.csv"}', "z,a,b\n0,1,2\n2,1,2\n", "choose one"),
        ('{table = "k.csv", column = "k"}', "No.,at,k\n0,0,1\n1,1,1\n2,3,1\n", "positions with z_column"),
        ('{table = "k.csv", column = 3}', ",z,k\nA,0,1\nB,1,2\nC,2,2\nSumme,3,5\n", "line 5: .*totals"),
        ('{table = "k.csv", column = 1}', CUBIC, "both the positions and the values"),
        ('{table = "k.csv"}', "".join(f"{z},1\n" for z in range(2001)), "z = 0 to 2000, .*set z_scale"),
        ('{table = "k.csv"}', "z [ft],k\n0,1\n6.56,2\n", "set z_scale"),
        ('{table = "k.csv", z_scale = 1e3}', "0,1\n2000,2\n", "check z_scale = 1000"),
        ('{table = "k.csv", interpolation = "step"}', "0,1\n0.0012,2\n", "z = 0 to 0.0012, .*set z_scale"),
        ('{table = "k.csv"}', "0\n2\n", "one column"),
        ('{table = "k.csv"}', "0,1\n1,1\n1.01,2\n2,2\n", "swings"),
        ('{table = "k.csv"}', "0;1,500\n2;1,250\n", "k.csv: line 1.*may mean"),
        ('{table = "k.csv"}', "0,1\n" * 10_001, "limit of 10000 rows"),
        ("{breaks = [1], pieces = [1]}", "", "one more piece"),
        ("{breaks = [3], pieces = [1, 2]}", "", "between 0 and 2"),
        ("{breaks = [1], pieces = [1, 'k']}", "", "depends on itself"),
    ],
    ids=lambda text: text[:20],
)
def test_refusal(entry, table, message):
    with pytest.raises(PlantError, match=f"parameters.k: .*{message}"):
        read(entry, table)


@pytest.mark.parametrize("interpolation", ["cubic", "linear", "step"])
def test_a_measured_plant_is_certified(interpolation):
    spec = read(f'{{table = "k.csv", scale = 0.3, interpolation = "{interpolation}"}}')
    assert design(spec).certificate.residual < 1e-5


def test_a_compensator_file_carries_its_table(tmp_path):
    spec = read('{table = "k.csv", scale = 0.1}').with_(loop={"rate_hz": 20, "states": 16})
    discretise(spec, design(spec)).save(tmp_path / "a.npz")
    np.testing.assert_allclose(
        Target(tmp_path / "a.npz").spec.plant.A(Z)[:, 0, 1], (Z**3 - Z) / 10, rtol=0, atol=1e-13
    )


def test_a_measured_impedance_is_certified():
    text = """
    signals = {w = ["p", "q"], u = ["u"]}
    parameters.area = {table = "area.csv"}
    [plant]
    Lambda = [[0, "-1/area"], ["-area", 0]]
    boundary = ["p(0) = u", "p(1) = 2*q(1)"]
    sensor = "p(1)"
    """
    spec = loads(text, tables={"area.csv": "0;1\n0,2;1,1\n0,45;1,35\n0,6;1,3\n0,8;1,5\n1;1,45\n"})
    assert design(spec).certificate.residual < 1e-5
