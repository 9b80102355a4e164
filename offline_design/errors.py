"""The errors of the design step."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from runtime.errors import InputError


class PlantError(InputError):
    """An `InputError` about a plant, which is malformed or outside the method.

    The message names the file, the key and the fix.
    """


@contextmanager
def located(prefix: str) -> Iterator[None]:
    """Put `prefix`, such as a file's name or a key, before the message of a refusal raised in the block."""
    try:
        yield
    except InputError as error:
        raise PlantError(f"{prefix}{error}") from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """The fix for a `word` that is not known: the nearest known one, or else a list of them."""
    names = list(known)
    folded = {name.lower(): name for name in names}
    near = difflib.get_close_matches(word.lower()[:100], folded, n=1)
    if near:
        return f"did you mean {folded[near[0]]!r}?"
    return f"use one of {', '.join(names[:30])}" if names else "remove it"


def brief(value: object) -> str:
    """`value` as a message quotes it, cut if it is long."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
