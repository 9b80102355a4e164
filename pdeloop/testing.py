"""Assertions on a log, for pytest."""

from hil.testing import *  # noqa: F403
from hil.testing import __all__ as __all__
