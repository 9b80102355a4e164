import re

import pytest

import pdeloop
from hil.report.drift import drift
from pdeloop.scenarios import Disturbance, Mismatch, Noise

SPEC = pdeloop.Target("transmission_line").spec.with_(uncertainty={"parameters": {"R_source": [10, 30]}})
EXCITED = {"open_loop": True, "excitation": pdeloop.Excitation("prbs", 100)}


@pytest.mark.parametrize(
    ("faults", "duration", "word", "sentence"),
    [
        ([], 0.1, "fits", r"to 9\d % or better"),
        ([], 0.01, "not checked", "too short"),
        (
            [Mismatch(parameters={"R_source": 80}, start=0.055)],
            0.15,
            "does not fit",
            r"begins at 0.05 s.* R_source = (7[89]|8[01])\S* instead of 20 would .* outside the design",
        ),
        (
            [Mismatch(parameters={"R_source": 200}, start=0.07)],
            0.1,
            "does not fit",
            r"R_source = (19[6-9]|20[0-4])",
        ),
        ([Disturbance(value=[300], frequency_hz=700)], 0.05, "does not fit", "No one uncertain parameter"),
    ],
)
def test_the_report_says_whether_the_plant_still_fits(tmp_path, faults, duration, word, sentence):
    options = {"clock": "lockstep", "thread": True, "log": tmp_path / "log", **EXCITED}
    log = pdeloop.run(SPEC, duration=duration, scenario=[Noise(std=[5]), *faults], **options).log
    said = drift(log.file)["Model"]
    assert said["word"] == word and re.search(sentence, said["sentence"]), said


def test_a_fast_square_wave_is_one_tone_and_names_no_cause(tmp_path):
    options = {"clock": "lockstep", "thread": True, "log": tmp_path / "log", "parameters": {"L": 1.5e-3}}
    tone = pdeloop.Excitation("step", 100, high_hz=2000, period_s=0.001)
    log = pdeloop.run(SPEC, duration=0.05, open_loop=True, excitation=tone, **options).log
    assert "nearly one tone" in drift(log.file)["Model"]["sentence"]


def test_a_settled_loop_with_noise_has_not_drifted(tmp_path):
    options = {"clock": "lockstep", "thread": True, "log": tmp_path / "log", "scenario": [Noise(std=[1])]}
    assert (
        drift(pdeloop.run("transmission_line", duration=0.2, **options).log.file)["Model"]["word"] == "fits"
    )
