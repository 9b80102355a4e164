"""The sketch on the 32-bit Arduino cores. No core is at hand, so it runs on this PC against mock headers."""

import functools
import subprocess
from pathlib import Path

import pytest

from hil.boards.firmware import Options, write_firmware
from runtime.compensator import Compensator
from runtime.errors import InputError
from tests.support.boards import scratch, small_loop
from tests.support.packages import need

MOCKS = Path(__file__).parents[1] / "c/cores"
CORES = {
    "teensy4": "__IMXRT1062__",
    "uno-r4": "ARDUINO_ARCH_RENESAS",
    "esp32": "ARDUINO_ARCH_ESP32",
    "stm32duino": "ARDUINO_ARCH_STM32",
}
WARNINGS = ["-Wall", "-Wextra", "-Werror"]


@functools.cache
def written(board, **options):
    """A folder, with its C compiled."""
    need("clang")
    folder = scratch() / f"mock-{board}-{'-'.join(map(str, options.items()))}"
    write_firmware(small_loop(), folder, Options(board=board, **options))
    subprocess.run(["clang", *WARNINGS, "-c", *folder.rglob("*.c")], cwd=folder, check=True)
    return folder


def built(folder, *defines):
    library = folder / "libraries/pdeloop/src"
    flags = ["-std=c++17", "-fno-exceptions", "-nostdinc++", *WARNINGS, *(f"-D{name}" for name in defines)]
    flags += [f"-I{path}" for path in (MOCKS, library, folder / "firmware")]
    sources = [MOCKS / "main.cpp", library / "pdeloop.cpp", *folder.glob("*.o")]
    return subprocess.run(["clang", *flags, *sources], cwd=folder, capture_output=True, text=True)


def calls(folder, *defines):
    done = built(folder, *defines)
    assert done.returncode == 0, done.stderr
    return subprocess.check_output(folder / "a.out", text=True, timeout=30).splitlines()


@pytest.mark.parametrize("board", CORES)
def test_each_core_gets_its_widths_and_its_watchdog_before_the_first_write(board):
    seen = calls(written(board), CORES[board])
    started = seen.index("watchdog 500" if board == "teensy4" else "watchdog 250")
    assert {"adc 12", "pwm 12"} <= set(seen)
    assert [call for call in seen[started:] if "duty" in call] == ["duty 2047", "duty 1024"]
    assert seen[-4].startswith("sent") and seen[-3:] == ["fed"] * 3


@pytest.mark.parametrize("board", CORES)
def test_a_board_whose_watchdog_does_not_start_holds_the_safe_input_and_serves_nobody(board):
    seen = calls(written(board), CORES[board], "WATCHDOG_STARTS=0")
    assert "duty 2047" in seen and seen[-1] == "halted"


def test_a_core_that_never_reports_room_still_sends():
    def sent(room):
        seen = calls(written("uno-r4"), CORES["uno-r4"], f"ROOM={room}")
        return [int(call.split()[1]) for call in seen if call.startswith("sent")]

    assert sum(sent(0)) == sum(sent(64)) > 16 == max(sent(0))


def test_the_converters_follow_the_counts_of_the_folder():
    folder = written("uno-r4", sensor_max_counts=16383, actuator_max_counts=255)
    assert {"adc 14", "pwm 8", "duty 127"} <= set(calls(folder, CORES["uno-r4"]))


def test_a_core_with_no_known_watchdog_compiles_only_if_that_is_waived():
    refused = built(written("stm32duino"), "ARDUINO_ARCH_SAMD")
    assert refused.returncode and "--waive-watchdog" in refused.stderr
    waived = written("stm32duino", waive_watchdog=True)
    assert "duty 2047" in calls(waived, "ARDUINO_ARCH_SAMD")
    assert "fed" in calls(waived, CORES["stm32duino"])


def test_a_controller_needs_no_converters():
    seen = calls(written("esp32", role="controller", precision="double"), CORES["esp32"])
    assert {call.split()[0] for call in seen} == {"baud", "watchdog", "sent", "fed"}


@pytest.mark.parametrize("board", CORES)
def test_a_32_bit_board_is_not_held_to_the_unos_limits(tmp_path, board):
    wide = Compensator.from_arrays([], [], [], [[1.0] * 7], rate_hz=1000, latency_ticks=100)
    write_firmware(wide, tmp_path, Options("controller", board, "double", baud=921600, clock="host"))
    assert "@FQBN@" not in (tmp_path / "Makefile").read_text()
    with pytest.raises(InputError, match="not a firmware folder for the arduino board"):
        write_firmware(small_loop(), tmp_path, Options(board="arduino"), update=True)


@pytest.mark.parametrize("board", ["arduino", "teensy4"])
def test_an_upload_with_no_port_says_so(tmp_path, board):
    write_firmware(small_loop(), tmp_path, Options(board=board))
    done = subprocess.run(["make", "-n", "upload"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and "make upload PORT=/dev/ttyACM0" in done.stderr
