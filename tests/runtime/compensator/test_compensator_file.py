import contextlib
import io
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from runtime.compensator import Compensator
from runtime.compensator import archive as compensator_file
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.compensator.kernels._stepper import Schedule
from runtime.compensator.tracking import Tracking
from runtime.errors import InputError
from tests.support.state_space_twin import random_form

WHOLE = Compensator(
    random_form(0, 5),
    250.0,
    name="<b>Prüfstand</b>",
    tables={"c.csv": "z,c\n"},
    tracking=Tracking(np.ones((2, 1)), np.full((1, 6), 0.1), 0.1),
    schedule=Schedule([0, 1], [[1], [2]]),
    plant_model=DiscretePlant(np.eye(2), np.eye(2), np.eye(2)),
)
DATA, Y = WHOLE.to_bytes(), np.ones((9, 2))
U = WHOLE.copy().run(Y)


def test_a_file_round_trips_and_is_plain_npz(tmp_path):
    WHOLE.save(tmp_path / "c.npz")
    for c in Compensator.load(tmp_path / "c.npz"), pickle.loads(pickle.dumps(WHOLE)):
        assert c.to_bytes() == DATA
        assert np.array_equal(c.run(Y), U)
    with np.load(tmp_path / "c.npz", allow_pickle=False) as archive:
        assert np.array_equal(archive["form.A"], WHOLE.form.A)


def test_a_cut_file_is_refused():
    for size in range(0, len(DATA), 97):
        with pytest.raises(InputError, match=r"^c\.npz: is "):
            Compensator.from_bytes(DATA[:size], "c.npz")


def test_a_changed_byte_is_refused_or_changes_nothing():
    for place in range(0, len(DATA), 7):
        damaged = bytearray(DATA)
        damaged[place] ^= 0x55
        with contextlib.suppress(InputError):
            assert Compensator.from_bytes(bytes(damaged)).to_bytes() == DATA, place


@pytest.mark.parametrize("wrong", [np.ones((3, 17)), np.array(-1), np.array(np.nan), np.ones(7) * 1j])
def test_every_array_is_checked(wrong):
    header, arrays = compensator_file.unpack(DATA)
    for name in arrays:
        with pytest.raises(InputError, match="is damaged"):
            Compensator.from_bytes(compensator_file.pack(header, arrays | {name: wrong}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade pdeloop"),
        ({"format": "other"}, "not a compensator file"),
        ({"realisation": "os"}, "unknown realisation"),
        ({"rate_hz": 0}, "rate_hz"),
        ({"signals": {"y": [3]}}, "is damaged"),
        ({"tables": {"a": 3}}, "is damaged"),
        ({"limits": {"u_max": [1, 2, 3]}}, "u_max"),
    ],
)
def test_a_bad_header_is_refused(change, message):
    header, arrays = compensator_file.unpack(DATA)
    with pytest.raises(InputError, match=message):
        Compensator.from_bytes(compensator_file.pack(header | change, arrays))


def test_foreign_and_oversized_files_are_refused(tmp_path, monkeypatch):
    np.savez(tmp_path / "other.npz", header=np.array([{}]))
    for name, message in ("other.npz", "not a compensator"), ("none.npz", "cannot be read"), (".", "regular"):
        with pytest.raises(InputError, match=message):
            Compensator.load(tmp_path / name)
    monkeypatch.setattr(compensator_file, "MAX_BYTES", 100_000)
    inflating = io.BytesIO(DATA)
    with zipfile.ZipFile(inflating, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zeros.npy", bytes(200_000))
    with pytest.raises(InputError, match="larger than the limit"):
        Compensator.from_bytes(inflating.getvalue())


def test_a_compensator_file_runs_with_numpy_alone(tmp_path):
    WHOLE.save(tmp_path / "c.npz")
    code = (
        "import sys; from hil.targets import Target; Target(sys.argv[1]).compensator.step([1, 2]);"
        "print(sys.modules.keys() & {'scipy', 'pydantic', 'matplotlib'})"
    )
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "c.npz"], text=True) == "set()\n"
