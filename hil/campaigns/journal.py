"""The file from which a campaign resumes: a header, and then a line of JSON for each case as it ends."""

import base64
import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hil.campaigns.cases import Case
from runtime.errors import InputError
from runtime.files.output import replacing

FORMAT = 1
NAME = "journal.jsonl"


class Journal:
    """`compensator` is the file that all cases ran with, or None until `begin`."""

    def __init__(self, folder: Path, fingerprint: Mapping[str, str]) -> None:
        self.path, self._fingerprint = folder / NAME, dict(fingerprint)
        self.compensator: bytes | None = None
        self.cases: dict[int, Case] = {}

    def read(self) -> None:
        """Take up what an earlier run left. A torn or damaged line only costs its case a second run."""
        try:
            first, *lines = self.path.read_bytes().split(b"\n")
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be read ({error.strerror}); choose another --out"
            ) from None
        fix = "give --out another folder, or discard these results with --restart"
        if (header := _checked(first)) is None:
            raise InputError(f"{self.path}: is damaged, or is not a campaign's journal; {fix}")
        if header.get("format") != FORMAT:
            raise InputError(f"{self.path}: is of a later format; upgrade pdeloop, or {fix}")
        if changed := [
            key for key, now in self._fingerprint.items() if header["fingerprint"].get(key) != now
        ]:
            raise InputError(f"{self.path}: holds results from before {' and '.join(changed)} changed; {fix}")
        self.compensator = base64.b64decode(header["compensator"])
        self.cases = {entry["number"]: Case(**entry) for entry in map(_checked, lines) if entry}

    def begin(self, compensator: bytes) -> None:
        """Write the journal afresh, with the cases that are known and no torn line."""
        self.compensator = compensator
        stored = base64.b64encode(compensator).decode()
        header = {"format": FORMAT, "fingerprint": self._fingerprint, "compensator": stored}
        with replacing(self.path) as scratch:
            scratch.write_bytes(b"".join(map(_line, [header, *map(asdict, self.cases.values())])))

    def add(self, case: Case) -> None:
        """Append a case. It survives the death of this process from here on."""
        try:
            with self.path.open("ab") as file:
                file.write(_line(asdict(case)))
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be written ({error.strerror}); fix that, and resume"
            ) from None
        self.cases[case.number] = case


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder, and keep a second campaign out of it. The lock dies with the process."""
    import fcntl

    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot hold the results ({error.strerror}); choose another --out"
        ) from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"{folder}: another campaign is running there; wait, or choose another --out"
            ) from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        os.close(descriptor)


def _line(entry: Mapping[str, Any]) -> bytes:
    return json.dumps({**entry, "crc": zlib.crc32(json.dumps(entry).encode())}).encode() + b"\n"


def _checked(line: bytes) -> dict[str, Any] | None:
    try:
        entry: dict[str, Any] = json.loads(line)
        return entry if entry.pop("crc") == zlib.crc32(json.dumps(entry).encode()) else None
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
