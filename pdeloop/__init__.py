"""Design, run and test real-time controllers for plants that carry waves.

Every public name is here. Each is imported on first use, so importing this package costs nothing.
"""

import importlib
import importlib.util
from pathlib import Path
from types import ModuleType

# The same names are in __init__.pyi, for type checkers and editors.
_NAMES = {
    "offline_design": (
        "Analysis", "Gains", "Identification", "Judge", "Plant", "PlantError", "Record", "Spec", "analyse",
        "design", "discretise", "linear_controller", "linear_plant", "load", "loads", "physical_plant", "pid",
        "reduced_model",
    ),
    "runtime": (
        "Compensator", "Control", "Excitation", "InputError", "Realtime",
    ),
    "hil": (
        "CampaignResult", "EmulatorProcess", "Log", "LogFile", "Result", "Run", "Scenario", "Simulation",
        "Target", "export_fmu", "export_log", "identify", "read_log", "rerun_case", "run", "run_campaign",
        "simulate", "start", "write_report",
    ),
    "firmware_bridge": (
        "LinkError", "baud_needed", "make_terms",
    ),
}  # fmt: skip
_HOMES = {name: package for package, names in _NAMES.items() for name in names}
_MODULES = ("scenarios", "testing")

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name in _HOMES:
        value = getattr(_own_package(_HOMES[name]), name)
    elif name in _MODULES:
        value = importlib.import_module(f"pdeloop.{name}")
    elif name == "__version__":
        _own_package("hil")
        value = importlib.import_module("hil.version").version()
    else:
        raise AttributeError(f"module 'pdeloop' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]


def _own_package(name: str) -> ModuleType:
    """One of the four packages. Their names are common, so refuse if another project's hides any of them."""
    here = Path(__file__).resolve().parents[1]
    for package in _NAMES:
        found = importlib.util.find_spec(package)
        if found and found.origin and Path(found.origin).resolve().parent != here / package:
            raise ImportError(
                f"pdeloop needs its own package {package!r}, but {found.origin} hides it; "
                "rename that one, or use pdeloop from another folder"
            )
    return importlib.import_module(name)
