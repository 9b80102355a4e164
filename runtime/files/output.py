"""Writing a file so that neither a failure nor a mistaken name destroys what was there before."""

import os
import re
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from runtime.errors import InputError
from runtime.files.signatures import COMPENSATOR_FORMAT, LOG_MAGIC

_LOG, _COMPENSATOR, _PLANT = "a log", "a compensator file", "a plant, scenario or campaign file"
_HEAD_BYTES = 1 << 20
_TOML_OPENING = re.compile(rb"\s*(?:#[^\r\n]*+\s*)*+(?:\[[\w. ]+\]|\w+ *=)")
_PLANT_SECTION = re.compile(rb"(?:^|[\r\n])[ \t]*\[ *(?:plant|linear_plant|controller) *[.\]]")


@contextmanager
def replacing(path: str | os.PathLike[str], *, plant_file: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which takes the place of `path` if the block succeeds.

    It never replaces a log, a compensator file only with another, and a `plant_file` only if told to.
    """
    target = Path(path).resolve()
    if os.path.exists(target) and not target.is_file():  # noqa: PTH110 (Path.exists raises for a long name.)
        raise InputError(f"{path}: is not a regular file; give the name of a file to write")
    check_output(path, is_compensator=True, plant_file=plant_file)
    scratch = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another folder") from error
    try:
        yield scratch
        check_output(path, is_compensator=_kind(scratch) == _COMPENSATOR, plant_file=plant_file)
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def check_output(
    path: str | os.PathLike[str], *, is_compensator: bool = False, plant_file: bool = False
) -> None:
    """Refuse now, before the work, a `path` that `replacing` would keep."""
    kind = _kind(Path(path))
    if kind and not (is_compensator and kind == _COMPENSATOR) and not (plant_file and kind == _PLANT):
        raise InputError(f"{path}: is {kind}, which this output would destroy; give the output another name")


def refuse_input(output: str | os.PathLike[str] | None, *inputs: str | os.PathLike[str] | None) -> None:
    """Refuse an `output` that is one of the `inputs`, under whatever name, or a log or a plant file."""
    if not output:
        return
    for path in inputs:
        with suppress(OSError):
            if path is not None and Path(output).samefile(path):
                raise InputError(f"{output}: is an input of this command; give the output another name")
    check_output(output, is_compensator=True)


def _kind(path: Path) -> str | None:
    """Which of the files that are worth keeping this is, whatever its name."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError:  # a file that cannot be read can still be replaced
        return {".pdlog": _LOG, ".toml": _PLANT}.get(path.suffix.lower()) if os.path.lexists(path) else None
    if head.startswith(LOG_MAGIC):
        return _LOG
    if head.startswith(b"PK"):
        return _COMPENSATOR if _is_compensator(path) else None
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")  # in any Unicode encoding
    is_named = text and path.suffix.lower() == ".toml"
    return _PLANT if is_named or (_TOML_OPENING.match(text) and _PLANT_SECTION.search(text)) else None


def _is_compensator(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive, archive.open("header.npy") as header:
            return f'"format": "{COMPENSATOR_FORMAT}"'.encode() in header.read(1024)
    except (KeyError, OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
        return False
