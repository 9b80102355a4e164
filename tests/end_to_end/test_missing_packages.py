"""`make test` for a user who is not root, with stand-ins for the system's programs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import packages

ROOT = Path(__file__).parents[2]
ALLOWS = 'echo "sudo $*" >> "$CALLS"'
ASKS_FOR_A_PASSWORD = "exit 1"


def install(folder, sudo, **environment):
    """Run the script on a PC that has gcc and lacks clang.

    Gives the process and what sudo was asked to run.
    """
    programs = {"id": "echo 1000", "dpkg-query": '[ "$4" = gcc ] && printf installed', "sudo": sudo}
    for name, body in programs.items():
        if body:
            (folder / name).write_text(f"#!/bin/sh\n{body}\n")
            (folder / name).chmod(0o755)
    calls = folder / "calls"
    calls.touch()
    command = [shutil.which("sh"), ROOT / ".ci/install-packages", "gcc", "clang"]
    environment |= {"PATH": str(folder), "CALLS": str(calls)}
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    return done, calls.read_text().splitlines()


def test_missing_packages_are_installed_through_sudo(tmp_path):
    done, calls = install(tmp_path, ALLOWS)
    assert done.returncode == 0
    assert calls[-1].endswith("apt-get install -y -qq --no-install-recommends clang")


@pytest.mark.parametrize("sudo", [None, ASKS_FOR_A_PASSWORD, '[ "$1" = -n ]'])
@pytest.mark.parametrize(("environment", "status"), [({}, 0), ({"PDELOOP_ALL_TESTS": "1"}, 1)])
def test_where_that_fails_the_tests_go_on_except_in_ci(tmp_path, sudo, environment, status):
    done, _ = install(tmp_path, sudo, **environment)
    assert done.returncode == status
    assert "sudo apt-get install clang" in done.stderr


@pytest.mark.parametrize(("in_ci", "status", "outcome"), [("", 0, "1 skipped"), ("1", 1, "1 failed")])
def test_a_test_that_lacks_its_package_is_named(in_ci, status, outcome):
    test = "tests/firmware_bridge/wire/test_codec.py::test_a_short_fuzz_under_sanitizers"
    environment = os.environ | {"PATH": "", "PDELOOP_ALL_TESTS": in_ci}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", test]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == status
    assert outcome in done.stdout and "needs clang" in done.stdout


def test_every_package_can_be_looked_for():
    always_there = {"gcc", "make", "python3"}
    assert set(packages.SIGNS) == set((ROOT / ".ci/packages").read_text().split()) - always_there
