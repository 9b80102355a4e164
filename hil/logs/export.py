"""Writes a log as CSV, MAT, NPZ or MCAP. All but MAT go through it in parts."""

import json
import os
import zipfile
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from hil.output.json_types import jsonable
from hil.output.sheets import sheet
from runtime.errors import InputError
from runtime.files.output import check_output, refuse_input, replacing
from runtime.log.columns import FIELDS, FLAGS, SIGNALS, columns, excitation_names, headings, with_units
from runtime.log.excitation import logged_excitation
from runtime.log.reader import LogFile

MAX_MAT_TICKS_BYTES = 1 << 30
PART_TICKS = 20_000


def export_log(log: str | os.PathLike[str], output: str | os.PathLike[str], kind: str | None = None) -> int:
    """Write a log in a format that other tools read.

    Parameters
    ----------
    log : str or path
        The log file.
    output : str or path
        The file to write.
    kind : {"csv", "mat", "npz", "mcap"}, optional
        The format. By default the suffix of `output` names it.

    Returns
    -------
    int
        The number of ticks.

    Raises
    ------
    InputError
        If the log cannot be read, the format is unknown, or the output would replace a file that must be
        kept.
    """
    kind = (kind or Path(output).suffix).lower().lstrip(".")
    if kind not in _WRITERS:
        raise InputError(f"{output}: the format {kind!r} is unknown; choose from {', '.join(_WRITERS)}")
    file = LogFile(log)
    refuse_input(output, log)
    check_name(output, kind)
    _WRITERS[kind](file, Path(output))
    return len(file)


def check_name(output: str | os.PathLike[str], kind: str) -> None:
    """Refuse to write `kind` over a file that must be kept, or under the suffix of another format."""
    check_output(output)
    suffix = Path(output).suffix.lower().lstrip(".")
    if suffix != kind and suffix in (*_WRITERS, "pdlog", "toml", "png", "svg", "pdf", "html", "xlsx"):
        raise InputError(f"{output}: would hold {kind.upper()}, not what its name says; end it in .{kind}")


def _about(file: LogFile) -> dict[str, str]:
    parts = {"header": file.header, "events": file.events, "summary": file.summary}
    return {name: json.dumps(jsonable(part)) for name, part in parts.items()}


def _write_csv(file: LogFile, path: Path) -> None:
    signals, excitation = file.header["signals"], logged_excitation(file.header)
    further = with_units(excitation_names(signals), signals["u"]) if excitation else []
    with sheet(path, [*headings(signals), *further]) as writer:
        for part in file.parts(PART_TICKS):
            added = excitation.at(part.tick).T if excitation else ()
            writer.writerows(zip(*map(_cells, [*columns(part), *added]), strict=True))


def _cells(column: Any) -> Any:
    """Python's own numbers, which print with every digit that counts. NaN becomes an empty cell."""
    if column.dtype.kind == "f":
        cells = column.astype(object)
        cells[np.isnan(column)] = None
        return cells.tolist()
    return column.astype(np.int64).tolist()


def _write_npz(file: LogFile, path: Path) -> None:
    empty = file.read(0, 0)
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for field in FIELDS:
            like = getattr(empty, field)
            with archive.open(f"{field}.npy", "w", force_zip64=True) as member:
                shape = (len(file), *like.shape[1:])
                npy.write_array_header_1_0(
                    member, {"descr": like.dtype.str, "fortran_order": False, "shape": shape}
                )
                for part in file.parts():
                    member.write(getattr(part, field).tobytes())
        for name, text in _about(file).items():
            with archive.open(f"{name}.npy", "w") as member:
                npy.write_array(member, np.array(text))


def _write_mat(file: LogFile, path: Path) -> None:
    most = MAX_MAT_TICKS_BYTES // file.read(0, 0).records.itemsize
    if len(file) > most:
        raise InputError(
            f"{file.path}: has {len(file)} ticks, and a MAT file takes {most}; export to NPZ or MCAP"
        )
    from scipy.io import savemat

    log = file.read()
    variables: dict[str, Any] = {field: getattr(log, field) for field in FIELDS} | _about(file)
    for group in "yur":
        for key in ("name", "unit"):
            variables[f"{group}_{key}s"] = np.array([s[key] for s in file.header["signals"][group]], object)
    with replacing(path) as scratch:
        savemat(str(scratch), variables | {"rate_hz": file.rate_hz}, appendmat=False, oned_as="column")


def _write_mcap(file: LogFile, path: Path) -> None:
    try:
        from mcap.writer import Writer
    except ImportError:
        raise InputError("MCAP needs the mcap package; install pdeloop with its extra [mcap]") from None
    start_ns = round(datetime.fromisoformat(file.header["started"]).timestamp() * 1e3) * 10**6
    with replacing(path) as scratch, scratch.open("wb") as stream:
        writer = Writer(stream)
        writer.start(library="pdeloop")
        writer.add_metadata("pdeloop", _about(file))

        def topic(name: str, properties: dict[str, Any]) -> Callable[[dict[str, Any]], None]:
            schema = json.dumps({"type": "object", "properties": properties}).encode()
            channel = writer.register_channel(
                f"/{name}", "json", writer.register_schema(f"pdeloop.{name}", "jsonschema", schema)
            )

            def add(message: dict[str, Any]) -> None:
                time_ns = start_ns + round(message["t"] * 1e9)
                data = json.dumps(jsonable(message), separators=(",", ":")).encode()
                writer.add_message(channel, time_ns, data, time_ns, message["tick"] % 2**32)

            return add

        number, text = {"type": "number"}, {"type": "string"}
        types = dict.fromkeys(FIELDS, number) | {flag: {"type": "boolean"} for flag in FLAGS}
        add_tick = topic("ticks", types | {name: {"type": "array", "items": number} for name in SIGNALS})
        add_event = topic(
            "events", {"t": number, "tick": number, "kind": text, "reason": text, "message": text}
        )
        for part in file.parts(PART_TICKS):
            for row in zip(*(getattr(part, field).tolist() for field in FIELDS), strict=True):
                add_tick(dict(zip(FIELDS, row, strict=True)))
        for event in file.events:
            add_event(event)
        writer.finish()  # type: ignore[no-untyped-call]


_WRITERS = {"csv": _write_csv, "mat": _write_mat, "npz": _write_npz, "mcap": _write_mcap}
