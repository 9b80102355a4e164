"""Whether a bundle is whole, and whether this PC can run it."""

import hashlib
import json
import os
import re
import sys
import sysconfig
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

FORMAT, VERSION = "pdeloop bundle", 1
MANIFEST, SUMS = "bundle.json", "SHA256SUMS"
INSTALLER = ("__init__.py", "checks.py", "command.py", "release.py", "site.py")


class InstallError(Exception):
    """Raised only while the installed service is still as it was."""


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_manifest(folder: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, LookupError, TypeError):
        manifest: dict[str, Any] = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format"] == FORMAT and re.fullmatch(r"[\w-]+", manifest["name"]):
            return manifest
    raise InstallError(f"{folder / MANIFEST}: is missing or damaged; copy the bundle again")


def read_sums(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError):
        return {line[66:]: line[:64] for line in (folder / SUMS).read_text("utf-8").splitlines() if line}
    raise InstallError(f"{folder / SUMS}: is missing or damaged; copy the bundle again")


def small_files(manifest: dict[str, Any]) -> list[str]:
    """All but the wheels. A release keeps these, to be rolled back or removed without its bundle."""
    service = f"pdeloop-{manifest['name']}"
    return [
        MANIFEST,
        "compensator.npz",
        "install",
        *(f"installer/{name}" for name in INSTALLER),
        f"{service}.service",
        f"70-{service}.rules",
    ]


def verify(folder: Path, names: Sequence[str]) -> None:
    sums = read_sums(folder)
    for name in names:
        if not (folder / name).is_file() or checksum(folder / name) != sums.get(name):
            raise InstallError(
                f"{folder / name}: is missing, or does not match its checksum; copy the bundle again"
            )


def check(bundle: Path) -> None:
    """Refuse a bundle that is damaged, or that this PC cannot run."""
    if (bundle / "pyvenv.cfg").is_file() and not (bundle / "wheels").exists():
        raise InstallError(
            f"{bundle}: is an installed release, which has no wheels; give it status, rollback or remove, "
            "or run the install of a bundle"
        )
    verify(bundle, [MANIFEST])
    manifest = read_manifest(bundle)
    verify(bundle, small_files(manifest) + [f"wheels/{name}" for name in manifest["wheels"]])
    needs, fix = manifest["needs"], "write the bundle on a machine like this one"
    if (abi := sysconfig.get_config_var("SOABI")) != needs["abi"]:
        raise InstallError(f"the bundle is compiled for {needs['abi']}, and {sys.executable} is {abi}; {fix}")
    if needs["glibc"]:
        libc = "another C library"
        with suppress(OSError, ValueError):
            libc = os.confstr("CS_GNU_LIBC_VERSION") or libc
        if [int(part) for part in re.findall(r"\d+", libc)[:2]] < needs["glibc"]:
            least = "{}.{}".format(*needs["glibc"])
            raise InstallError(f"the bundle needs glibc {least} or later, and this PC has {libc}; {fix}")
    cpu, count = manifest["options"]["cpu"], os.cpu_count() or 1
    if cpu is not None and cpu >= count:
        raise InstallError(
            f"the bundle asks for CPU {cpu}, and this PC has 0 to {count - 1}; give another --cpu"
        )
