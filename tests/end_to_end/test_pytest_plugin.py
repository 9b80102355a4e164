"""The plugin as its users meet it: a copy of the example suite, on the emulator and on a port."""

import os
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "air_line"
# This loads the plugin once, whether or not its entry point is installed.
PYTEST = [sys.executable, "-m", "pytest", "-p", "no:pdeloop", "-p", "pdeloop.pytest_plugin"]

MORE = """
from pdeloop.testing import assert_bounded

def test_the_norm(hil_run):
    assert_bounded(hil_run("air_line.toml", duration=0.1), "norm", high=1)

def test_a_failure(hil_run):
    assert_bounded(hil_run("air_line.toml", duration=2), high=9)
"""


def run_suite(folder, *arguments):
    """Each test's outcome and message, by name."""
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [*PYTEST, "--junitxml=report.xml", f"--basetemp={folder / 'tmp'}", *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode in (0, 1), done.stdout + done.stderr
    outcomes = {}
    for case in ElementTree.parse(folder / "report.xml").iter("testcase"):
        notes = [(note.tag, note.get("message")) for note in case if note.tag != "properties"]
        outcomes[case.get("name")] = notes[0] if notes else ("passed", "")
    return outcomes


@pytest.fixture
def port(tmp_path):
    link = tmp_path / "rig"
    command = [sys.executable, "-m", "hil", "emulate", EXAMPLE / "air_line.toml", "--link", link]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as emulator:
        try:
            assert "serving" in emulator.stderr.readline()
            yield link
        finally:
            emulator.terminate()


@pytest.mark.realtime
def test_the_example_suite_passes_with_nothing_skipped(tmp_path):
    assert list(run_suite(tmp_path).values()) == [("passed", "")] * 12


@pytest.mark.realtime
def test_the_same_suite_runs_on_a_port(tmp_path, port):
    (tmp_path / "test_more.py").write_text(MORE)
    options = [f"--pdeloop-port={port}", "--pdeloop-clock=lockstep", "--pdeloop-output=kept"]
    outcomes = run_suite(tmp_path, *options)
    assert Counter(kind for kind, _ in outcomes.values()) == {"passed": 8, "skipped": 5, "failure": 1}
    assert outcomes["test_the_loop_keeps_time"][0] == "passed"  # on the host clock
    assert outcomes["test_a_sluggish_valve_still_settles"][1] == "only the emulator can have the fault lag"
    assert "only the emulator's own record has norm" in outcomes["test_the_norm"][1]
    [plot] = (tmp_path / "kept").glob("test_a_failure-*/run1-bounded-1.png")
    assert "above its bound of 9 kPa" in outcomes["test_a_failure"][1]
    assert f"plot: {plot}" in outcomes["test_a_failure"][1]


def test_the_plugin_imports_next_to_nothing(tmp_path):
    (tmp_path / "test_other.py").write_text(
        "import sys\n"
        "def test_other():\n"
        "    assert 'pdeloop.pytest_plugin' in sys.modules\n"
        "    assert not {'numpy', 'pydantic', 'runtime', 'offline_design'} & set(sys.modules)\n"
    )
    assert run_suite(tmp_path, "test_other.py") == {"test_other": ("passed", "")}


@pytest.mark.parametrize("package", ["hil", "runtime", "offline_design", "firmware_bridge"])
def test_a_project_with_a_package_of_the_same_name_is_left_alone(tmp_path, package):
    (tmp_path / package).mkdir()
    (tmp_path / package / "__init__.py").write_text("OWNER = 'stranger'\n")
    (tmp_path / "test_own.py").write_text(
        f"import {package}\n"
        f"def test_own(): assert {package}.OWNER == 'stranger'\n"
        "def test_ours(hil_run): pass\n"
    )
    # The plugin loads through its entry point here, as it does for a stranger.
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-W", "error"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "1 passed, 1 error" in done.stdout, done.stdout + done.stderr
    assert f"pdeloop needs its own package {package!r}" in done.stdout


def test_the_plugin_still_loads_under_its_first_name(tmp_path):
    command = [sys.executable, "-m", "pytest", "-p", "no:pdeloop", "-p", "hil.pytest_plugin", "--fixtures"]
    assert "hil_run" in subprocess.check_output(command, cwd=tmp_path, text=True)
