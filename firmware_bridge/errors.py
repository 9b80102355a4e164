"""The errors of the serial link."""


class LinkError(OSError):
    """An `OSError`: the port cannot be used, or the other side does not answer as it should."""


class MismatchError(LinkError):
    """The other side or the link does not suit the controller, so trying again cannot help."""


class FirmwareError(ValueError):
    """Firmware cannot be made as asked. The message names the cause and the fix."""
