"""Excite, identify, design and run, on the walk-through's rig, whose wave speed is 25 % off its file's."""

import json
import re
from pathlib import Path

import pytest

import pdeloop
from hil.commands.results.identify import command
from pdeloop.scenarios import Noise
from pdeloop.testing import assert_settles
from tests.support.excited import LINE

PAGE = (Path(__file__).parents[2] / "docs/tutorial/walkthrough.md").read_text()


def test_the_guessed_design_fails_and_the_fitted_one_holds(tmp_path, capsys):
    plant, rig, log, fitted = (tmp_path / name for name in ("line.toml", "rig.toml", "log", "fitted.toml"))
    for path in (plant, rig):
        path.write_text(re.search(rf'title="{path.name}"\n(.*?)```', PAGE, re.S)[1])
    options = {"scenario": rig, "clock": "lockstep", "thread": True}
    guessed = pdeloop.run(plant, log=log, **options)
    assert guessed.log.limited[-1000:].mean() > 0.1
    with pytest.raises(AssertionError):
        assert_settles(guessed.log, "inflow", within=1e-3, after=5)

    pdeloop.run(plant, open_loop=True, excitation=pdeloop.Excitation("prbs", 2e4), log=log, **options)
    with pytest.raises(pdeloop.InputError, match=r"line\.toml: exists.*--force"):
        command(str(plant), [log], ["bulk"], plant)
    with pytest.raises(pdeloop.InputError, match="is a log"):
        command(str(plant), [log], ["bulk"], log, force=True)
    command(str(plant), [log], ["bulk,friction"], fitted, as_json=True)
    bulk = json.loads(capsys.readouterr().out)["parameters"]["bulk"]
    assert bulk["low"] < 1.125e8 < bulk["high"] < 1.002**2 * bulk["low"]  # the speed within 0.1 % either way
    assert "# Pa, of oil in a hose" in fitted.read_text()

    result = pdeloop.run(fitted, log=log, **options)
    assert result.summary["ok"] and result.log.header["verdict"]["verdict"] == "stable"
    assert_settles(result.log, "inflow", within=2e-5, after=5)


def test_the_export_of_a_closed_loop_fits_as_its_log_does(tmp_path):
    plant = pdeloop.loads(LINE.text + "[controller]\nD = [[-0.5]]\n")
    options = {"excitation": pdeloop.Excitation("prbs", 1), "scenario": [Noise(std=[0.02])], "duration": 12}
    pdeloop.run(plant, log=tmp_path / "log", clock="lockstep", thread=True, **options)
    pdeloop.export_log(tmp_path / "log", tmp_path / "log.csv")
    logged, exported = (pdeloop.identify(plant, tmp_path / name, "echo") for name in ("log", "log.csv"))
    assert exported.stretches[0].instruments
    assert exported.parameters["echo"] == pytest.approx(logged.parameters["echo"], rel=1e-6)
