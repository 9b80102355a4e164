"""Keeping other programs off a port, and naming those that have it all the same."""

import fcntl
import os
import subprocess
import sys
import termios
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

PROCESSES = Path("/proc")

# Waits for its input to close, which it does when the parent dies.
_UNLOCKER = "import fcntl, os, termios; os.read(0, 1); fcntl.ioctl(1, termios.TIOCNXCL)"


def is_pseudo_terminal(device: str) -> bool:
    return device.startswith("/dev/pts/")


@contextmanager
def exclusive(fd: int, device: str) -> Iterator[None]:
    """Meanwhile, only root can open the port again.

    A device forgets that at its last close. A pseudo-terminal does not, so a killed host would lock its
    owner out for good, were it not for a small process that outlives the host to unlock it.
    Where that cannot be started, the pseudo-terminal is left unlocked.
    """
    with ExitStack() as stack:
        if not (is_pseudo_terminal(device) and os.fstat(fd).st_uid) or _start_unlocker(fd, stack):
            fcntl.ioctl(fd, termios.TIOCEXCL)
            stack.callback(_unlock, fd)
        yield


def _start_unlocker(fd: int, stack: ExitStack) -> bool:
    if not Path(sys.executable or "").name.startswith("python"):
        return False  # a frozen or embedding program would start itself again, and print to the port
    command = [sys.executable, "-I", "-S", "-c", _UNLOCKER]
    try:
        unlocker = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=fd, stderr=subprocess.DEVNULL, start_new_session=True
        )
    except OSError:
        return False
    stack.enter_context(unlocker)
    stack.callback(unlocker.kill)
    return True


def _unlock(fd: int) -> None:
    with suppress(OSError):  # the device may be gone
        fcntl.ioctl(fd, termios.TIOCNXCL)


def has_waiting_reader(fd: int) -> bool:
    """Whether another program is blocked in a read. Linux then turns away even a read of no bytes."""
    try:
        os.read(fd, 0)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def holders(device: str) -> list[str]:
    """The other processes that have `device` open, of those that this user may look into."""
    found = []
    for process in PROCESSES.glob("[0-9]*"):
        with suppress(OSError):
            if int(process.name) != os.getpid() and _holds(process, device):
                name = (process / "comm").read_text(errors="replace").strip()
                found.append(f"{name!r}, process {process.name}")
    return found


def _holds(process: Path, device: str) -> bool:
    opened = set()
    for descriptor in os.scandir(process / "fd"):
        with suppress(OSError):
            opened.add(os.readlink(descriptor))  # noqa: PTH115
    if device not in opened or _UNLOCKER.encode() in (process / "cmdline").read_bytes():
        return False
    # What serves a pseudo-terminal often holds its other end, only to keep it alive.
    return not (is_pseudo_terminal(device) and opened & {"/dev/ptmx", "/dev/pts/ptmx"})
