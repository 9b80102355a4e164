"""Setting any baud rate, and reading back the one that the driver chose."""

import array
import fcntl
import sys
import termios

from serial import serialposix

PLACEHOLDER = 38400
_FLAGS, _INPUT_SPEED, _OUTPUT_SPEED = 2, 9, 10  # the words of Linux's struct termios2


def opening_baud(baud: int) -> int:
    """The rate to give pyserial 3.5, which fails from glibc 2.42 on for one that termios does not name."""
    return baud if sys.platform != "linux" or hasattr(termios, f"B{baud}") else PLACEHOLDER


def settle_baud(fd: int, baud: int) -> int:
    """Give `baud` to a port that was opened at `opening_baud`, and return the rate that it then has."""
    if sys.platform != "linux":
        return baud
    settings = array.array("I", [0] * 16)
    fcntl.ioctl(fd, serialposix.TCGETS2, settings)
    if opening_baud(baud) != baud:
        # An input rate of its own would keep the receiver at the placeholder.
        settings[_FLAGS] = settings[_FLAGS] & ~(termios.CBAUD | termios.CIBAUD) | serialposix.BOTHER
        settings[_INPUT_SPEED] = settings[_OUTPUT_SPEED] = baud
        fcntl.ioctl(fd, serialposix.TCSETS2, settings)
        fcntl.ioctl(fd, serialposix.TCGETS2, settings)
    return settings[_OUTPUT_SPEED]
