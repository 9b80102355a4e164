import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader
from scipy.io import loadmat

import hil
from hil.commands.results.replay import command as replay_command
from hil.logs import export
from hil.logs.csv_columns import Columns
from hil.logs.replaying import compare
from hil.scenarios import Loss, Noise
from runtime import Compensator, InputError
from tests.support.small_loop import small_compensator

SIGNALS = {"y": [{"name": "=1+1;@x", "unit": "µm"}], "u": [{"name": "t", "unit": "V"}]}
MEASURED = """
[parameters]
c = { table = "survey.csv", column = "speed" }
[plant]
Lambda = ["c", "-c"]
Q0 = [[0.8]]
Q1 = [[0.8]]
"""


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """A run with lost frames, both kinds of limit, and awkward names."""
    path = tmp_path_factory.mktemp("run") / "run.pdlog"
    c = small_compensator(signals=SIGNALS, limits={"u_min": -0.5, "u_rate_max": 50})
    faults = [Loss(probability=0.1), Noise(std=0.01)]
    log = hil.run(c, clock="lockstep", duration=0.4, log=path, scenario=faults, thread=True).log
    assert log.lost.any() and log.held.any() and log.limited.any()
    return log


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(export, "PART_TICKS", 150)


def exported(log, path):
    assert hil.export_log(log.file.path, path) == len(log)
    return path


def test_numpy_reads_the_npz(log, tmp_path):
    with np.load(exported(log, tmp_path / "run.npz")) as archive:
        for field in export.FIELDS:
            np.testing.assert_array_equal(archive[field], getattr(log, field), strict=True)
        assert json.loads(archive["header"].item()) == log.header


def test_scipy_reads_the_mat(log, tmp_path):
    variables = loadmat(exported(log, tmp_path / "run.mat"))
    for field in ("t", "y", "u", "applied", "lost", "tick"):
        np.testing.assert_array_equal(variables[field], getattr(log, field).reshape(len(log), -1))
    assert variables["y_units"].item().item() == "µm"


def test_mcap_reads_the_mcap(log, tmp_path):
    with exported(log, tmp_path / "run.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        ticks = [message for _, _, message in reader.iter_messages("/ticks")]
        events = [json.loads(message.data)["kind"] for _, _, message in reader.iter_messages("/events")]
    np.testing.assert_array_equal(np.array([json.loads(m.data)["y"] for m in ticks], float), log.y)
    assert set(np.diff([message.log_time for message in ticks])) == {1e9 / log.rate_hz}
    assert events == [event["kind"] for event in log.events]


def test_the_csv_has_every_digit_and_no_formula(log, tmp_path):
    with exported(log, tmp_path / "run.csv").open(encoding="utf-8-sig", newline="") as file:
        headings, *rows = csv.reader(file)
    assert headings[:5] == ["t", "tick", "'=1+1,@x [µm]", "u t [V]", "applied t [V]"]
    values = np.array([[cell or "nan" for cell in row[:5]] for row in rows], float)
    np.testing.assert_array_equal(values, np.column_stack([log.t, log.tick, log.y, log.u, log.applied]))


def test_an_export_never_replaces_the_log_or_an_unnamed_file(log, tmp_path, cli, monkeypatch):
    with pytest.raises(InputError, match="is an input"):
        hil.export_log(log.file.path, log.file.path, "csv")
    with pytest.raises(InputError, match="'xlsx' is unknown"):
        hil.export_log(log.file.path, tmp_path / "run.xlsx")
    monkeypatch.setattr(export, "MAX_MAT_TICKS_BYTES", 1000)
    with pytest.raises(InputError, match="export to NPZ"):
        hil.export_log(log.file.path, tmp_path / "run.mat")
    assert not list(tmp_path.iterdir())
    assert [cli("export", log.file.path, "--format", "npz").returncode for _ in range(2)] == [0, 2]


def test_no_output_replaces_a_log_a_compensator_or_a_table_that_is_read(log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log.compensator.save("rig.npz")
    shutil.copy(log.file.path, "other.pdlog")
    Path("y.csv").write_text("y\n1\n2\n")
    Path("survey.csv").write_text("z,speed\n0,1\n1,2\n")
    Path("rig.toml").write_text(MEASURED)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name, cause in (
        ("rig.npz", "is a compensator"),
        ("other.pdlog", "is a log"),
        ("new.mat", "hold CSV"),
    ):
        with pytest.raises(InputError, match=cause):
            hil.export_log(log.file.path, name, "csv")
        with pytest.raises(InputError, match=cause):
            replay_command([log.file.path], output=Path(name))
    with pytest.raises(InputError, match="is a compensator"):
        hil.export_log(log.file.path, "rig.npz")
    with pytest.raises(InputError, match=r"survey\.csv: is an input"):
        replay_command([Path("y.csv"), Path("rig.toml")], output=Path("survey.csv"))
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_log_replays_to_the_bit_through_lost_frames(log, cli):
    done = cli("replay", log.file.path, "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["identical"], result["ticks"]) == (0, True, 400)


def test_our_own_csv_replays_to_the_bit(log, tmp_path):
    assert compare([exported(log, tmp_path / "run.csv")], log.compensator, Columns(), 0, None).identical


def gain(value):
    return Compensator.from_arrays([], [], [], [[value]], rate_hz=100)


def test_the_first_and_the_largest_difference_are_found(tmp_path, cli):
    (tmp_path / "r.csv").write_text("t,y,u\n0,1,2\n0.01,1,2\n0.02,1,2.25\n0.03,1,3\n0.04,1,2\n")
    gain(2).save(tmp_path / "c.npz")
    done = cli("replay", "r.csv", "c.npz", "--plot", "r.png", "-o", "u.csv", "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["differing"]) == (1, 2)
    assert result["first"] == {"tick": 2, "t": 0.02, "channel": "u1", "difference": 0.25}
    assert result["largest"] == {"tick": 3, "t": 0.03, "channel": "u1", "difference": 1.0}
    assert np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1)[:, 1].tolist() == [2] * 5
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("states", "compared"), [((0, 2), 0), ((0, 1), 1)])
def test_only_armed_ticks_are_evidence(tmp_path, states, compared):
    rows = "".join(f"1,{2 * (state == 1)},{state},0\n" for state in states)
    (tmp_path / "r.csv").write_text(f"y,u,state,skipped\n{rows}")
    result = compare([tmp_path / "r.csv"], gain(2), Columns(), 0, None).summary()
    assert (result["compared_ticks"], result["ok"], result["identical"]) == (compared, *[compared > 0] * 2)


def replayed(tmp_path, data, **columns):
    (tmp_path / "in.csv").write_bytes(data)
    compare([tmp_path / "in.csv"], gain(2), Columns(**columns), 0, tmp_path / "u.csv")
    return np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1)[:, 1].tolist()


CLEAN = "time,level\n0,0.5\n0.01,-1.25\n0.02,3\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.replace(",", ";").encode(),
        GERMAN.encode(),
        CLEAN.encode("utf-8-sig"),
        ("Rig 4, second try\n\n" + CLEAN).encode(),
        ("Prüfstand 4\n" + GERMAN).replace("\n", "\r\n").encode("utf-16"),
        b"Time [ms],level\n100,0.5\n110,-1.25\n120,3\n",
        b"0.5\n-1.25\n3\n",
        b"\n0.5\n# checked\n-1.25\n3\n\n\n",
        CLEAN.replace("\n", "\n\n,\n").encode(),
        b"y,note\n\n0.5,a\n\n-1.25,b\n\n3,c\n",
        b"date,Sample time (msec),T [K]\n2026-01-01,0,0.5\n2026-01-01,10,-1.25\n2026-01-01,20,3\n",
        b"time,level\nms,m\n0,0.5\n10,-1.25\n20,3\n",
        b"time,level\n[ms],[m]\n0,0.5\n10,-1.25\n20,3\n",
        b"y,Rise time [ms]\n0.5,7\n-1.25,5\n3,6\n",
    ],
)
def test_a_csv_as_people_save_it_replays_like_a_clean_one(tmp_path, data):
    assert replayed(tmp_path, data) == [1, -2.5, 6]


def test_columns_can_be_chosen_and_an_empty_cell_is_a_lost_sample(tmp_path):
    assert replayed(tmp_path, b"t,a,b\n0,9,1\n5,9,\n7,9,2\n", y=["b"], time="none") == [2, 2, 4]


@pytest.mark.parametrize(
    ("data", "u"),
    [
        (b"level\n1\n\n\n2\n", [2, 2, 2, 4]),
        (b'y\r\n1\r\n""\r\n2\r\n', [2, 2, 4]),
        (b"y;note\n1;a\n;\n2;b\n", [2, 2, 4]),
        (b"y\nNaN\nNaN\n1\n2\n", [0, 0, 2, 4]),
    ],
)
def test_without_a_time_an_empty_row_is_a_lost_sample(tmp_path, data, u):
    assert replayed(tmp_path, data) == u


def test_the_columns_that_were_taken_are_shown_and_their_units_checked(tmp_path, capsys):
    signals = {"y": [{"name": "p (in)", "unit": "kPa"}], "u": [{"name": "flow", "unit": "m^3/s"}]}
    gain(2).copy(signals=signals).save(tmp_path / "c.npz")

    def shown(heading, **options):
        (tmp_path / "in.csv").write_text(f"{heading}\n1,2\n,2\n", "utf-8")
        replay_command([tmp_path / "in.csv", tmp_path / "c.npz"], **options)
        return capsys.readouterr().out

    assert shown("p (in) [KPA],flwo").splitlines() == [
        "Replayed 2 ticks, 1 of them with a lost sample. No column was taken for u, so nothing is compared. "
        "The new u peaks at 2.",
        "  y         'p (in) [KPA]'",
        "  time      none, so each row is taken as a tick of 10 ms",
        "  unused    'flwo'",
    ]
    assert "'y(t)'" in shown("y(t),flwo")
    result = json.loads(shown("p [bar],flow (m³/s)", y=["p"], as_json=True))
    assert result["columns"] == {"y": ["p [bar]"], "u": ["flow (m³/s)"], "time": None, "unused": []}
    for heading in ("p (in) [bar],flow", "p [bar],flow", "p (in),flow\nbar,m3/s", "y,flow [l/min]"):
        with pytest.raises(InputError, match=r"is in (bar|l/min), and the compensator's .*; convert it"):
            shown(heading)


def test_a_time_that_is_set_aside_is_not_taken_for_y(tmp_path):
    assert replayed(tmp_path, b"time,level\n12:00:00,\n12:00:00,1\n12:00:00,3\n", time="none") == [0, 2, 6]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"t,y\n0,1\n0.01,1\n0.03,1\n", "steps by 0.02 s before data row 3"),
        (b"t,y\n0,1\n10,1\n", "steps by 10 s, which is over the limit of 100 ticks"),
        (b"timestamp,y\nnoon,1\n", "must be a number or a time of day; .* --time none"),
        (b"sample\n1\n2\n3\n", "'sample' rises like a time or a count; choose y with --y"),
        (b"y\n\n1\n2\n", "line 2: is empty, which may be spacing or a missing value"),
        (b"level\n#DIV/0!\n1\n2\n", "line 2, column 'level': '#DIV/0!' is not a number"),
        (b"1\n\n5\n\n2\n", "line 2: is empty"),
        (b"y,u\n1,2\n,\n1,2\n", "data row 2 has no u"),
        (b"t,y\n0,1\n,1\n0.02,1\n", "data row 2 has no t"),
        (b"t,y\n0,\n0.01,\n", "column 'y' has no values"),
        (b"t,a,b\n0,1,2\n", "choose y with --y"),
        (b"t,y,u\n0,1,2\n0.01,1,\n", "data row 2 has no u"),
    ],
)
def test_a_csv_that_does_not_fit_is_refused_with_the_cause(tmp_path, data, cause):
    with pytest.raises(InputError, match=f"in.csv: .*{cause}"):
        replayed(tmp_path, data)
    assert not (tmp_path / "u.csv").exists()


def test_a_missing_csv_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: cannot be read"):
        compare([tmp_path / "gone.csv"], gain(2), Columns(), 0, None)


@pytest.mark.parametrize("data", [b"date,t,y\n20260101,0,1\n20260101,0.01,3\n", b"t,h\n0,1\n0.01,3\n"])
def test_a_date_or_a_level_is_not_taken_for_the_time(tmp_path, data):
    assert replayed(tmp_path, data) == [2, 6]
