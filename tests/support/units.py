"""Reads a unit file as systemd does, and stands in for its notification socket."""

import re
import shlex
import socket
import subprocess

from tests.support.packages import need


def settings(unit):
    lines = unit.read_text().replace("\\\n", " ").splitlines()
    return dict(line.split("=", 1) for line in lines if re.match(r"[\w-]+=", line))


def exec_start(unit):
    """The words of ExecStart, by the rules of systemd.service(5). Nothing may be left to expand."""
    line = settings(unit)["ExecStart"]
    assert not re.search(r"[%$]", line.replace("%%", "").replace("$$", ""))
    words = [word.replace("%%", "%").replace("$$", "$") for word in shlex.split(line)]
    return [re.sub(r"\\x(..)", lambda found: chr(int(found[1], 16)), word) for word in words]


def verify(unit):
    """systemd's own reader must have nothing to say. It needs no running systemd."""
    need("systemd")
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and not done.stdout + done.stderr, done.stdout + done.stderr


class NotifySocket(socket.socket):
    def __init__(self, path):
        super().__init__(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.bind(str(path))
        path.chmod(0o666)
        self.settimeout(60)
        self.heard = []

    def until(self, start):
        """Listen until a line begins with `start`, and return that line."""
        while True:
            lines = self.recv(4096).decode().splitlines()
            self.heard += lines
            for line in lines:
                if line.startswith(start):
                    return line
