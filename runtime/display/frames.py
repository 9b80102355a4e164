"""Signals as a pandas data frame."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray

from runtime.display.libraries import library


def time_series(t: NDArray[Any], columns: Iterable[tuple[str, NDArray[Any]]], operating_point: object) -> Any:
    """A copy of the `columns`, each a heading and its values, indexed by the time."""
    pandas, named = library("pandas"), dict[str, NDArray[Any]]()
    for heading, values in columns:
        while heading in named:  # so that none is lost
            heading += "'"
        named[heading] = values
    frame = pandas.DataFrame(named, index=pandas.Index(t, name="t [s]", copy=True), copy=True)
    if operating_point:
        frame.attrs["operating_point"] = operating_point
    return frame
