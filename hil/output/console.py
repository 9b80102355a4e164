"""Text for the terminal, in which a name from a file stays text."""

import errno
import json
import os
import stat
import sys
from typing import TextIO


def printable(text: str) -> str:
    """`text` without control characters, which a name from a file could use to drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def note(text: str) -> None:
    """Tell the user something on standard error, where it cannot spoil `--json`."""
    say(printable(text), sys.stderr)


def json_error(message: str) -> None:
    """With `--json` on the command line, a failure is one JSON object too."""
    if "--json" in sys.argv:
        say(json.dumps({"error": message}), sys.stdout)


def say(text: str, stream: TextIO) -> None:
    """A terminal that was closed does not change how the command ended."""
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        if error.errno != errno.EIO or not stat.S_ISCHR(os.fstat(stream.fileno()).st_mode):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # or the flush at exit fails again


def note_on_terminal(text: str) -> None:
    """Say why a wait is long, if a person is watching."""
    if sys.stderr and sys.stderr.isatty():
        note(text)
