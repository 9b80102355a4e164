"""The summary that an object prints, as text and as HTML. All text in it is literal."""

import html
import textwrap
from collections.abc import Iterable, Mapping
from typing import NamedTuple

MOST_CHARACTERS = 600  # of one entry
MOST_NAMES = 8
WIDTH = 100

_CELL = "text-align:left;vertical-align:top;padding:2px 12px 2px 0"


class Summary(NamedTuple):
    """A title, named figures below it, and between the two perhaps a sentence. Empty rows are left out."""

    title: str
    rows: Mapping[str, str]
    sentence: str = ""

    def text(self) -> str:
        title, rows, sentence = self._printable()
        width = max(map(len, rows), default=0)
        entries = [("  ", sentence), *((f"  {name:<{width}}  ", text) for name, text in rows.items())]
        lines = [
            textwrap.fill(text, WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))
            for lead, text in entries
            if text
        ]
        return "\n".join([title, *lines])

    def html(self) -> str:
        title, rows, sentence = self._printable()
        cells = "".join(
            f'<tr><th style="{_CELL}">{html.escape(name)}</th>'
            f'<td style="{_CELL}">{html.escape(text)}</td></tr>'
            for name, text in rows.items()
        )
        paragraph = f"<p>{html.escape(sentence)}</p>" if sentence else ""
        # The classes keep MathJax from typesetting what stands between two dollar signs.
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="max-width:60em">'
            f"<strong>{html.escape(title)}</strong>{paragraph}"
            f'<table style="margin-left:0;table-layout:auto">{cells}</table></div>'
        )

    def _printable(self) -> "Summary":
        rows = {_printable(name): _printable(text) for name, text in self.rows.items() if text}
        return Summary(_printable(self.title), rows, _printable(self.sentence))


class Summarised:
    """Prints its `_summary`, which only formats what is known already. A dataclass needs `repr=False`."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._any_summary().text()

    def _repr_html_(self) -> str:
        return self._any_summary().html()

    def _any_summary(self) -> Summary:
        try:
            return self._summary()
        except Exception as error:  # a debugger prints objects that are half made
            return Summary(f"<{type(self).__name__} with no summary: {type(error).__name__}>", {})


def with_unit(name: str, unit: str = "") -> str:
    """A signal as the user writes it."""
    return f"{name} [{unit}]" if unit else name


def listing(entries: Iterable[str]) -> str:
    """The first few entries, and how many more there are."""
    every = list(entries)
    more = [f"and {len(every) - MOST_NAMES} more"] * (len(every) > MOST_NAMES)
    return ", ".join([*every[:MOST_NAMES], *more])


def signal_rows(signals: Mapping[str, Iterable[Mapping[str, str]]], *groups: str) -> dict[str, str]:
    """A row of names and units for each of the `groups`."""
    titles = {"u": "inputs", "y": "measurements", "r": "set points", "w": "variables", "xi": "ODE states"}
    return {
        titles[group]: listing(with_unit(one["name"], one["unit"]) for one in signals.get(group, ()))
        for group in groups
    }


def operating_row(point: Mapping[str, Mapping[str, float]] | None) -> dict[str, str]:
    """The row that says what the signals deviate from, if they do."""
    values = [f"{name} = {value:.6g}" for group in (point or {}).values() for name, value in group.items()]
    return {"deviations from": listing(dict.fromkeys(values))}


def _printable(text: str) -> str:
    """One line, with each control character spelled out."""
    cut = text if len(text) <= MOST_CHARACTERS else f"{text[:MOST_CHARACTERS]}..."
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in cut)
