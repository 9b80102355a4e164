"""Builds a release in a folder of its own, and tries it there."""

import grp
import os
import pwd
import shutil
import subprocess
import sysconfig
import venv
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from .checks import SUMS, InstallError, read_manifest, small_files, verify


def build(bundle: Path, folder: Path) -> None:
    """A virtual environment without pip, into which the wheels are unzipped."""
    manifest = read_manifest(bundle)
    shutil.rmtree(folder, ignore_errors=True)
    venv.create(folder, symlinks=True)
    places = {"base": str(folder), "platbase": str(folder)}
    for name in manifest["wheels"]:
        with zipfile.ZipFile(bundle / "wheels" / name) as wheel:
            wheel.extractall(sysconfig.get_path("purelib", "venv", places))
    (folder / "installer").mkdir()
    for name in (*small_files(manifest), SUMS):
        shutil.copyfile(bundle / name, folder / name)
    verify(folder, small_files(manifest))


def is_sound(release: Path) -> bool:
    try:
        verify(release, small_files(read_manifest(release)))
        rehearse(release)
    except InstallError:
        return False
    return True


def rehearse(release: Path, as_its_user: bool = False) -> None:
    """Load the release. Run by the folder's owner, this also leaves the bytecode for a quick start."""
    options = read_manifest(release)["options"]
    account: dict[str, Any] = {}
    if as_its_user:
        if (ids := owner(options)) is None:
            return
        account = {"user": ids[0], "group": ids[1], "extra_groups": []}
    emulated = not (options["port"] or options["usb"])
    code = f"from hil.deployment.on_target import rehearse; rehearse('compensator.npz', {emulated})"
    command = [str(release / "bin/python"), "-I", "-c", code]
    try:
        done = subprocess.run(command, cwd=release, capture_output=True, text=True, **account)
        fault = done.returncode and (done.stderr.strip().splitlines() or [f"status {done.returncode}"])[-1]
    except OSError as error:
        fault = error.strerror or str(error)
    if fault and as_its_user:
        raise InstallError(
            f"the user {options['user']} cannot run the release ({fault}); it must be able to read "
            f"{release.parent} and {os.path.realpath(release / 'bin/python')}. "
            "PYTHON=PATH names another Python"
        )
    if fault:
        raise InstallError(
            f"the release does not run here ({fault}); write the bundle on a machine like this"
        )


def owner(options: dict[str, Any]) -> tuple[int, int] | None:
    """The service's user and group, if they exist and this process may act for them."""
    with suppress(KeyError):
        if os.geteuid() == 0:
            return pwd.getpwnam(options["user"]).pw_uid, grp.getgrnam(options["group"]).gr_gid
    return None
