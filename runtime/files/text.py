"""Text files as editors, Windows and spreadsheets save them. Refusals leave the file's name to the caller."""

import codecs
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from runtime.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000", " ")
    | dict.fromkeys("\u2018\u2019\u2032", "'")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
)
_CHUNK = 1 << 20
# Western text rarely has three accented letters or signs in a row, and never UTF-8's pairs of bytes.
_GARBLED = re.compile("[^\x00-\x7f\xa0\xb2\xb3\xb7\u2013]{3,}|[\xc2\xc3][\xa1-\xbf]")


def plain_typography(text: str) -> str:
    """`text` with typographic minus signs, apostrophes and spaces made plain, and invisible marks removed."""
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def plain_lines(text: str) -> str:
    """`text` without a byte-order mark or a DOS end mark, and with every line ending in LF alone."""
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str | os.PathLike[str], limit_bytes: int, *, names: bool = False) -> str:
    """The whole text of a file of at most `limit_bytes`, with LF line endings.

    If its `names` will be shown, it is refused where a code page garbles anything but a comment (#).
    """
    with open_text(path, limit_bytes) as stream:
        text = plain_lines(stream.read())
        for number, line in enumerate(text.split("\n") if names and stream.encoding == "cp1252" else (), 1):
            if garbled := _GARBLED.search(line.partition("#")[0]):
                raise InputError(
                    f"line {number}: is not UTF-8, and reads as {garbled[0][:20]!r} in the Western code "
                    "page; "
                    "save the file as UTF-8"
                )
    return text


@contextmanager
def open_text(path: str | os.PathLike[str], limit_bytes: int | None = None) -> Iterator[TextIO]:
    """Open a text file of any size for reading line by line.

    The encoding is that of its byte-order mark; without one UTF-16, UTF-8 or Windows-1252, whichever fits
    first. Digits and ASCII read the same in every Windows code page, so a wrong one can alter only names.
    """
    file = Path(path)
    try:
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("is not a regular file; give the name of a text file")
        if limit_bytes is not None and status.st_size > limit_bytes:
            raise InputError(
                f"has {status.st_size} bytes, over the limit of {limit_bytes}; give a smaller file"
            )
        encoding = _encoding(file)
        stream = file.open(encoding=encoding, errors="replace" if encoding == "cp1252" else "strict")
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the name and the folder") from None
    with stream:
        try:
            yield stream
        except UnicodeDecodeError:
            raise InputError(f"is cut short or is not valid {encoding}; save it again as UTF-8") from None


def _encoding(file: Path) -> str:
    with file.open("rb") as raw:
        head = raw.read(4096)
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(
                "is a workbook or an archive, not text; save it as plain text, or a table as CSV"
            )
        if b"\0" in head:
            even, odd = head[::2].count(0), head[1::2].count(0)
            if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
                return "utf-16-le" if odd > even else "utf-16-be"
            raise InputError("is binary, not text; save it as UTF-8 text")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while head:
                decoder.decode(head)
                head = raw.read(_CHUNK)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"
