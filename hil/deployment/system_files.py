"""The text of the systemd unit, the udev rule and the script that starts the installer."""

import math
import re
import sys
from pathlib import Path
from typing import Any

from jinja2 import StrictUndefined, Template

from hil.deployment.options import ServiceOptions
from runtime.compensator import Compensator

TEMPLATES = Path(__file__).parent / "templates"
LEAST_WATCHDOG_S = 5
WATCHDOG_TICKS = 10


def unit(options: ServiceOptions, compensator: Compensator, release: str) -> str:
    """The unit. It names its own release, so that replacing this one file switches between releases."""
    home = f"/opt/pdeloop/{options.name}/releases/{release}"
    values = {key: getattr(options, key) for key in ("baud", "clock", "priority", "cpu", "spin_us")}
    values |= {"port": options.url, "log_quota": options.log_quota}
    flags = [f"{_flag(key)}={value}" for key, value in values.items() if value is not None]
    flags += [_flag(key) for key in ("arm_on_start", "allow_unstable") if getattr(options, key)]
    command = [
        [f"{home}/bin/python", "-I", "-m", "hil.deployment.service"],
        [f"{home}/compensator.npz"],
        ["--logs", f"/var/log/{options.service}"],
        ["--runtime", f"/run/{options.service}"],
        flags,
    ]
    return _render(
        "unit.service",
        options=options,
        release=release,
        title="".join(c if c.isprintable() else " " for c in compensator.name[:100]).replace("%", "%%"),
        command=" \\\n    ".join(" ".join(map(_word, line)) for line in command),
        watchdog_s=max(LEAST_WATCHDOG_S, math.ceil(WATCHDOG_TICKS / compensator.rate_hz)),
    )


def rule(options: ServiceOptions) -> str:
    """The udev rule."""
    match = ", ".join(f'{key}=="{value}"' for key, value in options.udev_match.items())
    return _render("udev.rules", options=options, match=match)


def script() -> str:
    """The shell script that finds the Python for which the wheels were built."""
    return _render("install.sh", version="{}.{}".format(*sys.version_info))


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _word(text: str) -> str:
    """One argument of ExecStart. The installer puts its root before each word that opens with `"/`."""
    if re.fullmatch(r"[\w=.-]+", text, re.ASCII):
        return text
    escaped = re.sub(r"""["'\\]""", lambda found: f"\\x{ord(found[0]):02x}", text)
    return '"' + escaped.replace("%", "%%").replace("$", "$$") + '"'


def _render(name: str, **values: Any) -> str:
    text = (TEMPLATES / f"{name}.j2").read_text(encoding="utf-8")
    template = Template(text, trim_blocks=True, keep_trailing_newline=True, undefined=StrictUndefined)
    return str(template.render(values))
