import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pdeloop
from offline_design.identification.rewriting import Interval, fitted_text
from offline_design.identification.saving import write_plant_file
from tests.support.excited import with_speed

TEXT = """# My rig.
[parameters]
G = 79e9     # Pa
c = "sqrt(G/7850)"

[plant]   # the string
Lambda = ["c", { table = "speed.csv", column = "v" }]
Q0 = \u22120.5
Q1 = 0.5

[uncertainty]
gain = 0.1 # from the data sheet
"""
NETWORK = """
[signals]
u = ["push"]
[plant]
boundary = ["a.v(0) = push", "b.v(0) = a.v(length)"]
sensor = ["b.v(length)"]
segments.a = { w = ["v"], Lambda = [-2] }
segments.b = { w = ["v"], Lambda = ["-1 - z"], length = 3 }
"""


@pytest.fixture
def spec(tmp_path):
    (tmp_path / "speed.csv").write_text("z,v\n0,-1\n1,-2\n")
    (tmp_path / "rig.toml").write_text(TEXT, "utf-8")
    return pdeloop.load(tmp_path / "rig.toml")


def test_only_the_values_change():
    fitted = {"G": Interval(6.12345e10, 6.1e10, 6.1469e10), "delay_s": Interval(0.02, 0.01, 0.03)}
    expected = TEXT.replace("79e9", "6.123e10").replace("\u2212", "-")
    text = fitted_text(TEXT, fitted, {"delay_s"})
    assert text.startswith(expected)
    assert text[len(expected) :].replace(" ", "") == "parameters={G=[6.1e10,6.147e10]}\ndelay_s=0.03\n"


def test_the_speed_factor_multiplies_every_kind_of_entry(spec):
    for each in (spec, pdeloop.loads(NETWORK)):
        np.testing.assert_allclose(
            with_speed(each, 1.25).plant.transit_times, each.plant.transit_times / 1.25
        )


def test_a_file_in_another_folder_finds_its_tables_and_nothing_is_replaced_unasked(spec, tmp_path):
    path = tmp_path / "fitted/rig.toml"
    write_plant_file(path, fitted_text(TEXT, {}, ()), spec, force=False)
    assert pdeloop.load(path).plant.round_trip == spec.plant.round_trip
    with pytest.raises(pdeloop.InputError, match="--force"):
        write_plant_file(tmp_path / "rig.toml", "", spec, force=False)
    assert (tmp_path / "rig.toml").read_text("utf-8") == TEXT


def test_an_expression_stays_as_a_comment_and_the_next_section_keeps_its_own():
    text = '[parameters]\nc = "sqrt(4)" # m/s\n[uncertainty]\ngain = 0.1\n\n# The loop\n[loop]\n'
    assert fitted_text(text, {"c": Interval(2.5, 2.4, 2.6)}, ()) == (
        "[parameters]\nc = 2.5 # m/s; was sqrt(4)\n[uncertainty]\ngain = 0.1\nparameters = {c = [2.4, 2.6]}\n"
        "\n# The loop\n[loop]\n"
    )


@pytest.mark.parametrize("encoding", ["cp1251", "shift_jis", "utf-8-sig", "utf-16"])
def test_the_file_keeps_its_encoding_and_line_ends(tmp_path, encoding):
    comment = "\u901f\u5ea6\u3002" if encoding == "shift_jis" else "\u0403\u0452 \u0446"
    text = f"# {comment}\n[parameters]\nc = 2 # {comment}\n{NETWORK}".replace("\n", "\r\n")
    (path := tmp_path / "rig.toml").write_bytes(text.encode(encoding))
    spec = pdeloop.load(path)
    write_plant_file(path, spec.text.replace("c = 2", "c = 3"), spec, force=True)
    assert path.read_bytes() == text.replace("c = 2", "c = 3").encode(encoding)


def test_no_file_is_written_that_would_read_another_table_or_replace_its_own(spec, tmp_path):
    with pytest.raises(pdeloop.InputError, match="is an input"):
        write_plant_file(tmp_path / "speed.csv", "", spec, force=True)
    (tmp_path / "speed.csv").write_text("z,v\n0,-1\n1,-3\n")
    with pytest.raises(pdeloop.InputError, match=r"the table that was fitted with is not in .*speed\.csv"):
        write_plant_file(tmp_path / "fitted.toml", "", spec, force=False)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.floats(-1e12, 1e12), st.floats(1e-9, 1e3))
def test_rounding_keeps_the_interval(value, share):
    half = share * max(abs(value), 1e-9)
    rounded = Interval(value, value - half, value + half).rounded()
    assert abs(rounded.value - value) <= 0.051 * half
    assert 0.999 * half <= value - rounded.low <= 1.11 * half
    assert 0.999 * half <= rounded.high - value <= 1.11 * half
