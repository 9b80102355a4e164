"""Appends to a log file, or to a series of them within a disk quota."""

import fcntl
import itertools
import json
import os
import re
import stat
import struct
from collections.abc import Mapping
from contextlib import suppress
from io import FileIO
from pathlib import Path
from typing import Any

from runtime.errors import InputError
from runtime.log import layout
from runtime.log.layout import Records
from runtime.log.reader import ROTATED_AS

FILES_IN_QUOTA = 8
LEAST_QUOTA_BYTES = 100_000


def check_destination(path: str | os.PathLike[str]) -> None:
    """Refuse a place where no log can be written, or where one would destroy something that is no log."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; give the log a file name, such as run.pdlog")
        if path.is_file():
            with path.open("rb+") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if not layout.MAGIC.startswith(file.read(len(layout.MAGIC))):
                    raise InputError(f"{path}: exists and is not a log; give the log another name")
        elif not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.resolve().touch()
            path.resolve().unlink()
    except BlockingIOError:
        raise _taken(path) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another place") from error


def series(path: str | os.PathLike[str]) -> list[Path]:
    """The files NAME-000001.pdlog, ... of the rotated log NAME.pdlog, oldest first.

    A file counts only if rotation gave it that name, so one that a user named or renamed is never deleted.
    """
    path = Path(path)
    pattern = re.compile(rf"{re.escape(path.stem)}-\d{{6,}}{re.escape(path.suffix)}")
    alike = (file for file in path.parent.iterdir() if pattern.fullmatch(file.name))
    return sorted(filter(_is_rotated, alike), key=_number)


def _is_rotated(path: Path) -> bool:
    with suppress(OSError, ValueError, AttributeError, struct.error):
        if path.is_file() and not path.is_symlink():
            with path.open("rb") as file:
                if file.read(layout.PREAMBLE.size).startswith(layout.MAGIC):
                    length = layout.CHUNK.unpack(file.read(layout.CHUNK.size))[1]
                    return bool(json.loads(file.read(min(length, 1 << 26))).get(ROTATED_AS) == path.name)
    return False


def _taken(path: Path) -> InputError:
    return InputError(f"{path}: another run is writing it; give the log another name")


def _is_being_written(path: Path) -> bool:
    try:
        if path.is_file():
            with path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _claimed(path: Path) -> FileIO:
    """The file, locked and only then emptied, so that of two runs that start together one is refused."""
    file = FileIO(path, "a")
    if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            file.close()
            raise OSError(error.errno, "another run is writing it") from None
        except OSError:  # not every file system has locks
            pass
        file.truncate(0)
    return file


def _close(file: FileIO) -> None:
    with file, suppress(OSError):  # a pipe cannot be flushed
        os.fsync(file.fileno())


def _number(file: Path) -> int:
    return int(re.findall(r"-(\d{6,})", file.name)[-1])


class LogWriter:
    """Writes straight to the kernel, so what it was given survives the death of the process.

    With `quota_bytes` it writes a numbered series, and deletes the oldest files to stay within the quota.
    Each file opens with the header and the compensator then running.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        header: Mapping[str, Any],
        compensator: bytes,
        quota_bytes: int | None = None,
    ) -> None:
        self.path = self._name = Path(path)
        self._header, self._compensator, self._quota = header, compensator, quota_bytes
        self._file: FileIO | None = None
        self._size = self._swaps = 0
        check_destination(path)
        if quota_bytes is not None and quota_bytes < (least := self._least_quota()):
            raise InputError(f"{path}: a quota of {quota_bytes} bytes is too small; give at least {least}")

    def open(self) -> None:
        """Begin a file, which is the next of the series if there is a quota."""
        header = self._header
        if self._quota is not None:
            self.path, earlier = self._next_of_series()
            header = {**header, ROTATED_AS: self.path.name}
            _make_room(earlier, self._quota - self._file_limit())
        # The last file keeps its lock until the next has one, so that the series is never free to take.
        last, self._file, self._size, self._swaps = self._file, _claimed(self.path), 0, 0
        try:
            self._append(
                layout.PREAMBLE.pack(layout.MAGIC, layout.VERSION)
                + layout.json_chunk(layout.HEADER, header)
                + layout.chunk(layout.COMPENSATOR, self._compensator)
            )
            if self._quota is not None:  # even after a power cut, the file is known as one of the series
                with suppress(OSError):
                    os.fsync(self._file.fileno())
        finally:
            if last is not None:
                _close(last)

    def ticks(self, first: int, records: Records) -> None:
        """Append records, of which the first is that of tick `first`."""
        framing = layout.CHUNK.size + layout.FIRST_TICK.size
        while len(records):
            self._reserve(framing + records.itemsize)
            count = min(len(records), (self._file_limit() - self._size - framing) // records.itemsize)
            count = max(count, 1)
            payload = layout.FIRST_TICK.pack(first) + records[:count].tobytes()
            self._append(layout.chunk(layout.TICKS, payload))
            first, records = first + count, records[count:]

    def event(self, event: Mapping[str, Any]) -> None:
        """Append an event."""
        self._put(layout.json_chunk(layout.EVENT, event))

    def swap(self, event: Mapping[str, Any], compensator: bytes) -> None:
        """Append the compensator that was swapped in, and the event, which gains its number in this file."""
        stored = layout.chunk(layout.COMPENSATOR, compensator)
        self._reserve(len(stored) + len(layout.json_chunk(layout.EVENT, event)) + 64)
        self._swaps += 1
        self._compensator = compensator
        self._append(stored + layout.json_chunk(layout.EVENT, {**event, "compensator": self._swaps}))

    def emulated(self, curves: Mapping[str, Any]) -> None:
        """Append what only the emulator saw. It spans the whole run, so a series of files goes without."""
        if self._quota is None:
            self._append(layout.json_chunk(layout.EMULATED, curves))

    def summary(self, summary: Mapping[str, Any]) -> None:
        """Append the closing summary."""
        self._put(layout.json_chunk(layout.SUMMARY, summary))

    def close(self) -> None:
        """Flush the file to the disk and close it."""
        if self._file is not None:
            file, self._file = self._file, None
            _close(file)

    def _next_of_series(self) -> tuple[Path, list[Path]]:
        """The next free name, and the files so far. A series that another run is writing is refused."""
        earlier = series(self._name)
        passed = earlier[-1:]
        for number in itertools.count(_number(earlier[-1]) + 1 if earlier else 1):
            path = self._name.with_name(f"{self._name.stem}-{number:06d}{self._name.suffix}")
            # A full disk leaves an empty file, which would otherwise stay for ever.
            if not os.path.lexists(path) or (path.is_file() and not path.lstat().st_size):
                break
            passed.append(path)
        if self._file is None and any(map(_is_being_written, passed)):
            raise _taken(self._name)
        return path, earlier

    def _least_quota(self) -> int:
        return max(LEAST_QUOTA_BYTES, 4 * len(self._compensator))

    def _file_limit(self) -> int:
        if self._quota is None:
            return 1 << 62
        return max(self._quota // FILES_IN_QUOTA, self._least_quota() // 2)

    def _reserve(self, size: int) -> None:
        if self._size + size > self._file_limit():
            self.open()

    def _put(self, data: bytes) -> None:
        self._reserve(len(data))
        self._append(data)

    def _append(self, data: bytes) -> None:
        assert self._file is not None
        left = memoryview(data)
        while left:
            left = left[self._file.write(left) :]
        self._size += len(data)


def _make_room(files: list[Path], allowed_bytes: int) -> None:
    sizes = [file.stat().st_size for file in files]
    total = sum(sizes)
    for file, size in zip(files, sizes, strict=True):
        if total <= allowed_bytes:
            return
        file.unlink()
        total -= size
