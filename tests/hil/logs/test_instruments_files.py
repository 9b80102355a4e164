"""One signal, as instruments and loggers save it. `replay` and `identify` must both read it right."""

import numpy as np
import pytest

import pdeloop
from hil.logs.csv_columns import Columns
from hil.logs.csv_ticks import read_ticks
from hil.logs.records import read_record
from runtime.errors import InputError

PLANT = pdeloop.loads(
    '[signals]\ny = ["level [V]"]\nu = ["pump [V]"]\n'
    "[plant]\nLambda = [1, -1]\nQ0 = 0.5\nQ1 = 0.5\n[loop]\nrate_hz = 100\nlatency_ticks = 0\n"
)
GAIN = pdeloop.Compensator.from_arrays([], [], [], [[-2]], rate_hz=100, signals=PLANT.signals.as_dict())
LEVELS = [1.5, 1.25, 0.5]
NUMBERED = {"y": ["2"], "u": ["3"]}


def rows(*times, form="{},{},{}\n"):
    return "".join(form.format(t, y, -2 * y) for t, y in zip(times, LEVELS, strict=True))


def timed(*times):
    return "Time,level,pump\n" + rows(*times)


BARE = rows(0, 0, 0, form="{1},{2}\n")
FILES = {
    "no heading": (BARE, {"y": ["1"], "u": ["2"]}, 0.01),
    "increment beside the heading": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1.0e-02,2.0e-03\n"
        + rows(0, 1, 2, form="{},{},{},\n"),
        {"y": ["CH1"], "u": ["CH2"]},
        0.002,
    ),
    "increment before another column": (
        "X,CH1,CH2,Increment,Note\nSequence,Volt,Volt,2.0e-03,first\n" + rows(0, 1, 2, form="{},{},{},,a\n"),
        {"y": ["CH1"], "u": ["CH2"]},
        0.002,
    ),
    "channels headed by numbers": (
        "x-axis,1,2\nsecond,Volt,Volt\n" + rows("-10.0E-03", "+0.0E-03", "+10.0E-03"),
        {"y": ["1"], "u": ["2"]},
        0.01,
    ),
    "settings above": (
        "Model,MSO\nSample Interval,4e-3\nRecord Length,3\n\nTIME,level,pump\n" + rows(0, 0.004, 0.008),
        {},
        0.004,
    ),
    "rate in a comment": ("#Sample rate: 2 kHz\n#Samples: 3\nlevel,pump\n" + BARE, {}, 0.0005),
    "interval with a unit": ("Sampling interval [ms];2,5\nlevel;pump\n" + BARE.replace(",", ";"), {}, 0.0025),
    "labview": (
        "LabVIEW Measurement\t\nWriter_Version\t2\n***End_of_Header***\t\n\nChannels\t2\t\nSamples\t3\t3\n"
        "Delta_X\t0.005\t0.005\n***End_of_Header***\t\t\nX_Value\tlevel\tpump\tComment\n"
        + rows(0, 0, 0, form="\t{1}\t{2}\n"),
        {},
        0.005,
    ),
    "modelica": ("#1\ndouble tab(3, 3) # made up\n" + rows(0, 3, 6, form="{}, {}\t{} # row\n"), NUMBERED, 3),
    "modelica from a spreadsheet": (
        '#1\n"double tab(3; 3)"\n' + rows(0, 3, 6, form='"{}";{};{}\n'),
        NUMBERED,
        3,
    ),
    "rate with a space": ("Sample rate: 10 000 Hz\nlevel,pump\n" + BARE, {}, 1e-4),
    "interval with no zero": ("Sample interval: .002 s\nlevel,pump\n" + BARE, {}, 0.002),
    "scaled unit": ("Time [0.1 ms],level,pump\n" + rows(0, 5, 10), {}, 5e-4),
    "days": ("Time (days),level,pump\n" + rows(0, 1, 2), {}, 86_400),
    "counted samples": ("dt = 2 ms\nTime [samples],level,pump\n" + rows(0, 2, 4), {}, 0.004),
    "month's name": (timed("31-Dec-2026 23:59:59", "01-Jan-2027 00:00:00", "01-JAN-2027 00:00:01"), {}, 1),
    "month first": (timed(*(f'"Fri, September {day}, 2026 1:00 PM"' for day in (2, 5, 8))), {}, 259_200),
    "pairs": ("booting 1.2\nmp:3\n" + rows(0, 0, 0, form="level:{1},pump:{2}\n"), {}, 0.01),
    "pairs with stamps": (rows(10, 30, 50, form="10:15:02.0{} -> level: {} pump: {}\n"), {}, 0.02),
    "midnight": (timed("23:59:59.99", "00:00:00.00", "00:00:00.01"), {}, 0.01),
    "noon": (timed("11:59:59.5 AM", "12:00:00 PM", "12:00:00.5 PM"), {}, 0.5),
    "minutes": (timed("59:59.9", "00:00.0", "00:00.1"), {}, 0.1),
    "zones": (timed("2026-10-25T02:59:59+02:00", "2026-10-25T02:00:00+01:00", "2026-10-25T01:00:01Z"), {}, 1),
    "day first": (timed("01/02/2026 23:59:59", "02/02/2026 00:00:00", "02/02/2026 00:00:01"), {}, 1),
    "date beside": ("Date,Time,level,pump\n" + rows(1, 2, 3, form="18.12.2026,10:15:0{},{},{}\n"), {}, 1),
    "unheaded clock": (rows("10:15:02.0", "10:15:02.2", "10:15:02.4"), NUMBERED, 0.2),
}


def saved(tmp_path, text):
    (tmp_path / "in.csv").write_text(text)
    return tmp_path / "in.csv"


def ticks(tmp_path, text, **columns):
    return np.concatenate([part for part, *_ in read_ticks(saved(tmp_path, text), GAIN, Columns(**columns))])


@pytest.mark.parametrize("name", FILES)
def test_each_kind_of_file_gives_the_signal_at_its_times(tmp_path, name):
    text, columns, step = FILES[name]
    record = read_record(saved(tmp_path, text), PLANT, Columns(**columns))
    assert record.y[:, 0].tolist() == LEVELS and (record.u == -2 * record.y).all()
    assert np.diff(record.t) == pytest.approx([step, step], rel=1e-9)
    assert record.held == (step == 0.01)


@pytest.mark.parametrize(("first", "lost"), [("NaN,-3.0", 1), (",-3.0", 1), ("9.9E+37,-3.0", 1), (",0", 0)])
def test_a_lost_first_sample_is_not_taken_for_a_heading(tmp_path, first, lost):
    record = read_record(saved(tmp_path, f"{first}\n{BARE}"), PLANT, Columns(["1"], ["2"]))
    np.testing.assert_array_equal(record.y[:, 0], [np.nan] * lost + LEVELS)


@pytest.mark.parametrize(
    "setting", ["Points,3", "Channel 1,0.5", "Firmware 1.2.3,7", "18.12.2026,7", "v1.5,2"]
)
def test_a_setting_above_bare_rows_is_no_sample(tmp_path, setting):
    record = read_record(saved(tmp_path, f"{setting}\n{BARE}"), PLANT, Columns(["1"], ["2"]))
    np.testing.assert_array_equal(record.y[:, 0], LEVELS)


@pytest.mark.parametrize("step", [0.001, 0.011, 0.1])
@pytest.mark.parametrize("heading", ["t", "Time (seconds)", "Time [sec.]", "Zeit", "ElapsedTime", "Aika [s]"])
def test_another_rate_is_resampled(tmp_path, heading, step):
    text = f"{heading},level\n" + "".join(f"{5 + step * k:.3f},{3 * step * k:.3f}\n" for k in range(51))
    assert ticks(tmp_path, text)["y"][:, 0] == pytest.approx(0.03 * np.arange(round(5000 * step) + 1))


def test_resampling_goes_on_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("runtime.files.csv_table._BLOCK_CELLS", 1)
    text = "t,level\n" + "".join(f"{0.003 * k:.3f},{3 * k}\n" for k in range(401))
    assert ticks(tmp_path, text)["y"][:, 0] == pytest.approx(10 * np.arange(121))


@pytest.mark.parametrize(
    ("text", "columns", "cause"),
    [
        (timed("10:15", "10:16", "10:17"), {}, "line 2.*hours and minutes, or minutes and seconds"),
        (timed("10:15:02", "10:15:02", "10:15:03"), {}, "line 3: the time in 'Time' does not rise"),
        (timed("10:15:02", "later", "10:15:03"), {}, "line 3.*is not a time like the others"),
        (timed(*(f"0{day}/02/2026 10:00:00" for day in (1, 3, 5))), {}, "the day or the month first"),
        ("X,level,pump\n" + rows(0, 1, 2), {}, "may count rows or seconds"),
        ("Sample rate: 1,000 Hz\nlevel,pump\n" + BARE, {}, "can be read in two ways"),
        ("Sample rate: 10 Hz\ndt = 1 ms\nlevel,pump\n" + BARE, {}, "0.001 s apart, and also 0.1 s"),
        ("x-axis,1,2\ns,V,V\n" + rows(0, 0.01, 0.02), NUMBERED, "taken for both y and u"),
        ("#1\ndouble a(1,2)\n0 1\ndouble b(1,2)\n0 1\n", {}, "line 4: opens a second table, b"),
        ("#1\ndouble a(3,2)\n0 1\n1 2\n", {}, "has 2 rows, and a declares 3"),
        ("#1\ndouble a(2,3)\n0,1,2\n1,,2\n", NUMBERED, "line 4: '1,,2' is not the 3 numbers"),
        ("#1\ndouble a(2,3)\n0\t1,5\t2\n1\t1,5\t2\n", NUMBERED, "line 3.*a point as the decimal mark"),
        ("inf,-3.0\n" + BARE, {"y": ["1"]}, "line 1, column '1': 'inf' is not a number"),
        ("about 1.5,-2\n" + BARE, {"y": ["1"]}, "line 1, column '1': 'about 1.5' is not a number"),
        ("Tank\n~2,-2\n" + BARE, {"y": ["1"]}, "line 2, .*'~2' is not a number"),
        ("Sample interval: 00:00:01\nlevel,pump\n" + BARE, {}, "is not a plain number"),
        ("Sample interval: 1/1000 s\nlevel,pump\n" + BARE, {}, "is not a plain number"),
        ("Time [ticks],level,pump\n" + rows(0, 2, 4), {}, "may count rows or seconds"),
        ("level:1,pump:2\nlevel:1,pump:2\nreset\n", {}, "line 3: 'reset' is not name:value pairs"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_reason(tmp_path, text, columns, cause):
    with pytest.raises(InputError, match=f"in.csv: .*{cause}"):
        ticks(tmp_path, text, **columns)
