"""The boards that have a port: where their files go, and what they can hold."""

from dataclasses import dataclass

BAUD_TOLERANCE = 0.025  # half of what a frame of ten bits can bear; the other side has the rest


@dataclass(frozen=True)
class Uart:
    """Its rate is `clock_hz` over a whole number, which the port's file `source` sets."""

    source: str
    clock_hz: int
    least_divider: int

    def nearest(self, baud: int) -> float:
        """The rate that it runs at when asked for `baud`."""
        return self.clock_hz / max((2 * self.clock_hz + baud) // (2 * baud), self.least_divider)

    def can_make(self, baud: int) -> bool:
        return abs(self.nearest(baud) / baud - 1) <= BAUD_TOLERANCE


@dataclass(frozen=True)
class Board:
    """`code_bytes` and `base_ram_bytes` (with the stack) are allowances, tested against real builds."""

    name: str
    library: str  # the folder for the portable sources and the generated ones
    extras: tuple[str, ...]  # files of ports/ that it shares with other boards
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
    # Measured under a simulator that counts cycles; None where there is no such figure.
    tick_us: float | None = None
    channel_us: float = 0.0
    multiply_add_us: float = 0.0


BOARDS = {
    board.name: board
    for board in (
        Board(
            "cortex-m",
            library="src",
            extras=("converters.c",),
            flash_bytes=4 << 20,
            ram_bytes=4 << 20,
            code_bytes=13_500,
            base_ram_bytes=4_000,
            max_channels=16,
            least_queue=64,
            sensor_max_counts=4095,
            actuator_max_counts=4095,
            has_double=True,
            uart=Uart("mps2.c", 25_000_000, 16),
        ),
        Board(
            "arduino",
            library="libraries/pdeloop/src",
            extras=("terminal.h",),
            flash_bytes=32_256,
            ram_bytes=2_048,
            code_bytes=13_500,
            base_ram_bytes=1_050,
            max_channels=6,
            least_queue=4,
            sensor_max_counts=1023,
            actuator_max_counts=255,
            has_double=False,
            uart=Uart("libraries/pdeloop/src/pdeloop.cpp", 2_000_000, 1),
            tick_us=1200.0,
            channel_us=500.0,
            multiply_add_us=19.0,
        ),
        Board(
            "host",
            library="src",
            extras=("converters.c", "terminal.h"),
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
