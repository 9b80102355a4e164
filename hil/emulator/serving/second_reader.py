"""The scenario's second reader: a process that opens the emulator's terminal beside the host."""

import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from hil.emulator.serving._server import Server

GLANCE_S = 0.005

# As a terminal program does, it waits in a read for each byte. It ends with the port, or if it is locked out.
_READER = """
import os, sys, termios
port = os.open(sys.argv[1], os.O_RDWR | os.O_NOCTTY)
print(flush=True)
while True:
    settings = termios.tcgetattr(port)
    settings[6][termios.VMIN] = 1
    termios.tcsetattr(port, termios.TCSANOW, settings)
    while os.read(port, 4096):
        pass
"""


@contextmanager
def second_reader(server: Server, terminal: str) -> Iterator[None]:
    """Meanwhile, read `terminal` during the ticks that the scenario names. At tick 0 it is there first."""
    windows, reader, done = server.port_faults.readers, ExitStack(), threading.Event()

    def follow(was_reading: bool) -> bool:
        reading = any(start <= server.tick < end for start, end in windows)
        if reading and not was_reading:
            reader.enter_context(_reading(terminal))
        elif not reading:
            reader.close()
        return reading

    def keep_following(reading: bool) -> None:
        while windows and not done.wait(GLANCE_S):
            reading = follow(reading)

    with reader:
        follower = threading.Thread(target=keep_following, args=(follow(False),), daemon=True)
        follower.start()
        try:
            yield
        finally:
            done.set()
            follower.join()


@contextmanager
def _reading(terminal: str) -> Iterator[None]:
    command = [sys.executable, "-I", "-S", "-c", _READER, terminal]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        try:
            assert process.stdout
            process.stdout.readline()
            yield
        finally:
            process.kill()
