"""Writes the folder that is carried to the lab PC."""

import hashlib
import json
import os
import re
import shutil
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hil.deployment import system_files, wheels
from hil.deployment.installer import checks
from hil.deployment.options import ServiceOptions, name_from
from hil.targets import Target, TargetLike
from runtime.compensator import Compensator
from runtime.errors import InputError
from runtime.log.writer import FILES_IN_QUOTA
from runtime.loop.settings import Settings


def write_bundle(
    target: TargetLike,
    folder: str | os.PathLike[str] | None = None,
    *,
    name: str | None = None,
    rate: float | None = None,
    **choices: Any,
) -> dict[str, Any]:
    """Write the bundle, in place of an earlier one, and describe it. `choices` go to `ServiceOptions`."""
    if sys.platform != "linux":
        raise InputError("a bundle holds this machine's compiled modules; write it on Linux")
    ServiceOptions(name="rig" if name is None else name, **choices)  # refused now, not after the design
    source = Target(target, rate)
    compensator = source.compensator
    options = ServiceOptions(name=name or name_from(compensator.name), **choices)
    stored = source.path.read_bytes() if source.is_stored and source.path else compensator.to_bytes()
    _check_compensator(source.source, compensator, len(stored), options)
    shown = Path(options.service if folder is None else folder)
    try:
        place = Path(os.path.realpath(shown))
        _check_place(shown, place, source.files)
        contents = wheels.gather(options.scope)
        place.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".pdeloop-", dir=place.parent) as scratch:
            manifest = _fill(Path(scratch, "new"), options, compensator, stored, contents)
            _exchange(Path(scratch, "new"), place, Path(scratch, "old"))
    except OSError as error:
        raise InputError(f"{shown}: cannot be written ({error.strerror}); choose another folder") from error
    size = sum(path.stat().st_size for path in place.rglob("*"))
    return {"bundle": str(shown), "bytes": size, **manifest, "notes": _notes(options)}


def _check_compensator(source: str, compensator: Compensator, size: int, options: ServiceOptions) -> None:
    Settings().limits_of(compensator)
    verdict = (compensator.verdict or {}).get("verdict")
    if options.url is None:
        from hil.emulator.blueprint import draw_up

        draw_up(None, compensator)
    elif verdict != "stable" and not options.allow_unstable:
        found = f"has the verdict {verdict}" if verdict else "has no stability verdict"
        raise InputError(
            f"{source}: {found}, so it is not deployed to a port; "
            "see `pdeloop analyse`, or accept the risk with --allow-unstable"
        )
    # Each file of the log opens with the compensator, and should have as much room again for ticks.
    if options.log_quota < (least := 1 + 2 * FILES_IN_QUOTA * size // 1_000_000):
        raise InputError(f"--log-quota: is {options.log_quota:g} MB; give at least {least}")


def _check_place(shown: Path, place: Path, inputs: list[Path]) -> None:
    """Only an empty folder, or a bundle as it was written, may be replaced."""
    if not place.exists():
        return
    if not place.is_dir():
        raise InputError(f"{shown}: is not a folder; name a new folder for the bundle")
    if any(path.resolve().is_relative_to(place) for path in (Path.cwd(), *inputs)):
        raise InputError(f"{shown}: holds the target or the working folder; name a new folder for the bundle")
    if not any(place.iterdir()):
        return
    try:
        checks.read_manifest(place)
        listed = checks.read_sums(place)
    except checks.InstallError:
        raise InputError(f"{shown}: exists and is not a bundle; name a new folder") from None
    for path in place.rglob("*"):
        name = path.relative_to(place).as_posix()
        ours = name in (checks.SUMS, "wheels", "installer") or (
            name in listed and path.is_file() and checks.checksum(path) == listed[name]
        )
        if not ours:
            raise InputError(
                f"{shown / name}: was added or changed since the bundle was written, and would be lost; "
                "move it away, or name a new folder"
            )


def _fill(
    folder: Path,
    options: ServiceOptions,
    compensator: Compensator,
    stored: bytes,
    contents: list[wheels.Contents],
) -> dict[str, Any]:
    (folder / "wheels").mkdir(parents=True)
    packed = [wheel.write(folder / "wheels").name for wheel in contents]
    (folder / "compensator.npz").write_bytes(stored)
    (folder / "installer").mkdir()
    for name in checks.INSTALLER:
        shutil.copyfile(Path(checks.__file__).with_name(name), folder / "installer" / name)
    (folder / "install").write_text(system_files.script(), encoding="utf-8")
    (folder / "install").chmod(0o755)
    (folder / f"70-{options.service}.rules").write_text(system_files.rule(options), encoding="utf-8")

    release = hashlib.sha256(f"{_sums(folder)}{options}".encode()).hexdigest()[:12]
    unit = system_files.unit(options, compensator, release)
    (folder / f"{options.service}.service").write_text(unit, encoding="utf-8")
    manifest = {
        "format": checks.FORMAT,
        "version": checks.VERSION,
        "name": options.name,
        "release": release,
        "compensator": {
            "name": compensator.name,
            "rate_hz": compensator.rate_hz,
            "verdict": (compensator.verdict or {}).get("verdict"),
            "sha256": hashlib.sha256(stored).hexdigest(),
        },
        "options": asdict(options),
        "needs": wheels.machine(contents),
        "wheels": packed,
    }
    (folder / checks.MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")
    (folder / checks.SUMS).write_text(_sums(folder), encoding="utf-8")
    return manifest


def _sums(folder: Path) -> str:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return "".join(f"{checks.checksum(path)}  {path.relative_to(folder)}\n" for path in files)


def _exchange(new: Path, place: Path, old: Path) -> None:
    try:
        if place.exists():
            place.rename(old)
        new.rename(place)
    except BaseException:
        if old.exists() and not place.exists():
            old.rename(place)
        raise


def _notes(options: ServiceOptions) -> list[str]:
    if options.url is None:
        return ["With neither --port nor --usb, the service runs against the emulator."]
    if re.fullmatch(r"/dev/tty(USB|ACM)\d+", options.url):
        return [f"{options.url} may be another device after a replug; prefer --usb or /dev/serial/by-id."]
    if options.usb and "ATTRS{serial}" not in options.udev_match:
        return [f"Every {options.usb} device matches; add :SERIAL if the lab PC may see two."]
    return []
