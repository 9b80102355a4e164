"""The libraries that only showing or converting a result needs. Each is loaded when it is first used."""

import importlib
from typing import Any

from runtime.errors import InputError

_INSTALLS = {
    "control": ("python-control", "'pdeloop[control]'"),
    "matplotlib": ("Matplotlib", "matplotlib"),
    "pandas": ("pandas", "'pdeloop[pandas]'"),
}


def library(module: str) -> Any:
    """The module, or an InputError that says how to install it."""
    name, requirement = _INSTALLS[module.partition(".")[0]]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{name} is not installed; run pip install {requirement}") from error
