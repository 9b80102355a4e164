"""Builds firmware folders, and runs them under QEMU, simavr or the sanitizers, as `make emulate` does."""

import atexit
import functools
import os
import re
import select
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import tty
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from hil.boards.firmware import Options, write_firmware
from hil.emulator.serving.record import EmulatorRecord
from runtime.compensator import Compensator
from runtime.compensator.discrete_plant import DiscretePlant
from tests.support.packages import ARM, AVR, need

BOARDS = ("host", "cortex-m", "stm32f4", "arduino")


@functools.cache
def scratch():
    folder = Path(tempfile.mkdtemp(prefix="pdeloop-firmware-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def make(folder, *targets):
    """Build, sharing the Arduino core and the simulator between folders, and return what make printed."""
    shared, is_arduino = scratch() / "shared", (folder / "simulator.c").exists()
    need(*(AVR if is_arduino else ARM if "arm-none-eabi" in (folder / "Makefile").read_text() else ()))
    if is_arduino and shared.exists():
        shutil.copytree(shared, folder / "build", dirs_exist_ok=True, copy_function=shutil.copy)
        os.utime(folder / "build/core/settings", (1, 1))  # older than the copies, in whatever order they came
    environment = {key: value for key, value in os.environ.items() if not key.startswith("MAKE")}
    done = subprocess.run(
        ["make", "-s", *targets], cwd=folder, capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stdout + done.stderr
    if is_arduino and not shared.exists():
        shutil.copytree(folder / "build/core", shared / "core")
        subprocess.run(["make", "-s", "build/simulator"], cwd=folder, check=True, env=environment)
        shutil.copy(folder / "build/simulator", shared)
    return done.stdout


def small_loop(rate_hz=100, latency_ticks=1, **limits):
    """A gain on an unstable plant with two channels each way."""
    plant = DiscretePlant([[1.02, 0.01], [0, 0.9]], 0.1 * np.eye(2), np.eye(2), x0=[1, -1])
    limits = {"watchdog_s": 10.0, "u_min": [-4, -1], "u_max": [4, 3], **limits}
    return Compensator.from_arrays(
        [], [], [], -np.eye(2), rate_hz=rate_hz, latency_ticks=latency_ticks, plant_model=plant, limits=limits
    )


@functools.cache
def small_firmware(board, role, clock=None):
    """The built folder of `small_loop`, and its footprint."""
    folder = scratch() / f"{board}-{role}-{clock}"
    duration = 0.6 if role == "controller" else np.inf
    footprint = write_firmware(small_loop(), folder, Options(role, board, clock=clock, duration=duration))
    make(folder)
    return folder, footprint


class RunningBoard:
    def __init__(self, process):
        self.process, self.output, self.port = process, b"", None

    def wait_for(self, pattern, timeout_s=30):
        deadline = time.monotonic() + timeout_s
        while not (found := re.search(pattern, self.output)):
            assert time.monotonic() < deadline and self.process.poll() is None, self.output
            self.drain(0.1)
        return found[0]

    def drain(self, timeout_s=0):
        while select.select([self.process.stdout], [], [], timeout_s)[0]:
            if not (data := os.read(self.process.stdout.fileno(), 1 << 16)):
                break
            self.output, timeout_s = self.output + data, 0

    def reset(self):
        if "qemu" in self.process.args[0]:
            self.process.stdin.write(b"system_reset\n")
        else:
            self.process.send_signal(signal.SIGUSR1)


@contextmanager
def running(folder, port=None, options=(), **environment):
    """The board, on a new pseudo-terminal or joined to `port`. It must still be running at the end."""
    recipe = make(folder, "-n", "emulate", *([f"PORT={port}"] if port else []))
    command = shlex.split(recipe.replace("\\\n", " ").splitlines()[-1]) + list(options)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=folder, bufsize=0, env=os.environ | environment, **pipes) as process:
        held = None
        try:
            board = RunningBoard(process)
            if not port:
                board.port = board.wait_for(rb"/dev/pts/\d+(?=\s)").decode()
                # QEMU looks for a new reader only once a second, so one stays throughout.
                board.held = held = os.open(board.port, os.O_RDWR | os.O_NOCTTY)
                tty.setraw(held)
            yield board
            board.drain()
            assert process.poll() in (None, 0), board.output
        finally:
            process.kill()
            if held is not None:
                os.close(held)


def led_by(folder, compensator, scenario=""):
    """The record of `pdeloop emulate` over one session with the controller in `folder`."""
    place = Path(tempfile.mkdtemp(dir=scratch()))
    compensator.save(place / "loop.npz")
    options = ["--link", "uart", "--once", "--record", "record.npz", "--priority", "0"]
    if scenario:
        (place / "faults.toml").write_text(scenario)
        options += ["--scenario", "faults.toml"]
    command = [sys.executable, "-m", "hil", "emulate", "loop.npz", *options]
    with subprocess.Popen(command, cwd=place, stderr=subprocess.PIPE, text=True) as emulator:
        try:
            assert "serving" in emulator.stderr.readline()
            with running(folder, place / "uart"):
                assert emulator.wait(200) == 0
        finally:
            emulator.kill()
    return EmulatorRecord.load(place / "record.npz")
