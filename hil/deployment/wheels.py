"""Packs installed distributions back into wheels, which needs no index and pins what was tested here.

Everything goes to the top of each wheel, with no scripts, so that unzipping one installs it.
"""

import base64
import csv
import hashlib
import io
import os
import platform
import re
import sys
import sysconfig
import tomllib
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from email import message_from_string
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from runtime.errors import InputError

FOR_RUNNING = ("lazy-loader", "numpy", "pydantic", "pyserial", "tomli-w", "typer")
FOR_SCOPE = ("plotly",)
PACKAGES = ("firmware_bridge", "runtime", "offline_design", "hil", "pdeloop")
TOP = Path(__file__).parents[2]

_OF_THIS_INSTALLATION = {"RECORD", "INSTALLER", "REQUESTED", "direct_url.json"}


@dataclass(frozen=True)
class Contents:
    """A wheel to be: `files` maps each name within it to a file, or to the bytes themselves."""

    name: str
    version: str
    tag: str
    info: str
    files: dict[str, Path | bytes]

    def write(self, folder: Path) -> Path:
        """The same contents give the same bytes."""
        path = folder / f"{canonicalize_name(self.name).replace('-', '_')}-{self.version}-{self.tag}.whl"
        record = io.StringIO()
        rows = csv.writer(record, lineterminator="\n")
        with zipfile.ZipFile(path, "w") as wheel:
            for name in sorted(self.files, key=lambda name: (name.startswith(self.info), name)):
                data = _read(self.files[name])
                digest = base64.urlsafe_b64encode(hashlib.sha256(data).digest()).rstrip(b"=").decode()
                rows.writerow([name, f"sha256={digest}", len(data)])
                _add(wheel, name, data)
            rows.writerow([f"{self.info}/RECORD", "", ""])
            _add(wheel, f"{self.info}/RECORD", record.getvalue().encode())
        return path


def gather(scope: bool) -> list[Contents]:
    """pdeloop, and what running it needs."""
    return [_own(), *map(_installed, _closure(FOR_RUNNING + (FOR_SCOPE if scope else ())))]


def machine(wheels: Iterable[Contents]) -> dict[str, object]:
    """What the compiled modules ask of a PC."""
    versions = {
        (int(major), int(minor))
        for wheel in wheels
        for name, source in wheel.files.items()
        if re.search(r"\.so(\.|$)", name)
        for major, minor in re.findall(rb"\0GLIBC_(\d+)\.(\d+)", _read(source))
    }
    return {
        "python": "{}.{}".format(*sys.version_info),
        "architecture": platform.machine(),
        "abi": sysconfig.get_config_var("SOABI"),
        "glibc": max(versions, default=None),
    }


def _read(source: Path | bytes) -> bytes:
    try:
        return source if isinstance(source, bytes) else source.read_bytes()
    except OSError as error:
        raise InputError(f"{source!s}: cannot be read ({error.strerror}); reinstall its package") from error


def _add(wheel: zipfile.ZipFile, name: str, data: bytes) -> None:
    entry = zipfile.ZipInfo(name)
    entry.external_attr = 0o100644 << 16
    wheel.writestr(entry, data, zipfile.ZIP_DEFLATED, compresslevel=1)


def _closure(names: Iterable[str]) -> list[metadata.Distribution]:
    found: dict[str, metadata.Distribution] = {}
    waiting = [(name, "") for name in names]
    seen = set(waiting)
    while waiting:
        name, extra = waiting.pop()
        try:
            found[name] = metadata.distribution(name)
        except metadata.PackageNotFoundError:
            raise InputError(f"{name}: is not installed, and the bundle needs it; install it") from None
        for needed in map(Requirement, found[name].requires or ()):
            if needed.marker is None or needed.marker.evaluate({"extra": extra}):
                new = {(str(canonicalize_name(needed.name)), part) for part in ("", *needed.extras)} - seen
                seen |= new
                waiting += new
    return [found[name] for name in sorted(found)]


def _installed(distribution: metadata.Distribution) -> Contents:
    name, described = distribution.name, distribution.read_text("WHEEL")
    listed = [file for file in distribution.files or () if not file.is_absolute() and ".." not in file.parts]
    info = next((file.parts[0] for file in listed if file.parts[0].endswith(".dist-info")), None)
    editable = re.search(r'"editable":\s*true', distribution.read_text("direct_url.json") or "")
    if info is None or described is None or editable:
        raise InputError(
            f"{name}: was not installed from a wheel, so its files cannot be listed; "
            "install pdeloop with pip in a virtual environment of its own, and deploy from there"
        )
    files: dict[str, Path | bytes] = {
        str(file): Path(file.locate())
        for file in listed
        if file.suffix != ".pyc" and not (str(file.parent) == info and file.name in _OF_THIS_INSTALLATION)
    }
    tags = [tag.split("-") for tag in message_from_string(described).get_all("Tag", ["py3-none-any"])]
    tag = "-".join(".".join(sorted(set(parts))) for parts in zip(*tags, strict=True))
    return Contents(name, distribution.version, tag, info, files)


def _own() -> Contents:
    """From the packages' folders, since an editable installation lists none of their files."""
    version, described, licence = _own_metadata()
    python = "cp{}{}".format(*sys.version_info)
    tag = f"{python}-{python}{sys.abiflags}-{re.sub(r'[-.]', '_', sysconfig.get_platform())}"
    info = f"pdeloop-{version}.dist-info"
    texts = {
        "METADATA": described,
        "WHEEL": f"Wheel-Version: 1.0\nGenerator: pdeloop\nRoot-Is-Purelib: false\nTag: {tag}\n",
        "entry_points.txt": "[console_scripts]\npdeloop = hil.cli:main\n",
        "licenses/LICENSE": licence,
    }
    files: dict[str, Path | bytes] = {f"{info}/{name}": text.encode() for name, text in texts.items() if text}
    files |= {path.relative_to(TOP).as_posix(): path for path in _own_files()}
    return Contents("pdeloop", version, tag, info, files)


def _own_files() -> Iterator[Path]:
    compiled = sysconfig.get_config_var("EXT_SUFFIX")
    for package in PACKAGES:
        for folder, inner, names in os.walk(TOP / package):
            inner[:] = [name for name in inner if name != "__pycache__" and not name.startswith(".")]
            for name in names:
                path = Path(folder, name)
                if path.suffix == ".pyx" and not path.with_suffix(compiled).exists():
                    raise InputError(f"{path}: is not compiled for this Python; run `make build`")
                if not name.startswith(".") and (path.suffix != ".so" or name.endswith(compiled)):
                    yield path


def _own_metadata() -> tuple[str, str, str]:
    """The version, the metadata and the licence."""
    for own in metadata.distributions(name="pdeloop"):
        if described := own.read_text("METADATA"):
            return own.version, described, own.read_text("licenses/LICENSE") or ""
    # A checkout that is only on the path.
    project = tomllib.loads(_read(TOP / "pyproject.toml").decode())["project"]
    lines = ["Metadata-Version: 2.1", "Name: pdeloop", f"Version: {project['version']}"]
    lines += [f"Requires-Dist: {needed}" for needed in project["dependencies"]]
    return project["version"], "\n".join(lines) + "\n", _read(TOP / "LICENSE").decode()
