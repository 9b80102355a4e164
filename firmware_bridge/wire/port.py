"""Opening a serial port for a loop: locked, low in latency, and with a descriptor that never blocks."""

import errno
import os
import select
import socket
import termios
import time
from contextlib import ExitStack
from pathlib import Path
from types import TracebackType
from typing import Self

import serial

from firmware_bridge.errors import LinkError, MismatchError
from firmware_bridge.wire.baud import opening_baud, settle_baud
from firmware_bridge.wire.exclusion import exclusive, has_waiting_reader, holders, is_pseudo_terminal

DEFAULT_BAUD = 1_000_000
BAUD_TOLERANCE = 0.03  # beyond it, the last bit of a byte is too easily misread
BY_ID = Path("/dev/serial/by-id")


def stable_name(path: str) -> str | None:
    """The name under /dev/serial/by-id that follows this device from one plug-in to the next."""
    device = os.path.realpath(path)
    return next((str(name) for name in sorted(BY_ID.glob("*")) if os.path.realpath(name) == device), None)


def _taken(names: list[str]) -> str:
    if names:
        return f"another program has the port ({'; '.join(names)}); close it"
    return "another program has the port; close it (`sudo fuser -v` on the port names it)"


def _why_not(url: str, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code == errno.ENOENT:
        present = ", ".join(map(str, sorted(BY_ID.glob("*"))))
        fix = f"these are plugged in: {present}" if present else f"check the cable, and look in {BY_ID}"
        return f"{url}: no such port; {fix}"
    if code == errno.EACCES:
        return f"{url}: permission denied; run `sudo usermod -aG dialout $USER` and log in again"
    if code in (errno.EAGAIN, errno.EBUSY):
        return f"{url}: {_taken(holders(os.path.realpath(url)))}"
    if code == errno.EISDIR or "Inappropriate ioctl" in str(error):
        return f"{url}: is not a serial port; give a device such as /dev/ttyACM0, or socket://HOST:PORT"
    return f"{url}: cannot be opened ({error}); check the name and the baud rate"


class Port:
    """An open port: a device, a pseudo-terminal or socket://HOST:PORT. Either side of a link may use it.

    `fd` is its non-blocking descriptor, and `low_latency` says whether the driver granted that mode.
    `baud` is None where no wire limits the speed. `empty_reads` counts the reads that found nothing
    although a poll had just seen bytes, which only another reader can cause.
    """

    def __init__(self, url: str | os.PathLike[str], baud: int = DEFAULT_BAUD) -> None:
        self.url = url = os.fspath(url)
        is_socket = url.lower().startswith("socket://")
        if "://" in url and not is_socket:
            raise MismatchError(
                f"{url}: this kind of port has no descriptor that the loop could use; "
                "give a device path or socket://HOST:PORT"
            )
        if not 0 < baud < 2**31:
            raise MismatchError(
                f"{url}: {baud} is not a baud rate; give a positive one, such as {DEFAULT_BAUD}"
            )
        self._device = None if is_socket else os.path.realpath(url)
        self.baud: int | None = None
        self.empty_reads = 0
        with ExitStack() as stack:
            try:
                self._serial = serial.serial_for_url(url, opening_baud(baud), timeout=0, exclusive=True)
                stack.callback(self._serial.close)
                self.fd: int = self._serial.fileno()
                os.set_blocking(self.fd, False)
                if self._device:
                    stack.enter_context(exclusive(self.fd, self._device))
                    granted = settle_baud(self.fd, baud)
            except (OSError, ValueError, TypeError, termios.error) as error:
                raise LinkError(_why_not(url, error)) from error
            if self._device and not is_pseudo_terminal(self._device):
                self._check_device(self._device, baud, granted)
            self.low_latency = self._no_delay() if is_socket else self._ask_low_latency()
            self._opened = stack.pop_all()
        # Looked up now, since the name goes when the device does.
        self.by_id = None if is_socket else stable_name(url)

    def _check_device(self, device: str, asked: int, granted: int) -> None:
        if abs(granted - asked) > BAUD_TOLERANCE * asked:
            raise MismatchError(
                f"{self.url}: {asked} baud was asked for, and the driver set {granted}; "
                "use a rate that the adapter has, on both sides"
            )
        if names := holders(device):  # the lock keeps out only those that come later
            raise LinkError(f"{self.url}: {_taken(names)}")
        self.baud = granted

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
        elif self._device == self.url:
            text += ". It may come back under another name"
        return text

    def second_reader(self) -> str | None:
        """What to tell the operator of missing bytes, if another program has the port or has read from it."""
        names = holders(self._device) if self._device else []
        return _taken(names) if names or self.empty_reads else None

    def refuse_second_reader(self) -> None:
        """Raise if another program is known to read the port. No other thread may be reading it."""
        if self._device and (self.empty_reads or has_waiting_reader(self.fd)):
            raise LinkError(f"{self.url}: {_taken(holders(self._device))}")

    def read(self, timeout_s: float) -> bytes:
        """What has arrived, waiting at most `timeout_s` for the first byte."""
        if not (events := self._poll(select.POLLIN, timeout_s)):
            return b""
        try:
            data = os.read(self.fd, 4096)
            ended = not data and not self._device  # a terminal also gives nothing to the loser of a race
        except BlockingIOError:
            data, ended = b"", False
        except OSError as error:
            raise LinkError(self.vanished()) from error
        if ended or (not data and events & ~select.POLLIN):
            raise LinkError(self.vanished())
        self.empty_reads += bool(self._device and not data)
        return data

    def write(self, data: bytes, timeout_s: float = 2.0) -> None:
        """Send all of `data`."""
        deadline = time.monotonic() + timeout_s
        while data:
            try:
                data = data[os.write(self.fd, data) :]
            except BlockingIOError:
                left_s = deadline - time.monotonic()
                if left_s <= 0 or not self._poll(select.POLLOUT, left_s):
                    raise LinkError(f"{self.url}: the other side takes no bytes; is it running?") from None
            except OSError as error:
                raise LinkError(self.vanished()) from error

    def _poll(self, event: int, timeout_s: float) -> int:
        poller = select.poll()
        poller.register(self.fd, event)
        return sum(events for _, events in poller.poll(max(timeout_s, 0) * 1000))

    def close(self) -> None:
        """Release the port and its lock."""
        self._opened.close()
        self.fd = -1

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()
