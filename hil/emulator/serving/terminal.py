"""A new pseudo-terminal for the emulator, and a link by which a host finds it."""

import fcntl
import os
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from firmware_bridge.errors import LinkError
from runtime.errors import InputError


def open_terminal() -> tuple[int, str]:
    """The master's descriptor, which never blocks, and the path that a host opens."""
    try:
        master, slave = os.openpty()
    except OSError as error:
        raise LinkError(f"no pseudo-terminal is to be had ({error.strerror}); close some programs") from error
    try:
        tty.setraw(slave)
        os.set_blocking(master, False)
        return master, os.ttyname(slave)
    finally:
        os.close(slave)  # so that the master sees a hang-up when the host goes


class TerminalLink:
    """A symbolic link that this process holds. See `claimed_link`."""

    def __init__(self, path: Path, receipt: int) -> None:
        self._path, self._receipt = path, receipt

    def point_at(self, terminal: str) -> None:
        """Make the link, or move it to a new terminal."""
        self.remove()
        os.ftruncate(self._receipt, 0)
        os.pwrite(self._receipt, os.fsencode(terminal), 0)
        try:
            self._path.symlink_to(terminal)
        except FileExistsError:
            raise InputError(
                f"{self._path}: exists and is not an emulator's link; give another path"
            ) from None
        except OSError as error:
            raise InputError(f"{self._path}: cannot be made ({error.strerror}); give another path") from error

    def remove(self) -> None:
        """Remove the link, if it is still the one that the receipt names."""
        with suppress(OSError):
            if os.fsencode(self._path.readlink()) == os.pread(self._receipt, 256, 0):
                self._path.unlink()


@contextmanager
def claimed_link(path: str | os.PathLike[str]) -> Iterator[TerminalLink]:
    """The right to make a link at `path`, which is removed at the end.

    A locked receipt beside it tells the link of a running emulator from that of a killed one, which is
    taken over, and both from anything else, which is never touched.
    """
    link = Path(path)
    if link.is_dir():
        raise InputError(f"{link}: is a folder; give the name of a link to make")
    receipt = link.with_name(f".{link.name}.pdeloop-link")
    try:
        descriptor = os.open(receipt, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o644)
    except OSError as error:
        raise InputError(f"{link}: cannot be made ({error.strerror}); give another path") from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{link}: another emulator is serving there; stop it, or give another path"
            ) from None
        held = TerminalLink(link, descriptor)
        try:
            yield held
        finally:
            held.remove()
            receipt.unlink(missing_ok=True)
    finally:
        os.close(descriptor)
