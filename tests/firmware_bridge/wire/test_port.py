"""Baud rates, locks and second readers, and bootloaders."""

import array
import fcntl
import os
import select
import signal
import subprocess
import sys
import termios
import threading
import tty
from contextlib import contextmanager
from dataclasses import replace

import pytest
from serial import serialposix

from firmware_bridge.errors import LinkError
from firmware_bridge.wire import port
from firmware_bridge.wire._wire import Decoder, encode
from firmware_bridge.wire.link import Link, make_terms
from firmware_bridge.wire.messages import Type
from tests.support.scripted_rig import until

TERMS = make_terms(1, 1, 100, 1, "host", 0.1)
TIOCGEXCL = 0x80045440


@pytest.fixture
def terminal():
    master, slave = os.openpty()
    tty.setraw(slave)
    yield master, slave, os.ttyname(slave)
    os.close(slave)
    os.close(master)


@pytest.fixture
def as_a_device(monkeypatch):
    monkeypatch.setattr(port, "is_pseudo_terminal", lambda _: False, raising=False)


def words(fd, request):
    found = array.array("I", [0] * 16)
    fcntl.ioctl(fd, request, found)
    return found


@contextmanager
def cat(name):
    with subprocess.Popen(["cat", name], stdout=subprocess.DEVNULL) as reader:
        try:
            until(lambda: name in [os.path.realpath(fd) for fd in os.scandir(f"/proc/{reader.pid}/fd")])
            yield reader
        finally:
            reader.kill()


def test_a_custom_baud_rate_is_set_although_the_c_library_refuses_it(terminal, monkeypatch):
    def as_glibc_2_42(fd, when, settings, real=termios.tcsetattr):
        if serialposix.BOTHER in settings[4:6]:
            raise termios.error(22, "Invalid argument")
        real(fd, when, settings)

    monkeypatch.setattr(termios, "tcsetattr", as_glibc_2_42)
    with Link(terminal[2], 250_000):
        assert list(words(terminal[1], serialposix.TCGETS2)[9:11]) == [250_000, 250_000]


def test_a_setting_that_the_driver_refuses_is_a_sentence(terminal, monkeypatch):
    def refuse(*_):
        raise termios.error(22, "Invalid argument")

    monkeypatch.setattr(termios, "tcsetattr", refuse)
    with pytest.raises(LinkError, match="check the name and the baud rate"):
        Link(terminal[2])


@pytest.mark.usefixtures("as_a_device")
def test_the_baud_rate_is_read_back(terminal, monkeypatch):
    def with_a_top_speed(fd, request, *given, real=fcntl.ioctl):
        result = real(fd, request, *given)
        if request == serialposix.TCGETS2:
            given[0][10] = min(given[0][10], 115_200)
        return result

    monkeypatch.setattr(fcntl, "ioctl", with_a_top_speed)
    with pytest.raises(LinkError, match="1000000 baud was asked for, and the driver set 115200"):
        Link(terminal[2])
    with Link(terminal[2], 117_000) as link:
        assert link.baud == 115_200


def test_other_programs_are_locked_out_until_it_is_closed(terminal):
    with Link(terminal[2]):
        assert words(terminal[1], TIOCGEXCL)[0]
    assert not words(terminal[1], TIOCGEXCL)[0]


def test_a_killed_host_does_not_leave_a_users_terminal_locked(terminal):
    os.fchown(terminal[1], os.geteuid() or 65534, -1)
    script = "import sys, firmware_bridge.wire.port as p; held = p.Port(sys.argv[1]); input('open\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", script, terminal[2]], **pipes) as host:
        host.stdout.readline()
        assert words(terminal[1], TIOCGEXCL)[0]
        os.killpg(host.pid, signal.SIGKILL)
    until(lambda: not words(terminal[1], TIOCGEXCL)[0])


@pytest.mark.parametrize("program", ["/bin/echo", None])
def test_a_program_that_embeds_python_is_not_started_on_the_port(terminal, monkeypatch, program):
    os.fchown(terminal[1], os.geteuid() or 65534, -1)
    monkeypatch.setattr(sys, "executable", program)
    with Link(terminal[2]):
        assert not words(terminal[1], TIOCGEXCL)[0]


@pytest.mark.usefixtures("as_a_device")
def test_a_device_that_another_program_opened_first_is_refused(terminal):
    # It only holds the port. One that reads may see an end of file as the port is set up, and leave.
    with subprocess.Popen(["sleep", "60"], stdin=terminal[1]) as holder:
        try:
            with pytest.raises(LinkError, match=f"'sleep', process {holder.pid}"):
                Link(terminal[2])
        finally:
            holder.kill()
    assert not words(terminal[1], TIOCGEXCL)[0]


def test_losing_the_race_for_bytes_is_no_hang_up(terminal, monkeypatch):
    def beaten(fd, size, real=os.read):
        real(fd, size)
        return real(fd, size)

    with Link(terminal[2]) as link:
        os.write(terminal[0], b"x")
        monkeypatch.setattr(os, "read", beaten)
        assert link.read(10) == b""
        with pytest.raises(LinkError, match="another program has the port"):
            link.handshake(TERMS)


def test_the_handshake_keeps_quiet_for_a_bootloader_that_each_byte_restarts(terminal):
    def mega():
        while select.select([terminal[0]], [], [], 3)[0] and not done.is_set():
            os.read(terminal[0], 4096)
        if not done.is_set() and select.select([terminal[0]], [], [], 20)[0]:
            (hello,) = Decoder().feed(os.read(terminal[0], 4096))
            os.write(terminal[0], encode(replace(hello, type=Type.WELCOME, values=(0, -1, 1))))

    done, board = threading.Event(), threading.Thread(target=mega)
    with Link(terminal[2]) as link:
        board.start()
        try:
            assert link.handshake(TERMS).u_max == (1,)
        finally:
            done.set()
            board.join()
