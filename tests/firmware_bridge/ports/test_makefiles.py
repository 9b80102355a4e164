"""A build follows the variables that make was given, so that no stale one is flashed."""

import os
import subprocess

import pytest

from hil.boards.firmware import Options, write_firmware
from tests.support.boards import small_loop

# Stands in for every compiler and tool. It notes its words, and makes the file that it is to write.
TOOL = """#!/bin/sh
echo "$*" >> calls
while [ $# -gt 1 ]; do case $1 in -o | rcs) : > "$2" ;; esac; last=$2; shift; done
case $last in *.hex) : > "$last" ;; esac
"""
TOOLS = (
    "cc",
    "avr-g++",
    "avr-ar",
    *(a + b for a in ("avr-", "arm-none-eabi-") for b in ("gcc", "objcopy", "size")),
)


@pytest.mark.parametrize(
    ("board", "variable", "word"),
    [
        ("stm32f4", "CRYSTAL_MHZ=8", "-DCRYSTAL_MHZ=8"),
        ("cortex-m", "CPU=-mcpu=cortex-m4", "-mcpu=cortex-m4"),
        ("host", "SANITIZE=-DNAME='a b'", "-DNAME=a b"),
        ("arduino", "FLAGS=-DF_CPU=8000000L", "-DF_CPU=8000000L"),
    ],
)
def test_a_changed_variable_rebuilds_and_an_unchanged_one_does_not(tmp_path, board, variable, word):
    folder, tools = tmp_path / "board", tmp_path / "bin"
    write_firmware(small_loop(), folder, Options("io", board))
    tools.mkdir()
    for name in TOOLS:
        (tools / name).write_text(TOOL)
        (tools / name).chmod(0o755)

    def calls(*variables):
        (folder / "calls").write_text("")
        command = ["make", "-s", "ARDUINO=none", *variables]
        subprocess.run(command, cwd=folder, env={"PATH": f"{tools}:{os.defpath}"}, check=True)
        return (folder / "calls").read_text()

    first = calls()
    assert word not in first and word in calls(variable)
    assert calls(variable) == ""
    assert calls() == first.replace("rcs build/core.a\n", "")  # there is no core here
