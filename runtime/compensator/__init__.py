"""The compensator: its realisations, its limits, its set points and its file."""

from runtime.compensator.compensator import Compensator

__all__ = ["Compensator"]
