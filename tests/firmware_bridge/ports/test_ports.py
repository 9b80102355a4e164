"""Every port and the emulator: the conformance suite, sizes, and the safe state when either side dies."""

import json
import os
import re
import select
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from firmware_bridge.conformance.checks import CHECKS, check
from firmware_bridge.conformance.probe import Probe
from firmware_bridge.wire._wire import Decoder
from firmware_bridge.wire.link import Link
from firmware_bridge.wire.messages import Flags, Message, Reason, State, Type
from hil.boards.firmware import Options, write_firmware
from hil.emulator.serving.process import EmulatorProcess
from hil.host import jitter
from runtime.loop.reasons import plant_side_name
from runtime.realtime.scheduling import Realtime
from tests.support.boards import BOARDS, led_by, make, running, scratch, small_firmware, small_loop

pytestmark = pytest.mark.realtime

SLACK_S = 10
WATCHDOG_S = 0.5


def not_passed(port, drive=2.0, allow_slow=False):
    with Link(port) as link:
        outcomes = list(check(link, drive, SLACK_S, allow_slow))
    assert len(outcomes) == len(CHECKS)
    return {outcome.name: outcome.detail for outcome in outcomes if outcome.result != "passed"}


@pytest.mark.parametrize("role", ["io", "plant"])
@pytest.mark.parametrize("name", BOARDS)
def test_every_port_conforms(name, role):
    with running(small_firmware(name, role)[0]) as board:
        # simavr loses whatever time the PC keeps from it.
        assert not_passed(board.port, allow_slow=name == "arduino") == {}


def test_the_emulator_conforms():
    with EmulatorProcess(small_loop(), thread=True) as emulator:
        assert not_passed(emulator.port) == {}


def test_the_suite_finds_a_board_whose_stale_arm_works(tmp_path):
    write_firmware(small_loop(), tmp_path, Options("io", "host"))
    core = tmp_path / "src/pdl_core.c"
    core.write_text(core.read_text().replace("message->epoch == core->epoch && ", ""))
    make(tmp_path, "SANITIZE=")
    with running(tmp_path) as board:
        assert set(not_passed(board.port)) == {"commands need arming", "stop latches"}


def test_the_command_moves_no_pin_unless_told_to(cli):
    with running(small_firmware("arduino", "io")[0], PDL_TRACE="1") as board:
        for drive, duties, not_run in (([], {127}, 2), (["--drive", 1], {127, 159, 95}, 0)):
            options = ["--slack", SLACK_S, "--allow-slow", "--json", *drive]
            done = cli("firmware", "check", "--port", board.port, *options)
            board.drain()
            assert done.returncode == 0, done.stdout + done.stderr
            assert [one["result"] for one in json.loads(done.stdout)["checks"]].count("not run") == not_run
            after_reset = re.findall(rb"pin9 (\d+)", board.output)[1:]
            assert set(map(int, after_reset)) == duties


@pytest.mark.parametrize("name", BOARDS)
def test_counts_become_plant_units_both_ways(name):
    with running(small_firmware(name, "io")[0]) as board, Link(board.port) as link:
        bench = Probe(link, 0, SLACK_S)
        bench.begin_armed()
        bench.sample(0)
        bench.command(1, (2.001, 7.0))
        bench.sample(1)
        sample = bench.sample(2)
    # The sensors read the actuators back, and the ranges -4..4 and -1..3 both appear as -1..1.
    assert sample.values == pytest.approx((0.5, 1.0, 2.0, 3.0), abs=0.02)
    counts = (sample.values[2] + 4) / 8 * (254 if name == "arduino" else 4094)
    assert counts == pytest.approx(round(counts), abs=1e-3)
    assert sample.flags & Flags.CLAMPED


def test_an_uno_tells_the_delay_of_its_pwm():
    with running(small_firmware("arduino", "io")[0]) as board, Link(board.port) as link:
        probe = Probe(link, 0, SLACK_S)
        probe.begin()
        assert probe.ask(Message(Type.QUERY, link.session), Type.TRAITS).values[0] == 2040


def test_a_16_bit_actuator_has_all_its_counts_and_a_short_watchdog_can_be_timed(tmp_path):
    options = Options(
        "io", "host", sensors=[(1, 0)], actuators=[(20 / 65535, -10)], actuator_max_counts=65535
    )
    write_firmware(small_loop(50, u_min=[-11, -11], u_max=[11, 11], watchdog_s=0.06), tmp_path, options)
    make(tmp_path, "SANITIZE=")
    with running(tmp_path) as board, Link(board.port) as link:
        peer = link.probe()
        assert (peer.u_min, peer.u_max) == (pytest.approx((-10, -10)), pytest.approx((10, 10)))
        assert jitter.time_port(link, 50, 0.4, Realtime(0, spin_us=0)).complete


def test_rounding_to_a_count_never_crosses_a_limit(tmp_path):
    write_firmware(small_loop(), tmp_path, Options("io", "host", actuators=[(0.7, -7), (-0.8, 8)]))
    make(tmp_path, "SANITIZE=")
    with running(tmp_path) as board, Link(board.port) as link:
        bench = Probe(link, 0, SLACK_S)
        bench.begin_armed()
        bench.sample(0)
        for tick, (u, applied) in enumerate([((9, 9), (3.5, 2.4)), ((-9, -9), (-3.5, -0.8))], 1):
            bench.command(tick, u)
            assert bench.sample(tick).values[2:] == pytest.approx(applied, abs=1e-5)


@pytest.mark.parametrize("role", ["io", "plant", "controller"])
@pytest.mark.parametrize(
    ("name", "tool", "stack"),
    [("arduino", "avr", 384), ("cortex-m", "arm-none-eabi", 2048), ("stm32f4", "arm-none-eabi", 2048)],
)
def test_the_footprint_covers_the_real_build(name, tool, stack, role):
    folder, footprint = small_firmware(name, role)
    sizes = subprocess.check_output([f"{tool}-size", folder / "build/firmware.elf"], text=True)
    text, data, bss = map(int, sizes.splitlines()[1].split()[:3])
    assert text + data <= footprint.flash_bytes
    assert data + bss + stack <= footprint.ram_bytes


def test_two_channels_fit_an_uno_in_memory_and_in_time():
    folder, footprint = small_firmware("arduino", "io")
    assert footprint.flash_bytes < 32256
    assert footprint.ram_bytes < 2048
    with running(folder, PDL_TRACE="1") as board, Link(board.port) as link:
        bench = Probe(link, 0, SLACK_S)
        bench.begin_armed()
        for tick in range(10):
            bench.sample(tick)
            bench.command(tick + 1, (0.1 * tick, 0.2))
        board.drain(1)
    assert 50 < int(re.findall(rb"stack (\d+)", board.output)[-1]) < 384
    # Simulated microseconds, from each TICK's last byte to the end of its SAMPLE.
    trips = re.findall(
        rb"(\d+) received 0\n(?:\d+ [ps][it].*\n)*\d+ sent 0\n(?:\d+ [ps][it].*\n)*(\d+) sent", board.output
    )
    assert 1000 < max(int(end) - int(start) for start, end in trips[-9:]) < footprint.step_us


@pytest.mark.parametrize(
    ("name", "clock"), [("host", "lockstep"), ("host", "host"), ("host", "board"), ("arduino", "lockstep")]
)
def test_a_controller_on_a_board_leads_the_emulator_on_every_clock(name, clock):
    folder, _ = small_firmware(name, "controller", *([] if clock == "lockstep" else [clock]))
    record = led_by(folder, small_loop())
    armed = record.state == State.ARMED
    y, applied = record.y[armed], record.applied[armed]
    on_time = np.isclose(applied[1:], -y[:-1], rtol=1e-6, atol=1e-30).all(axis=1)
    assert record.ticks >= 60
    assert on_time.all() if clock == "lockstep" else on_time.any()


def test_a_controller_on_a_board_does_not_ramp_ahead_of_lost_commands(tmp_path):
    ramp = small_loop(u_rate_max=[1, 1])
    write_firmware(ramp, tmp_path, Options("controller", "host", clock="lockstep", duration=0.4))
    make(tmp_path)
    loss = "scenario.faults = [{kind = 'loss', direction = 'to_plant', start = 0.05, end = 0.25}]"
    assert np.diff(led_by(tmp_path, ramp, loss).applied[:, 0]).min() == pytest.approx(-0.02, rel=1e-4)


def test_a_controller_on_a_board_keeps_its_limits_and_arms_no_rig(tmp_path):
    limited = small_loop(u_min=[-0.1, -1], u_rate_max=[4, 4], y_max=[1.5, 9])
    write_firmware(limited, tmp_path, Options("controller", "host"))
    make(tmp_path)
    record = led_by(tmp_path, small_loop())
    assert record.applied[:5, 0] == pytest.approx([0, -0.04, -0.08, -0.1, -0.1])
    assert record.y[-2, 0] <= 1.5 < record.y[-1, 0]
    assert plant_side_name(int(record.events[-1]["reason"])) == "y_out_of_range"
    record = led_by(tmp_path, small_loop(u_safe=[0, 0.7]))
    assert record.summary()["reason"] == "board_fault" and not (record.state == State.ARMED).any()

    with running(small_firmware("host", "io")[0]) as rig:
        write_firmware(small_loop(), tmp_path, Options("controller", "host", clock="host"), update=True)
        make(tmp_path)
        with running(tmp_path, rig.port):
            time.sleep(0.5)
        with Link(rig.port) as link:
            assert link.probe().state == State.IDLE


@contextmanager
def armed_host(name, role="io"):
    """`pdeloop run` against a board with a short watchdog, on the board's clock."""
    compensator = replace(small_loop(20, 2, watchdog_s=WATCHDOG_S), verdict={"verdict": "stable"})
    folder = scratch() / f"{name}-{role}-watchdog"
    log = folder / f"{time.monotonic_ns()}.pdlog"
    if not folder.exists():
        write_firmware(compensator, folder, Options(role, name))
        compensator.save(folder / "gain.npz")
        make(folder)
    with running(folder, PDL_TRACE="1") as board:
        options = ["--port", board.port, "--clock", "board", "--duration", "60", "--log", log, "--json"]
        options += ["--no-measure"] * (name == "arduino")
        command = [sys.executable, "-m", "hil", "run", folder / "gain.npz", "--priority", "0", *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as host:
            try:
                sizes = set()
                while len(sizes) < 3:  # the log grows only once the loop ticks
                    assert host.poll() is None, host.stdout.read()
                    sizes |= {log.stat().st_size} if log.exists() else set()
                    board.drain(0.02)
                yield board, host
            finally:
                host.kill()


def test_an_uno_goes_safe_within_its_watchdog_when_the_host_is_killed():
    with armed_host("arduino") as (board, host):
        board.wait_for(rb"pin10 (?!0\n|64\n)\d+\n(?:.*\n)*.*received")
        host.kill()
        host.wait()
        board.drain()
        board.wait_for(rb"pin10 (?!0\n|64\n)\d+\n(?:.*\n)*.*pin10 64\n")
    last_heard_us = int(re.findall(rb"(\d+) received", board.output)[-1])
    safe_us, duty = map(int, re.findall(rb"(\d+) pin10 (\d+)", board.output)[-1])
    assert duty == 64  # u_safe = 0 on the range -1..3
    print(f"safe {safe_us - last_heard_us} us after the last command reached the UART")
    assert 0.9 * WATCHDOG_S < (safe_us - last_heard_us) / 1e6 <= WATCHDOG_S


def test_a_cortex_m_goes_safe_within_its_watchdog_when_the_host_is_killed():
    with armed_host("cortex-m") as (board, host):
        listener = os.dup(board.held)
        host.kill()
        host.wait()
        decoder, samples = Decoder(), []
        while not samples or samples[-1].state == State.ARMED:
            assert select.select([listener], [], [], SLACK_S)[0]
            samples += [m for m in decoder.feed(os.read(listener, 4096)) if m.type == Type.SAMPLE]
        os.close(listener)
    safe = next(sample for sample in samples if sample.state == State.SAFE)
    assert abs(samples[0].values[3]) > 0.1
    assert (safe.reason, safe.values[2:]) == (Reason.WATCHDOG, pytest.approx((0, 0), abs=1e-3))
    print(f"safe {safe.tick - samples[0].tick} ticks after the first sample that nobody answered")
    assert safe.tick - samples[0].tick <= WATCHDOG_S * 20


@pytest.mark.parametrize("name", ["cortex-m", "arduino"])
def test_a_reset_in_mid_run_stops_the_host_with_that_reason(name):
    with armed_host(name) as (board, host):
        board.reset()
        assert json.loads(host.communicate(timeout=30)[0])["stop_reason"] == "board_reset"
        assert host.returncode == 1
