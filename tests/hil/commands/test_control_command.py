"""`pdeloop control`, and the options of `pdeloop run` that go with it."""

import json
import subprocess

import pytest
from typer.testing import CliRunner

from firmware_bridge.errors import LinkError
from hil import cli as application
from hil.output.status_text import read_number
from runtime.control.client import Control
from runtime.errors import InputError
from tests.support.live_loop import LIGHT_COMMAND, follower, served
from tests.support.scripted_rig import until


def pdeloop(*words):
    return CliRunner().invoke(application.build(), list(map(str, words)), catch_exceptions=False)


def answers():
    try:
        return Control().status()
    except LinkError:
        return None


def test_a_run_waits_idle_and_is_steered_from_the_command_line(tmp_path):
    follower().save(tmp_path / "first.npz")
    follower(3, name="second").save(tmp_path / "second.npz")
    options = ["--idle", "--stay", "--clock", "lockstep", "--duration", "inf", "--json"]
    command = [*LIGHT_COMMAND, "run", tmp_path / "first.npz", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as run:
        try:
            until(answers)
            assert pdeloop("control", "status").output.startswith("follower: idle at t = ")
            assert "plant side  armed" in pdeloop("control", "arm").output
            assert json.loads(pdeloop("control", "set", "-1.5", "--json").output)["reference"] == [-1.5]
            assert "r1 = +0" in pdeloop("control", "set", "--schedule").output
            assert pdeloop("control", "swap", tmp_path / "second.npz").output.startswith("second: armed")
            assert "safe (disarmed)" in pdeloop("control", "disarm", "--socket", Control().path).output
            assert "the loop has ended" in pdeloop("control", "stop").output
            summary = json.loads(run.communicate(timeout=60)[0])
        finally:
            run.kill()
    assert (run.returncode, summary["stop_reason"], summary["missed"]) == (0, "stopped", 0)
    assert answers() is None


def test_arming_fails_if_the_loop_trips_at_once():
    with served(armed=False, stay=True, limits={"y_max": 0.5}):
        done = pdeloop("control", "arm")
    assert done.exit_code == 1 and "safe (y_out_of_range)" in done.output


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("control set", "either the set point or --schedule"),
        ("control set 1 --schedule", "either the set point or --schedule"),
        ("control set nan", "not a finite number"),
        ("control set 1e999", "not a finite number"),
        ("control set 1,500", "a decimal or a thousands comma"),
        ("run paper --idle --no-control", "leaves no socket"),
        ("run paper --socket-group users --no-control", "none is served"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(words, cause):
    with pytest.raises(InputError, match=cause):
        pdeloop(*words.split())


def test_a_set_point_is_read_as_people_type_it():
    assert {read_number(text) for text in ("-0.125", " \N{MINUS SIGN}0,125", "-.125", "-125E-3")} == {-0.125}
