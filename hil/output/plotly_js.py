"""The plotting library of the pages, which work offline."""

import importlib.util
from pathlib import Path

from runtime.errors import InputError


def plotly_js() -> bytes:
    """The library as the plotly package bundles it. Importing the package would take far longer."""
    found = importlib.util.find_spec("plotly")
    if found is None or found.origin is None:
        raise InputError(
            "this page needs plotly; install it, or make the bundle with `pdeloop deploy --scope`"
        )
    return (Path(found.origin).parent / "package_data/plotly.min.js").read_bytes()
