"""The container of a compensator file: a NumPy .npz archive of plain arrays and one JSON header."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from runtime.errors import InputError
from runtime.files.signatures import COMPENSATOR_FORMAT

VERSION = 2  # the newest that can be read; a file has the lowest that holds all of it
MAX_BYTES = 256 << 20
MAX_MEMBERS = 256

_HEADER = "header"
_FOREIGN = "is not a compensator file; make one with `pdeloop design`"
TOO_LARGE = f"is larger than the limit of {MAX_BYTES >> 20} MiB; design it with fewer states or a lower rate"
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, OverflowError)


def pack(header: Mapping[str, Any], arrays: Mapping[str, Any]) -> bytes:
    """The file's bytes, which depend on the contents alone."""
    text = json.dumps(
        {"format": COMPENSATOR_FORMAT, "version": 1, **header, "arrays": list(arrays)}, default=_plain
    )
    members = {_HEADER: np.frombuffer(text.encode(), dtype=np.uint8), **arrays}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, value in members.items():
            member = io.BytesIO()
            npy.write_array(member, np.asarray(value), version=(1, 0), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getbuffer(), zipfile.ZIP_DEFLATED, 1)
        if sum(info.file_size for info in archive.infolist()) > MAX_BYTES:
            raise InputError(f"the compensator {TOO_LARGE}")
    return buffer.getvalue()


def unpack(data: bytes) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """The header and the arrays. An InputError's message reads on from the name of the file."""
    if not data.startswith(b"PK"):
        raise InputError(_FOREIGN if data else "is empty; make it again with `pdeloop design`")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
            if _HEADER not in members:
                raise InputError(_FOREIGN)
            if len(members) > MAX_MEMBERS or sum(info.file_size for info in members.values()) > MAX_BYTES:
                raise InputError(TOO_LARGE)
            header = _header(_array(archive, members.pop(_HEADER)))
            # A zip archive has no checksum on its list of members.
            if header.pop("arrays", list(members)) != list(members):
                raise ValueError("some of its arrays are missing")
            return header, {name: _array(archive, info) for name, info in members.items()}
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"is damaged or cut short ({error}); copy or design it again") from error


def _plain(value: Any) -> Any:
    return [value.real, value.imag] if isinstance(value, complex) else value.tolist()


def _header(array: NDArray[Any]) -> dict[str, Any]:
    try:
        header = json.loads(array.tobytes())
    except ValueError:
        header = None
    if not isinstance(header, dict) or header.get("format") != COMPENSATOR_FORMAT:
        raise InputError(_FOREIGN)
    version = header.get("version")
    if not isinstance(version, int) or version < 1:
        raise ValueError("it has no version")
    if version > VERSION:
        raise InputError(
            f"has format version {version}, and this pdeloop reads up to {VERSION}; upgrade pdeloop"
        )
    return header


def _array(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> NDArray[Any]:
    """One member. Its claimed shape is checked against its size before any memory is taken for it."""
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{info.filename} has an unknown compression")
    with archive.open(info) as stream:
        member = io.BytesIO(stream.read(info.file_size))
    try:
        npy.read_magic(member)
        shape, fortran, dtype = npy.read_array_header_1_0(member)
    except Exception as error:  # NumPy parses this header as Python, and lets the parser's errors through.
        raise ValueError(f"{info.filename} is not an array") from error
    if dtype.kind not in "fiubc":
        raise InputError(_FOREIGN)
    if (
        math.prod(shape) * dtype.itemsize != info.file_size - member.tell()
        or max(shape, default=0) > MAX_BYTES
    ):
        raise ValueError(f"{info.filename} is not of the size that it states")
    return np.frombuffer(member.read(), dtype).reshape(shape, order="F" if fortran else "C")
