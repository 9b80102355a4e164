"""The boards that have a port: where their files go, and what they can hold."""

from dataclasses import dataclass
from pathlib import Path

PORTS = Path(__file__).parents[1] / "ports"
BAUD_TOLERANCE = 0.025  # half of what a frame of ten bits can bear; the other side has the rest


@dataclass(frozen=True)
class Uart:
    """Its rate is `clock_hz` over a whole number, which the port's file `source` sets."""

    source: str
    clock_hz: int
    least_divider: int
    most_divider: int

    def nearest(self, baud: int) -> float:
        """The rate that it runs at when asked for `baud`."""
        divider = (2 * self.clock_hz + baud) // (2 * baud)
        return self.clock_hz / min(max(divider, self.least_divider), self.most_divider)

    def can_make(self, baud: int) -> bool:
        return abs(self.nearest(baud) / baud - 1) <= BAUD_TOLERANCE


@dataclass(frozen=True)
class Board:
    """`code_bytes` and `base_ram_bytes` (with the stack) are allowances, tested against real builds.

    Those of the boards with an `fqbn` are guesses, since their cores are not at hand.
    """

    name: str
    library: str  # the folder for the portable sources and the generated ones
    parts: tuple[str, ...]  # the folders and files of ports/ that make its port
    flash_bytes: int
    ram_bytes: int
    code_bytes: int
    base_ram_bytes: int
    max_channels: int
    least_queue: int
    sensor_max_counts: int
    actuator_max_counts: int
    has_double: bool
    uart: Uart | None = None
    pwm_period_us: int = 0  # of the port's own actuators: a new duty waits for at most this long
    fqbn: str = ""  # its name in arduino-cli
    # Measured under a simulator that counts cycles; None where there is no such figure.
    tick_us: float | None = None
    channel_us: float = 0.0
    multiply_add_us: float = 0.0

    @property
    def mark(self) -> str:
        """The #define that tells a later update which board a folder is for."""
        return "FOR_" + self.name.upper().replace("-", "_")

    @property
    def is_arduino(self) -> bool:
        return "sketchbook" in self.parts

    def port_files(self) -> dict[str, str]:
        """The text of each file of its port, by its path in a firmware folder."""
        files: dict[str, str] = {}
        for part in (PORTS / name for name in self.parts):
            root, paths = (part, part.rglob("*")) if part.is_dir() else (PORTS, [part])
            files |= {str(path.relative_to(root)): path.read_text() for path in paths if path.is_file()}
        return files | {"Makefile": files["Makefile"].replace("@FQBN@", self.fqbn)}


def _arduino_32(
    name: str, fqbn: str, flash_kib: int, ram_kib: int, core_kib: int, pwm_period_us: int
) -> Board:
    """A 32-bit board on its Arduino core, which takes about `core_kib` of the flash."""
    return Board(
        name,
        library="libraries/pdeloop/src",
        parts=("sketchbook", "arduino-cli"),
        flash_bytes=flash_kib << 10,
        ram_bytes=ram_kib << 10,
        code_bytes=13_500 + (core_kib << 10),
        base_ram_bytes=ram_kib << 8,
        max_channels=16,
        least_queue=64,
        sensor_max_counts=4095,
        actuator_max_counts=4095,
        has_double=True,
        pwm_period_us=pwm_period_us,
        fqbn=fqbn,
    )


_BARE_METAL = ("cortex.h", "startup.c", "sections.ld", "settings.mk")

BOARDS = {
    board.name: board
    for board in (
        Board(
            "cortex-m",
            library="src",
            parts=("cortex-m", *_BARE_METAL, "converters.c"),
            flash_bytes=4 << 20,
            ram_bytes=4 << 20,
            code_bytes=13_500,
            base_ram_bytes=4_000,
            max_channels=16,
            least_queue=64,
            sensor_max_counts=4095,
            actuator_max_counts=4095,
            has_double=True,
            uart=Uart("mps2.c", 25_000_000, 16, 2**20 - 1),
        ),
        Board(
            "stm32f4",
            library="src",
            parts=("stm32f4", *_BARE_METAL),
            flash_bytes=256 << 10,
            ram_bytes=64 << 10,
            code_bytes=17_000,
            base_ram_bytes=4_000,
            max_channels=16,
            least_queue=64,
            sensor_max_counts=4095,
            actuator_max_counts=4095,
            has_double=True,
            uart=Uart("stm32f4.c", 42_000_000, 16, 2**16 - 1),
            pwm_period_us=49,
        ),
        Board(
            "arduino",
            library="libraries/pdeloop/src",
            parts=("sketchbook", "arduino", "terminal.h", "settings.mk"),
            flash_bytes=32_256,
            ram_bytes=2_048,
            code_bytes=14_000,
            base_ram_bytes=1_050,
            max_channels=6,
            least_queue=4,
            sensor_max_counts=1023,
            actuator_max_counts=255,
            has_double=False,
            uart=Uart("libraries/pdeloop/src/pdeloop.cpp", 2_000_000, 1, 2**13),
            pwm_period_us=2040,
            tick_us=1200.0,
            channel_us=500.0,
            multiply_add_us=19.0,
        ),
        # Teensy 4 copies its code and constants into 512 KiB of fast RAM, which so bounds both.
        _arduino_32("teensy4", "teensy:avr:teensy40", 384, 96, core_kib=48, pwm_period_us=277),
        _arduino_32("uno-r4", "arduino:renesas_uno:minima", 240, 32, core_kib=64, pwm_period_us=2040),
        _arduino_32("esp32", "esp32:esp32:esp32", 1280, 120, core_kib=320, pwm_period_us=205),
        _arduino_32(
            "stm32duino",
            "STMicroelectronics:stm32:Nucleo_64:pnum=NUCLEO_F401RE",
            512,
            96,
            core_kib=32,
            pwm_period_us=1000,
        ),
        Board(
            "host",
            library="src",
            parts=("host", "converters.c", "terminal.h", "settings.mk"),
            flash_bytes=64 << 20,
            ram_bytes=64 << 20,
            code_bytes=100_000,
            base_ram_bytes=100_000,
            max_channels=16,
            least_queue=64,
            sensor_max_counts=4095,
            actuator_max_counts=4095,
            has_double=True,
        ),
    )
}
