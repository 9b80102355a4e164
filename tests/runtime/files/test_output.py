"""What an output may replace, and what it may not."""

import numpy as np
import pytest

from runtime import Compensator, InputError
from runtime.files.output import check_output, replacing
from runtime.log.writer import LogWriter

GAIN = Compensator.from_arrays([], [], [], [[2]], rate_hz=100)
PLANT = '# A rig\nname = "rig"\n\n[plant]\nspeeds = [1, -1]\n'


def write(path, data):
    with replacing(path) as scratch:
        scratch.write_bytes(data)


def a_log(path):
    writer = LogWriter(path, {}, b"")
    writer.open()
    writer.close()


@pytest.mark.parametrize(
    ("name", "make", "kind"),
    [
        ("kept.csv", a_log, "a log"),
        ("kept.csv", GAIN.save, "a compensator file"),
        ("kept.txt", lambda path: path.write_text(PLANT), "a plant"),
        ("kept", lambda path: path.write_text(PLANT, "utf-16", newline="\r\n"), "a plant"),
        ("kept.toml", lambda path: path.write_text("[[faults]]\n"), "a plant, scenario"),
    ],
)
def test_what_is_worth_keeping_is_kept_under_any_name(tmp_path, name, make, kind):
    make(path := tmp_path / name)
    (link := tmp_path / f"link-{name}").symlink_to(path)
    before = path.read_bytes()
    attempts = [check_output, lambda to: write(to, b"t,u\n"), *([GAIN.save] * (make != GAIN.save))]
    for attempt in attempts:
        for to in (path, link):
            with pytest.raises(InputError, match=f"{name}: is {kind}"):
                attempt(to)
    assert path.read_bytes() == before and len(list(tmp_path.iterdir())) == 2


def test_an_earlier_output_is_replaced(tmp_path):
    path = tmp_path / "out.npz"
    np.savez(path, header=np.array('{"format": "pdeloop compensator"}'))
    for data in (b"PK, cut short", b"<pre>\n" + PLANT.encode(), b"", GAIN.to_bytes()):
        write(path, data)
    GAIN.copy(name="second").save(path)
    assert Compensator.load(path).name == "second"
