"""The options that say how to read an instrument's file, and showing what was taken from it."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

Y = Annotated[list[str] | None, typer.Option("--y", help="A CSV column of y, once for each channel.")]
U = Annotated[list[str] | None, typer.Option("--u", help="The same for the recorded u.")]
Time = Annotated[str | None, typer.Option(help="The CSV column of the time, or none.")]
Delimiter = Annotated[str | None, typer.Option(help="What parts the CSV cells. Default: detected.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark. Default: detected.")]


def describe(columns: Mapping[str, Any], untimed: str) -> list[str]:
    """A line for each field, since some of them are a guess."""
    shown = {field: ", ".join(map(repr, names)) for field, names in columns.items() if field != "time"}
    shown |= {"time": repr(columns["time"]) if columns["time"] else untimed}
    shown["unused"] = shown.pop("unused")
    return [f"  {field:9} {text}" for field, text in shown.items() if text]
