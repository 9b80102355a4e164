"""Judging a compensator beyond the margins in its file, where the design's libraries are installed."""

from hil.targets import Target
from runtime.compensator import Compensator
from runtime.errors import InputError


def tolerates(compensator: Compensator, delay_s: float, speed: float) -> bool | None:
    """Whether its own plant stays stable with these errors. None without a plant, or on a deployed PC."""
    try:
        from offline_design.analysis import Judge

        target = Target(compensator)
        return Judge(target.spec if target.has_spec else None).tolerates(compensator, delay_s, speed=speed)
    except (ImportError, InputError):
        return None
