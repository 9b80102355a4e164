"""Saving a fitted plant file, so that it reads like its original and nothing is replaced unasked."""

import os
import re
from collections.abc import Collection, Iterator, MutableMapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit

from offline_design.plantfile.document import MAX_FILE_BYTES
from offline_design.plantfile.spec import Spec
from offline_design.plantfile.tables import MAX_TABLE_BYTES
from runtime.errors import InputError
from runtime.files.output import check_output, replacing
from runtime.files.text import open_text, plain_lines, read_text


def check_destination(path: Path, force: bool, kept: Collection[Path] = ()) -> None:
    """Refuse to replace a file without `force`, and even with it a log, a compensator or one of `kept`."""
    check_output(path, plant_file=True)
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for a name that is too long.)
        if any(os.path.isfile(each) and path.samefile(each) for each in kept):  # noqa: PTH113
            raise InputError(f"{path}: is an input of this command; give the output another name")
        if not force:
            raise InputError(f"{path}: exists; give the output another name, or pass --force to replace it")


def write_plant_file(path: Path, text: str, origin: Spec, force: bool) -> None:
    """Write `text`, which was made from the file of `origin`, so that it still finds that file's tables."""
    document, folder = tomlkit.parse(text), Path(origin.source).parent
    check_destination(path, force, [_table_file(origin, name) for name in origin.tables])
    moved = folder.resolve() != path.resolve().parent
    for entry, key in _file_names(document) if moved else ():
        name = Path(entry[key].replace("\\", "/"))
        if not name.is_absolute() and (folder / name).is_file():
            entry[key] = Path(os.path.relpath((folder / name).resolve(), path.resolve().parent)).as_posix()
    content = _encoded(tomlkit.dumps(document), Path(origin.source))
    with replacing(path, plant_file=force) as scratch:
        scratch.write_bytes(content)


def _table_file(origin: Spec, name: str) -> Path:
    """The file of a table. A plant from a compensator file or from Python may have none, or another."""
    file = Path(origin.source).parent / name.replace("\\", "/")
    with suppress(InputError):
        if read_text(file, MAX_TABLE_BYTES) == plain_lines(origin.tables[name]):
            return file
    raise InputError(
        f"{origin.source}: the table that was fitted with is not in {file}, so a plant file would not "
        "find it; fit the original plant file, with its tables beside it"
    )


def _encoded(text: str, original: Path) -> bytes:
    """With the line ends and the encoding of the `original`, so that comments in any code page survive."""
    with suppress(InputError, UnicodeError), open_text(original, MAX_FILE_BYTES) as stream:
        before = original.read_bytes().decode(stream.encoding, "surrogateescape")
        # Bytes that the Western code page lacks were each read as a replacement mark.
        marks = iter(re.findall("[\udc80-\udcff\ufffd]", before))
        same = re.sub("\ufffd", lambda mark: next(marks, mark[0]), text)
        return same.replace("\n", "\r\n" if "\r\n" in before else "\n").encode(
            stream.encoding, "surrogateescape"
        )
    return text.encode()


def _file_names(node: Any) -> Iterator[tuple[MutableMapping[str, Any], str]]:
    """Each entry that names a file, and the key under which it does."""
    if isinstance(node, MutableMapping):
        yield from ((node, key) for key in ("table", "file") if isinstance(node.get(key), str))
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _file_names(child)
