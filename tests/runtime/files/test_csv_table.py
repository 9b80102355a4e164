import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from runtime.errors import InputError
from runtime.files.csv_table import CsvTable
from runtime.files.text import open_text

CLEAN = "z,area\n0,1.5\n0.5,-2.25\n1,1234.5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
VALUES = [[0, 1.5], [0.5, -2.25], [1, 1234.5]]


def read(text, columns=("z", "area"), missing=False, **options):
    return np.concatenate(
        list(CsvTable(io.StringIO(text), **options).blocks(columns, missing=missing))
    ).tolist()


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        GERMAN,
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", "   ", " , ")),
        *(GERMAN.replace(";", delimiter) for delimiter in ("\t", " ")),
        "sep=;\n" + GERMAN,
        "Survey 2, well 7\n\n" + CLEAN,
        "Survey;;\nRate;1000\n;;\n" + GERMAN.replace("\n", ";\n"),
        "2024\n" + CLEAN,
        "# measured\n" + CLEAN.replace("\n", "\n\n,\n"),
        CLEAN.replace("area", "area\n[m],[m2]"),
        CLEAN.replace("area", "area\nm,m2"),
        CLEAN.replace("z,area", '"Z [m]","Area\n(m2)"'),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("1234.5", "1.2345D+03"),
        GERMAN.replace("1234,5", "1.234,5"),
        GERMAN.replace("1234,5", "1\u202f234,5"),
        'z,area\n0,"1,5"\n"0,5","-2,25"\n1,"1234,5"',
        "note,z,area\nfirst,0,1.5\n,0.5,-2.25\nlast; 3,1,1234.5\n",
        "z,area,note\n0,1.5\n0.5,-2.25,worn\n1,1234.5\n",
    ],
)
def test_a_table_as_people_save_it(text):
    assert read(text) == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z;area\n0;1,500\n1;2,250\n", "line 2, column 'area': '1,500' may mean 1.500 or 1500"),
        ("z;area\n0;1.500\n1;2.250\n", "may mean 1.500 or 1500"),
        ('z,area\n0,"1,500"\n', "may mean"),
        (GERMAN + "2;1.234\n", "line 5.*may mean"),
        (GERMAN + "2;1.5\n", "line 5.*one mark throughout"),
        (GERMAN.replace(";", ","), "line 2: has 3 cells.*decimal commas"),
        ("area\n1,5\n2,5\n", "line 2: .*decimal commas"),
        (CLEAN.replace("0,1.5", "O,1.5"), "line 2, column 'z': 'O' is not a number"),
        (CLEAN.replace("0,1.5", "0,"), "line 2, column 'area': '' is not a value"),
        (CLEAN.replace("0,1.5", "0,1.5 m"), "line 2.*no unit"),
        (CLEAN.replace("-2.25", "NaN"), "line 3.*not a value"),
        (CLEAN.replace("-2.25", "1_0"), "line 3.*not a number"),
        (CLEAN.replace("-2.25", "1e999"), "line 3.*too large"),
        (CLEAN.replace("-2.25", '"2'), "line 3: .*quote"),
        (CLEAN.replace("0,1.5", "#DIV/0!,1.5"), "line 2.*not a number"),
        (CLEAN.replace("0.5,", "####,"), "line 3.*not a number"),
        (CLEAN.replace("0.5,", "#N/A,"), "line 3.*not a value"),
        (CLEAN + "Total,7\n", "line 5"),
        (CLEAN.replace("area", "aera"), "no column 'area'; use one of 'z', 'aera'"),
        ("z,area,area\n0,1,2\n", "2 columns called"),
        ("z,area\n", "no rows"),
        ("", "no rows"),
        ("1," * 60_000, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_ambiguous_or_damaged_is_named(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_options_settle_what_is_ambiguous():
    assert read("z;area\n0;1,500\n", decimal=",") == [[0, 1.5]]
    assert read("z;area\n0;1,500\n", decimal=".") == [[0, 1500]]
    assert read("z;area\n0,000;1,500\n") == [[0, 1.5]]
    assert read("y\n1,5\n2,5\n", ["y"], delimiter=";") == [[1.5], [2.5]]
    assert read("y\n1.5\n2.125\n", ["y"]) == [[1.5], [2.125]]
    assert read("y\n1.500\n2.125\n", ["y"], decimal=".") == [[1.5], [2.125]]
    assert read("0,1.5\n1,2\n", [2, 1]) == [[1.5, 0], [2, 1]]
    np.testing.assert_equal(
        read("z,area\n0,\n1,NaN\n2,3\n", missing=True), [[0, np.nan], [1, np.nan], [2, 3]]
    )


def test_a_large_file_comes_in_blocks(tmp_path):
    rows = "".join(f"{k};{k},25\r\n" for k in range(110_000))
    (tmp_path / "y.csv").write_bytes(f"Logger\r\nt;y\r\n{rows}".encode("utf-16"))
    with open_text(tmp_path / "y.csv") as stream:
        blocks = list(CsvTable(stream).blocks(["y"]))
    assert len(blocks) > 1
    np.testing.assert_array_equal(np.concatenate(blocks)[:, 0], np.arange(110_000) + 0.25)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
)
def test_numbers_come_back_exactly(rows, style):
    lines = [style[0].join(map(repr, row)).replace(".", style[1]) for row in [(0.5, 0.5), *rows]]
    assert read("\n".join([f"z{style[0]}area", *lines]))[1:] == [list(row) for row in rows]
