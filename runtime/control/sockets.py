"""Where control sockets lie, how one is made, and how a client finds one."""

import fcntl
import grp
import os
import socket
import stat
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from firmware_bridge.errors import LinkError
from runtime.errors import InputError

FOLDER_VARIABLE = "PDELOOP_CONTROL_DIR"
SERVICES = Path("/run")
MAX_PATH_BYTES = 103  # the shortest sun_path among Unix systems
BACKLOG = 64
_LOCK_WAIT_S = 5


def default_folder() -> Path:
    """This user's folder for sockets."""
    if chosen := os.environ.get(FOLDER_VARIABLE):
        return Path(chosen)
    session = Path(os.environ.get("XDG_RUNTIME_DIR") or os.devnull)
    if _is_ours(session):  # sudo may leave another user's in the environment
        return session / "pdeloop"
    return Path(tempfile.gettempdir()) / f"pdeloop-{os.geteuid()}"


def find() -> Path:
    """The socket of the one loop that is running."""
    folder = default_folder()
    folders = [folder] if _is_ours(folder) else []
    if not os.environ.get(FOLDER_VARIABLE):
        folders += sorted(SERVICES.glob("pdeloop*"))
    found = [path for each in folders for path in sorted(each.glob("*.sock")) if _is_served(path)]
    if len(found) > 1:
        raise InputError(f"several loops are running; choose with --socket: {', '.join(map(str, found))}")
    if found:
        return found[0]
    if closed := [each for each in folders if not os.access(each, os.R_OK | os.X_OK)]:
        raise LinkError(f"{closed[0]}: may not be opened by this user; join the group that owns it")
    raise LinkError(f"no loop is running (none has a socket in {folder}); start one, or give --socket")


class Listener:
    """A listening socket that only its owner, and `group` if one is named, can open.

    Without a `path` it takes the first free name in the default folder.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None, group: str | int | None = None) -> None:
        gid = None if group is None else _group_id(group)
        if gid is not None and path is None:
            raise InputError("the default folder for sockets is closed to any group; give --socket PATH too")
        self.path = default_folder() / "loop.sock" if path is None else Path(path).absolute()
        try:
            if path is None:
                _make_private(self.path.parent)
            with _locked(self.path.parent):
                if path is None:
                    self.path = _free_name(self.path)
                _clear(self.path)
                self.socket = _listen(self.path, gid)
                self._identity = self.path.lstat()
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be the control socket ({error.strerror or error}); "
                "name another with --socket, or give --no-control"
            ) from error

    def close(self) -> None:
        """Stop listening, and remove the file unless it has become somebody else's."""
        with suppress(OSError):
            if os.path.samestat(self.path.lstat(), self._identity):
                self.path.unlink()
        self.socket.close()


def connect(path: Path, timeout_s: float) -> socket.socket:
    """A connection to the socket at `path`."""
    stream = socket.socket(socket.AF_UNIX)
    try:
        stream.settimeout(timeout_s)
        stream.connect(os.fspath(path))
    except BaseException:
        stream.close()
        raise
    return stream


def _is_served(path: Path) -> bool:
    """Only a refusal proves a socket stale: one that is busy, or closed to us, may have a loop behind it."""
    try:
        connect(path, 1).close()
    except (ConnectionRefusedError, FileNotFoundError):
        return False
    except OSError:
        return True
    return True


def _is_ours(folder: Path) -> bool:
    """Whether nobody else can have put anything there."""
    try:
        found, link = folder.stat(), folder.lstat()
    except OSError:
        return False
    owned = found.st_uid == link.st_uid == os.geteuid()
    return owned and stat.S_ISDIR(found.st_mode) and not found.st_mode & stat.S_IWOTH


def _make_private(folder: Path) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not _is_ours(folder):
        raise OSError("its folder belongs to another user, or anyone may write there")


def _free_name(first: Path) -> Path:
    names = (first if number == 1 else first.with_stem(f"{first.stem}-{number}") for number in count(1))
    return next(p for p in names if not os.path.lexists(p) or (_is_socket(p) and not _is_served(p)))


def _is_socket(path: Path) -> bool:
    return stat.S_ISSOCK(path.lstat().st_mode)


def _clear(path: Path) -> None:
    if len(os.fsencode(path)) > MAX_PATH_BYTES:
        raise OSError(f"a socket's path may have at most {MAX_PATH_BYTES} bytes")
    if os.path.lexists(path):
        if not _is_socket(path):
            raise OSError("something else has that name")
        if _is_served(path):
            raise OSError("a running program is using it")
        path.unlink(missing_ok=True)


def _listen(path: Path, gid: int | None) -> socket.socket:
    """Linux gives the file the descriptor's mode. Elsewhere too, nobody can connect before `listen`."""
    with ExitStack() as undo:
        listener = undo.enter_context(socket.socket(socket.AF_UNIX))
        with suppress(OSError):
            os.fchmod(listener.fileno(), 0o600)
        listener.bind(os.fspath(path))
        undo.callback(path.unlink)
        if gid is not None:
            os.chown(path, -1, gid, follow_symlinks=False)
        path.chmod(0o600 if gid is None else 0o660)
        listener.listen(BACKLOG)
        undo.pop_all()
    return listener


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keeps two loops that start together from taking each other's new socket for a stale one."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    deadline = time.monotonic() + _LOCK_WAIT_S
    try:
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise OSError("another program keeps its folder locked") from None
                time.sleep(0.01)
        yield
    finally:
        os.close(descriptor)


def _group_id(group: str | int) -> int:
    try:
        return grp.getgrnam(str(group)).gr_gid
    except (KeyError, ValueError):
        if str(group).isdecimal() and int(group) < 2**32 - 1:
            return int(group)
        raise InputError(f"{group}: is not a group on this PC; `id` lists yours") from None
