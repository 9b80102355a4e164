"""Opening a serial port for a loop: locked, low in latency, and with a descriptor that never blocks."""

import errno
import os
import select
import socket
import time
from pathlib import Path
from types import TracebackType
from typing import Self

import serial

from firmware_bridge.errors import LinkError

DEFAULT_BAUD = 1_000_000
BY_ID = Path("/dev/serial/by-id")


def stable_name(path: str) -> str | None:
    """The name under /dev/serial/by-id that follows this device from one plug-in to the next."""
    device = os.path.realpath(path)
    return next((str(name) for name in sorted(BY_ID.glob("*")) if os.path.realpath(name) == device), None)


def _why_not(url: str, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code == errno.ENOENT:
        present = ", ".join(map(str, sorted(BY_ID.glob("*"))))
        fix = f"these are plugged in: {present}" if present else f"check the cable, and look in {BY_ID}"
        return f"{url}: no such port; {fix}"
    if code == errno.EACCES:
        return f"{url}: permission denied; run `sudo usermod -aG dialout $USER` and log in again"
    if code in (errno.EAGAIN, errno.EBUSY):
        return f"{url}: another program has the port; close it (`fuser -v` on the port names it)"
    if code == errno.EISDIR or "Inappropriate ioctl" in str(error):
        return f"{url}: is not a serial port; give a device such as /dev/ttyACM0, or socket://HOST:PORT"
    return f"{url}: cannot be opened ({error}); check the name and the baud rate"


class Port:
    """An open port: a device, a pseudo-terminal or socket://HOST:PORT. Either side of a link may use it.

    `fd` is its non-blocking descriptor, and `low_latency` says whether the driver granted that mode.
    `baud` is None where no wire limits the speed.
    """

    def __init__(self, url: str | os.PathLike[str], baud: int = DEFAULT_BAUD) -> None:
        self.url = url = os.fspath(url)
        is_socket = url.lower().startswith("socket://")
        if "://" in url and not is_socket:
            raise LinkError(
                f"{url}: this kind of port has no descriptor that the loop could use; "
                "give a device path or socket://HOST:PORT"
            )
        if not 0 < baud < 2**31:
            raise LinkError(f"{url}: {baud} is not a baud rate; give a positive one, such as {DEFAULT_BAUD}")
        try:
            self._serial = serial.serial_for_url(url, baudrate=baud, timeout=0, exclusive=True)
        except (OSError, ValueError, TypeError) as error:
            raise LinkError(_why_not(url, error)) from error
        self.fd: int = self._serial.fileno()
        os.set_blocking(self.fd, False)
        self.low_latency = self._no_delay() if is_socket else self._ask_low_latency()
        self.baud = None if is_socket or os.path.realpath(url).startswith("/dev/pts/") else baud
        # Looked up now, since the name goes when the device does.
        self.by_id = None if is_socket else stable_name(url)

    def _no_delay(self) -> bool:
        with socket.socket(fileno=os.dup(self.fd)) as twin:
            twin.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return True

    def _ask_low_latency(self) -> bool:
        try:
            self._serial.set_low_latency_mode(True)
        except (ValueError, NotImplementedError, AttributeError):
            return False
        return True

    def vanished(self) -> str:
        """What to tell the operator when the port hangs up."""
        text = f"{self.url}: the port hung up; check the cable and the other side's power"
        if self.by_id and self.by_id != self.url:
            text += f". It may come back under another name, so use {self.by_id}"
        return text

    def read(self, timeout_s: float) -> bytes:
        """What has arrived, waiting at most `timeout_s` for the first byte."""
        if not self._ready(select.POLLIN, timeout_s):
            return b""
        try:
            data = os.read(self.fd, 4096)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise LinkError(self.vanished()) from error
        if not data:
            raise LinkError(self.vanished())
        return data

    def write(self, data: bytes, timeout_s: float = 2.0) -> None:
        """Send all of `data`."""
        deadline = time.monotonic() + timeout_s
        while data:
            try:
                data = data[os.write(self.fd, data) :]
            except BlockingIOError:
                left_s = deadline - time.monotonic()
                if left_s <= 0 or not self._ready(select.POLLOUT, left_s):
                    raise LinkError(f"{self.url}: the other side takes no bytes; is it running?") from None
            except OSError as error:
                raise LinkError(self.vanished()) from error

    def _ready(self, event: int, timeout_s: float) -> bool:
        poller = select.poll()
        poller.register(self.fd, event)
        return bool(poller.poll(max(timeout_s, 0) * 1000))

    def close(self) -> None:
        """Release the port and its lock."""
        self._serial.close()
        self.fd = -1

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()
