"""From a TARGET to the FMU's file: its sources, its binary and the archive that holds them."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from firmware_bridge.generate import c_text
from hil.boards.firmware import ingredients
from hil.fmi.accuracy import accuracy_notes
from hil.fmi.description import SOURCE
from hil.fmi.roles import Model, controller_model, plant_model
from hil.output.progress import shown_progress
from hil.targets import Target, TargetLike
from runtime.errors import InputError
from runtime.files.output import check_output, refuse_input, replacing

_ROOT = Path(__file__).parents[2]
_FILES = {
    "all": ("hil/fmi/pdl_fmu.c", "hil/fmi/pdl_fmi2.h", "firmware_bridge/csrc/pdl_matrix.h"),
    "plant": ("hil/fmi/pdl_fmu_plant.h",),
    "controller": (
        "hil/fmi/pdl_fmu_controller.h",
        *(f"firmware_bridge/csrc/pdl_{name}" for name in ("compensator.c", "compensator.h", "limiter.h")),
    ),
}
_NOTICE = "/* Written by `pdeloop fmu`. */\n"
_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off", "-fPIC", "-shared", "-s", "-DPDL_FMI_HEADERS=0")
_WITHOUT = "or write the FMU without a binary with --source-only"


def export_fmu(
    target: TargetLike,
    output: str | os.PathLike[str],
    role: str = "controller",
    *,
    states: int | None = None,
    source_only: bool = False,
    force: bool = False,
) -> dict[str, Any]:
    """Write a controller or a plant as an FMI 2.0 co-simulation FMU, which needs no Python.

    Parameters
    ----------
    target : str, path, Spec, Compensator or Target
        What to export, as for `Target`.
    output : str or path
        The file to write.
    role : {"controller", "plant"}, default "controller"
        Which of the two it holds.
    states : int, optional
        The size of a state-space controller, or of the plant's model.
    source_only : bool, default False
        Leave out the binary, so that no C compiler is needed.
    force : bool, default False
        Replace a file that is not an FMU.

    Returns
    -------
    dict
        What ``pdeloop fmu --json`` prints.

    Raises
    ------
    InputError
        If the target cannot be exported, there is no C compiler, or the output cannot be written.
    """
    if role not in ("controller", "plant"):
        raise InputError(f"--role: is {role!r}; choose controller or plant")
    target = Target(target)
    refuse_input(output, *target.files)
    _check_name(Path(output), force)
    compiler = None if source_only else _compiler()
    with shown_progress("exporting"):
        model = _plant(target, states) if role == "plant" else _controller(target, states)
        notes = _notes(target, role, model.states)
        summary = " ".join([model.description.summary, *notes])
        description = replace(model.description, summary=summary)
        guid = _guid(description.xml(""), sources := _sources(model))
        sources["pdl_settings.h"] = _settings(model, guid)
        files = {"modelDescription.xml": description.xml(guid)}
        files |= {f"sources/{name}": text.encode() for name, text in sources.items()}
        if compiler:
            files[f"binaries/linux64/{description.identifier}.so"] = _binary(compiler, sources)
        _write(output, files)
    return {
        "output": str(output),
        "role": role,
        "model_identifier": description.identifier,
        "guid": guid,
        "summary": model.description.summary,
        "rate_hz": description.rate_hz,
        "states": model.states,
        "platforms": ["linux64"] if compiler else [],
        "variables": description.listed(),
        "notes": notes,
    }


def _controller(target: Target, states: int | None) -> Model:
    if states is None:
        return controller_model(target.compensator)
    if target.is_stored or not target.has_spec:
        raise InputError(f"--states: the controller of {target.source} is already made; leave it out")
    return controller_model(target.with_loop(states=states).compensator)


def _plant(target: Target, states: int | None) -> Model:
    if states is not None and not target.has_spec:
        raise InputError(f"--states: {target.source} holds no wave plant; leave it out")
    if target.has_spec:
        target.spec.refuse_nonlinear(f"{target.source}: the plant in an FMU")
    c, plant = ingredients(target, "plant", states)
    if plant is None:
        raise InputError(f"{target.source}: holds no plant to export; name a plant file")
    signals = target.spec.signals.as_dict() if target.has_spec else c.signals
    u_safe = c.checked_limits.u_safe
    return plant_model(plant, c.name, signals, c.rate_hz, u_safe)


def _notes(target: Target, role: str, states: int) -> list[str]:
    """What the signals are measured from, and how the FMU's plant differs from the file's."""
    if not target.has_spec:
        return []
    spec, notes = target.spec, []
    if point := spec.operating_point:
        values = point["y"] | point["u"] | point["xi"]
        listed = ", ".join(f"{name} = {value:.10g}" for name, value in values.items())
        notes.append(f"Its signals are deviations from the operating point: {listed}.")
    if role != "plant":
        return notes
    if spec.linearisation and not spec.linearisation.is_exact:
        notes.append("The plant's nonlinear terms are left out.")
    if spec.scenario.faults:
        notes.append("The faults of [scenario] are left out.")
    return notes + accuracy_notes(spec, states)


def _sources(model: Model) -> dict[str, str]:
    paths = [_ROOT / path for path in _FILES["all"] + _FILES[model.description.role]]
    starts = [variable.start for variable in model.description.variables if variable.causality != "output"]
    tables = model.tables | {"start_values": np.array(starts)}
    return {
        **{path.name: path.read_text() for path in paths},
        "pdl_fpu.h": (_ROOT / "runtime/compensator/kernels/_fpu.h").read_text(),
        "pdl_matrices.h": c_text.matrices_header(tables, False, _NOTICE),
        "pdl_settings.h": _settings(model, ""),
    }


def _settings(model: Model, guid: str) -> str:
    defines = {"GUID": f'"{guid}"', "PREFIX": f"{model.description.identifier}_", "REAL": "double"}
    defines["RATE_HZ"] = c_text.real(model.description.rate_hz, single=False)
    return c_text.settings_header(defines | model.defines, _NOTICE)


def _guid(xml: bytes, sources: Mapping[str, str]) -> str:
    """A digest of the contents, so that the same export gives the same file."""
    digest = hashlib.sha256(xml + "".join(sources.values()).encode()).digest()
    return f"{{{uuid.UUID(bytes=digest[:16])}}}"


def _compiler() -> list[str]:
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        raise InputError(f"a linux64 binary is built only on Linux on x86-64; export it there, {_WITHOUT}")
    try:
        named = shlex.split(os.environ.get("CC", ""))
    except ValueError as error:
        raise InputError(f"CC: cannot be read ({error}); name a C compiler in it, {_WITHOUT}") from None
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    missing = f"CC: there is no {named[0]}" if named else "there is no C compiler"
    raise InputError(f"{missing}; install gcc or name a compiler in CC, {_WITHOUT}")


def _binary(compiler: list[str], sources: Mapping[str, str]) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text)
        command = [os.path.abspath(str(shutil.which(compiler[0]))), *compiler[1:]]  # noqa: PTH100 (keeps links)
        command += [*_FLAGS, SOURCE, "-o", "fmu.so"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        if done.returncode or not Path(folder, "fmu.so").is_file():
            said = done.stderr.strip()[-1000:] or "no message"
            raise InputError(
                f"{compiler[0]} could not build the FMU ({said}); name another in CC, {_WITHOUT}"
            )
        return Path(folder, "fmu.so").read_bytes()


def _check_name(output: Path, force: bool) -> None:
    check_output(output)
    if os.path.isfile(output) and not force and not _is_replaceable(output):  # noqa: PTH113 (long names)
        raise InputError(f"{output}: exists and is not an FMU; give another name, or replace it with --force")
    if output.suffix.lower() != ".fmu":
        raise InputError(f"{output}: importers look for .fmu; end the name in that")


def _is_replaceable(path: Path) -> bool:
    try:
        if not path.stat().st_size:
            return True
        with zipfile.ZipFile(path) as archive:
            return "modelDescription.xml" in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def _write(output: str | os.PathLike[str], files: Mapping[str, bytes]) -> None:
    with replacing(output) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)  # which has a fixed date
            entry.external_attr = (0o100755 if name.endswith(".so") else 0o100644) << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
