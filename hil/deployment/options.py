"""How a deployed service is to run, checked before any of it reaches a unit file or a rule."""

import math
import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from firmware_bridge.wire.port import DEFAULT_BAUD
from runtime.errors import InputError

_NAME = r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}"
_ACCOUNT = r"[A-Za-z_][A-Za-z0-9_-]{0,30}"
# udev reads a value as a pattern, and cannot quote its special characters.
_DEVICE = r"/dev(/[\w#+:=@-][\w#+.:=@-]*)+"
_USB = r"([0-9A-Fa-f]{4}):([0-9A-Fa-f]{4})(?::([\w#+.:=@/-]+(?: [\w#+.:=@/-]+)*))?"


def name_from(text: str) -> str:
    """A service's name that resembles `text`."""
    return "-".join(re.findall(r"[A-Za-z0-9][A-Za-z0-9_]*", text))[:40] or "rig"


@dataclass(frozen=True, kw_only=True)
class ServiceOptions:
    """The fields are the flags of `pdeloop deploy`; `log_quota` is in megabytes."""

    name: str
    port: str | None = None
    usb: str | None = None
    baud: int = DEFAULT_BAUD
    clock: str = "host"
    user: str = "pdeloop"
    group: str = "pdeloop"
    priority: int = 80
    cpu: int | None = None
    spin_us: float | None = None
    log_quota: float = 1000.0
    arm_on_start: bool = False
    allow_unstable: bool = False
    scope: bool = False

    def __post_init__(self) -> None:
        self._need("name", re.fullmatch(_NAME, self.name), "up to 40 letters, digits, - and _")
        for key in ("user", "group"):
            account = getattr(self, key)
            self._need(key, re.fullmatch(_ACCOUNT, account), "a name of up to 31 letters, digits, - and _")
            self._need(key, account != "root", "another: the service runs without root")
        self._need("clock", self.clock in ("host", "board"), "host or board: a service runs in real time")
        self._need("baud", 0 < self.baud < 2**31, f"a positive rate, such as {DEFAULT_BAUD}")
        self._need("priority", 0 <= self.priority <= 99, "1 to 99, or 0 for the ordinary scheduler")
        self._need("cpu", 0 <= (self.cpu or 0) < 8192, "the number of one of the lab PC's CPUs")
        self._need("spin_us", 0 <= (self.spin_us or 0) <= 1e6, "0 to 1000000 microseconds")
        self._need("log_quota", 1 <= self.log_quota * 1e6 < math.inf, "a positive, finite size in MB")
        if self.usb is not None:
            self._need("usb", self.port is None, "either --usb or --port")
            self._need("usb", re.fullmatch(_USB, self.usb), "VENDOR:PRODUCT[:SERIAL], such as 0403:6001")
        if self.port is not None:
            self._need("port", _is_port(self.port), "a device's full path, or socket://HOST:PORT")
            if self.port.startswith("/dev/"):
                self._need("port", re.fullmatch(_DEVICE, self.port), "a name that udev can match, or --usb")

    def _need(self, key: str, holds: object, fix: str) -> None:
        if not holds:
            raise InputError(f"--{key.replace('_', '-')}: is {getattr(self, key)!r}; give {fix}")

    @property
    def service(self) -> str:
        """The name of the unit, of its folders and of its command."""
        return f"pdeloop-{self.name}"

    @property
    def url(self) -> str | None:
        """What the service opens. None stands for the emulator."""
        return f"/dev/{self.service}" if self.usb else self.port

    @property
    def uses_network(self) -> bool:
        return self.port is not None and not self.port.startswith("/")

    @property
    def udev_match(self) -> dict[str, str]:
        """The keys by which udev knows the port. Empty if it is not one of udev's devices."""
        if usb := re.fullmatch(_USB, self.usb or ""):
            keys = {"ATTRS{idVendor}": usb[1].lower(), "ATTRS{idProduct}": usb[2].lower()}
            return keys | ({"ATTRS{serial}": usb[3]} if usb[3] else {})
        if self.port is None or not self.port.startswith("/dev/") or self.port.startswith("/dev/pts/"):
            return {}
        device = self.port.removeprefix("/dev/")
        return {"KERNEL" if re.fullmatch(r"tty[A-Za-z]+\d+", device) else "SYMLINK": device}


def _is_port(text: str) -> bool:
    if not text.isprintable() or len(text) > 1000:
        return False
    if text.startswith("/"):
        return True
    try:
        url = urlsplit(text)
        return url.scheme == "socket" and bool(url.hostname and url.port)
    except ValueError:
        return False
