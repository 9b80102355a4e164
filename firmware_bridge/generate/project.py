"""A firmware folder for one board in one role: what it needs, whether it fits, and its files."""

import math
import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firmware_bridge.errors import FirmwareError
from firmware_bridge.generate import c_text
from firmware_bridge.generate.boards import BOARDS, Board
from firmware_bridge.generate.precision import float_error
from firmware_bridge.generate.roles import Channels, ControllerRole, RigRole, Role, multiply_adds
from firmware_bridge.wire.link import STANDARD_BAUDS, baud_needed
from firmware_bridge.wire.messages import Clock, Terms

HERE = Path(__file__).parents[1]
COMMON = ("pdl_codec.h", "pdl_codec.c", "pdl_port.h", "pdl_stream.h", "pdl_stream.c", "pdl_timer.h")


@dataclass(frozen=True)
class Footprint:
    """Flash and RAM are upper estimates. `step_us` is None where the board's speed is unknown."""

    flash_bytes: int
    table_bytes: int
    ram_bytes: int
    multiply_adds: int
    step_us: float | None
    baud_needed: int
    float_error: float | None
    warnings: tuple[str, ...] = ()
    converter_delay_us: int = 0


def settings_of(folder: Path, board: Board) -> dict[str, Channels]:
    """The numbers in a folder's pdl_settings.h, if it has one."""
    try:
        return c_text.read_settings((folder / board.library / "pdl_settings.h").read_text("latin-1"))
    except OSError:
        return {}


def _is_for(folder: Path, board: Board) -> bool:
    """Whether `folder` was written for `board`. One of release 0.1 has no mark, so its files must tell."""
    if not (folder / board.library / "pdl_settings.h").is_file():
        return False
    if marks := settings_of(folder, board).keys() & {other.mark for other in BOARDS.values()}:
        return board.mark in marks
    foreign = {"cortex-m": ("posix.c",), "host": ("mps2.c", "mps2.ld", "startup.c"), "arduino": ()}
    return board.name in foreign and not any((folder / name).exists() for name in foreign[board.name])


@dataclass(frozen=True)
class Firmware:
    """`terms` is the session that it is built for. Only a controller uses `u_rate_max` to `ticks`."""

    board: Board
    role: Role
    terms: Terms
    baud: int
    double: bool
    identity: int
    u_safe: Channels
    u_min: Channels
    u_max: Channels
    u_rate_max: Channels
    y_min: Channels
    y_max: Channels
    ticks: int  # of a run; 0 for no end
    more_defines: dict[str, Any]

    @property
    def _channels(self) -> int:
        return max(self.terms.n_y, self.terms.n_u)

    @property
    def _queue(self) -> int:
        return max(self.board.least_queue, 1 << max(self.terms.latency - 1, 0).bit_length())

    def footprint(self) -> Footprint:
        """What it needs of the board. Refuses what the board cannot hold, or cannot compute well enough."""
        board, role, channels = self.board, self.role, self._channels
        if self.double and not board.has_double:
            raise FirmwareError(f"the {board.name} port has no double precision; use --precision float")
        if channels > board.max_channels:
            raise FirmwareError(
                f"it has {channels} channels and the {board.name} port {board.max_channels}; "
                "use another --board"
            )
        width = 8 if self.double else 4
        tables = width * sum(table.size for table in role.tables().values())
        queue = 0 if isinstance(role, ControllerRole) else self._queue * (8 + 4 * channels)
        ram = board.base_ram_bytes + 100 * channels + queue + width * role.variables()
        flash = board.code_bytes + tables
        for memory, need, have in (("flash", flash, board.flash_bytes), ("RAM", ram, board.ram_bytes)):
            if need > have:
                raise FirmwareError(
                    f"it needs about {need} bytes of {memory} and the {board.name} board has {have}; "
                    "use fewer states, channels or latency_ticks, or another --board"
                )
        step_us = None
        if board.tick_us is not None:
            step_us = (
                board.tick_us + board.channel_us * channels + board.multiply_add_us * multiply_adds(role)
            )
        error = None if self.double or isinstance(role, RigRole) else float_error(role)
        footprint = Footprint(
            flash, tables, ram, multiply_adds(role), step_us, baud_needed(self.terms), error
        )
        if self.terms.clock != Clock.LOCKSTEP:
            self._check_speed(footprint)
        if isinstance(role, RigRole):
            self._check_range(role)
        return footprint

    def _check_speed(self, footprint: Footprint) -> None:
        rate_hz = self.terms.rate_hz
        if footprint.step_us and footprint.step_us * rate_hz > 1e6:
            raise FirmwareError(
                f"a tick takes about {footprint.step_us / 1e3:.3g} ms on the {self.board.name} board, "
                f"too long for {rate_hz:g} Hz; use a --rate of at most {math.floor(1e6 / footprint.step_us)}"
            )
        if footprint.baud_needed > self.baud:
            raise FirmwareError(
                f"{rate_hz:g} Hz needs {footprint.baud_needed} baud, not {self.baud}; "
                "raise --baud or lower --rate"
            )

    def _check_range(self, rig: RigRole) -> None:
        channels = zip(rig.actuator_scale, rig.actuator_offset, self.u_safe, strict=True)
        for number, (scale, offset, safe) in enumerate(channels, 1):
            low, high = sorted((offset, offset + scale * rig.actuator_max_counts))
            if not low - 1e-6 * abs(scale) <= safe <= high + 1e-6 * abs(scale):
                raise FirmwareError(
                    f"u_safe is {safe:g} on channel {number}, and its actuator reaches only "
                    f"{low:g} to {high:g}; change u_safe, --actuator or --actuator-max-counts"
                )

    def _check_baud(self, renewed: Path | None) -> None:
        """Refuse a rate that the port's UART cannot make, unless the user has a port of their own."""
        board = self.board
        if board.uart is None or board.uart.can_make(self.baud):
            return
        if renewed and (renewed / board.library).is_dir():
            theirs = renewed / board.uart.source
            if not theirs.is_file() or theirs.read_text("latin-1") != board.port_files()[board.uart.source]:
                return
        near = min(
            filter(board.uart.can_make, STANDARD_BAUDS), key=lambda b: (b < self.baud, abs(b - self.baud))
        )
        raise FirmwareError(
            f"the {board.name} port's UART would run at {board.uart.nearest(self.baud):.0f} baud, "
            f"too far from {self.baud}; use another --baud, such as {near}"
        )

    def _defines(self) -> dict[str, Any]:
        terms = self.terms
        defines: dict[str, Any] = {
            self.board.mark: 1,
            "BAUD": f"{self.baud}ul",
            "RATE_HZ": float(terms.rate_hz),
            "N_Y": terms.n_y,
            "N_U": terms.n_u,
            "U_SAFE": self.u_safe,
            "U_MIN": self.u_min,
            "U_MAX": self.u_max,
        }
        if isinstance(self.role, ControllerRole):
            defines |= {
                "U_STEP": tuple(limit / terms.rate_hz for limit in self.u_rate_max),
                "Y_MIN": self.y_min,
                "Y_MAX": self.y_max,
                "CLOCK": int(terms.clock),
                "TICKS": f"{self.ticks}ul",
                "LATENCY": terms.latency,
                "WATCHDOG_TICKS": f"{terms.watchdog_ticks}ul",
                "WATCHDOG_US": f"{terms.watchdog_us}ul",
            }
        else:
            # No host may loosen a rig's watchdog. A model must allow the long one of lockstep.
            longest_us = terms.watchdog_us if isinstance(self.role, RigRole) else 0
            defines |= {"IDENTITY": f"{self.identity:#010x}ul", "MAX_WATCHDOG_US": f"{longest_us}ul"}
            defines["CONVERTER_DELAY_US"] = 0  # unless `more_defines` has a rig's
        if not isinstance(self.role, RigRole):
            defines["REAL"] = "double" if self.double else "float"
        return defines | self.role.defines() | self.more_defines

    def _library(self) -> dict[str, str]:
        files = {name: (HERE / "csrc" / name).read_text() for name in COMMON + self.role.sources}
        files["pdl_sizes.h"] = c_text.sizes_header(self._channels, self._queue)
        files["pdl_settings.h"] = c_text.settings_header(self._defines())
        if tables := self.role.tables():
            files["pdl_matrices.h"] = c_text.matrices_header(tables, single=not self.double)
        return files

    def write(self, folder: Path, update: bool = False) -> None:
        """Make the folder. With `update`, renew only the pdl_* files of one that is there."""
        files = self._library()
        try:
            self._check_baud(folder if update else None)
            if not folder.exists() or not any(folder.iterdir()):
                self._create(folder.resolve(), files)
            elif not update:
                raise FirmwareError(
                    f"{folder}: is not empty; name another with -o, or renew it with --update"
                )
            else:
                self._renew(folder, files)
        except OSError as error:
            raise FirmwareError(
                f"{folder}: cannot be written ({error.strerror}); name another with -o"
            ) from error

    def _create(self, folder: Path, files: dict[str, str]) -> None:
        scratch = folder.with_name(f".{secrets.token_hex(6)}")
        contents = self.board.port_files()
        contents |= {f"{self.board.library}/{name}": text for name, text in files.items()}
        try:
            for name, text in contents.items():
                (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                (scratch / name).write_text(text)
            if folder.exists():  # it may be someone's working directory, so it must stay
                for entry in list(scratch.iterdir()):
                    entry.rename(folder / entry.name)
            else:
                scratch.rename(folder)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _renew(self, folder: Path, files: dict[str, str]) -> None:
        library = folder / self.board.library
        if not _is_for(folder, self.board):
            raise FirmwareError(
                f"{folder}: is not a firmware folder for the {self.board.name} board; "
                "give its --board, or name another folder with -o"
            )
        for name, text in files.items():
            (library / f".{name}").write_text(text)
        for name in {path.name for path in (HERE / "csrc").iterdir()} | {"pdl_matrices.h"}:
            (library / name).unlink(missing_ok=True)
        for name in files:
            (library / f".{name}").replace(library / name)
