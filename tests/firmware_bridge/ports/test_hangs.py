"""An endless loop in the user's converter code, on each port; and what QEMU can show of the STM32F4."""

import re
import time

import numpy as np
import pytest

from firmware_bridge.conformance.probe import Probe
from firmware_bridge.wire.link import Link
from firmware_bridge.wire.messages import State, Type
from hil.boards.firmware import Options, write_firmware
from hil.running import runs
from runtime.log.reader import read_log
from tests.support.boards import led_by, make, running, small_firmware, small_loop

pytestmark = pytest.mark.realtime

OLD_BOOTLOADER = "/usr/share/arduino/hardware/arduino/avr/bootloaders/atmega/ATmegaBOOT_168_atmega328.hex"

# As a DAC on a bus does, these keep their value over a reset. The sensor hangs while the first is high.
HANGING = """#include "pdl_port.h"
static volatile int32_t %s;
int32_t pdl_sensor_read(uint8_t channel) { while (dac[0] > 3000) {} return dac[channel]; }
void pdl_actuator_write(uint8_t channel, int32_t counts) { dac[channel] = counts; }
"""


def drive_high(link):
    probe = Probe(link, 0, 10)
    probe.begin_armed()
    probe.sample(0)
    probe.command(1, (3.0, 2.0))
    link.send(Type.TICK, 1)
    return probe


def after_the_reset(probe):
    """The first sample of a new session, once the board has told of its reset."""
    assert probe.link.receive(lambda message: message.type == Type.STATUS and not message.session, 20)
    probe.begin()
    return probe.sample(0)


@pytest.mark.parametrize(
    ("name", "dac"), [("host", "dac[2]"), ("cortex-m", "*const dac = (int32_t *)0x20200000")]
)
def test_a_hang_in_a_converter_ends_with_the_safe_input(tmp_path, name, dac):
    write_firmware(small_loop(), tmp_path, Options("io", name, sensors=[(1, 0)]))
    (tmp_path / "converters.c").write_text(HANGING % dac)
    make(tmp_path)
    with running(tmp_path) as board, Link(board.port) as link:
        sample = after_the_reset(drive_high(link))
    assert (sample.state, sample.values[:2]) == (State.IDLE, (2047, 1024))


@pytest.mark.parametrize(
    ("hang", "environment"),
    [("", {"PDL_BOOTLOADER": OLD_BOOTLOADER}), ("noInterrupts();", {})],
    ids=["on the old bootloader", "with interrupts off"],
)
def test_a_hang_in_an_unos_converter_ends_with_the_safe_input(tmp_path, hang, environment):
    write_firmware(small_loop(), tmp_path, Options("io", "arduino"))
    sketch = tmp_path / "firmware/firmware.ino"
    hanging = f"while (OCR1A > 200) {{ {hang} }} return analogRead"
    sketch.write_text(sketch.read_text().replace("return analogRead", hanging))
    make(tmp_path)
    with running(tmp_path, PDL_TRACE="1", **environment) as board:
        board.wait_for(rb"pin9 127\n", 60)  # any byte would keep the bootloader waiting
        with Link(board.port) as link:
            assert after_the_reset(drive_high(link)).state == State.IDLE
        board.drain()
    changes = {int(duty): int(us) for us, duty in re.findall(rb"(\d+) pin9 (\d+)", board.output)}
    safe_s = (changes[127] - changes[222]) / 1e6
    print(f"safe {safe_s:.3f} s after the hang")
    assert safe_s == pytest.approx(0.512 if hang else 0.256, abs=0.02)


def test_the_stm32f4_starts_its_watchdog_first_and_stops_feeding_it_in_a_hang(tmp_path):
    """QEMU has no such watchdog, but it can list what is written to its registers."""
    write_firmware(small_loop(), tmp_path, Options("io", "stm32f4"))
    converters, log = tmp_path / "converters.c", tmp_path / "unmodelled.log"
    hanging = "while (TIM4->CCR[0] > 3000) IWDG->SR = 0xDEAD;\n    ADC1->SQR3 ="
    converters.write_text(converters.read_text().replace("ADC1->SQR3 =", hanging))
    make(tmp_path, "build/emulated.elf")
    with running(tmp_path, options=["-d", "unimp", "-D", log]) as board, Link(board.port) as link:
        drive_high(link)
        while "0x0000dead" not in log.read_text():
            time.sleep(0.01)
        time.sleep(0.1)
    pattern = r"(\w+): unimplemented device write \(size 4, offset 0x(\w+), value 0x(\w+)\)"
    writes = [(name, int(at, 16), int(value, 16)) for name, at, value in re.findall(pattern, log.read_text())]
    watchdog = [write[1:] for write in writes if write[0] == writes[0][0]]
    feed, hang = (0, 0xAAAA), (12, 0xDEAD)
    assert watchdog[:6] == [(0, 0xCCCC), (0, 0x5555), (4, 0), (8, 2000), feed, feed]
    assert set(watchdog[watchdog.index(hang) :]) == {hang}


def test_the_stm32f4_holds_an_unstable_plant_and_is_held_as_one(tmp_path):
    record = led_by(small_firmware("stm32f4", "controller")[0], small_loop())
    assert record.ticks >= 60 and record.final < 0.01 * record.peak
    with running(small_firmware("stm32f4", "plant")[0]) as board:
        runs.run(small_loop(), port=board.port, clock="lockstep", duration=0.6, log=tmp_path / "run.pdlog")
    assert np.abs(read_log(tmp_path / "run.pdlog").y[-1]).max() < 0.01
