"""The version of this installation."""

from importlib import metadata


def version() -> str:
    """The installed version of pdeloop, or "unknown" in a checkout that is only on the path."""
    try:
        return metadata.version("pdeloop")
    except metadata.PackageNotFoundError:
        return "unknown"
