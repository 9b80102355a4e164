"""The emulator as a host meets it: sessions, clocks, the safe state, its record and its process."""

import functools
import json
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from firmware_bridge.errors import LinkError
from firmware_bridge.wire._wire import Decoder, encode
from firmware_bridge.wire.link import Link, make_terms
from firmware_bridge.wire.messages import Kind, Message, Reason, State, Type
from hil.emulator.serving.process import EmulatorProcess
from hil.emulator.serving.record import EmulatorRecord
from hil.emulator.serving.terminal import claimed_link
from offline_design.plantfile.reading import loads
from runtime.compensator import Compensator
from runtime.compensator.discrete_plant import DiscretePlant
from runtime.errors import InputError

TEXT = """
[plant]
Lambda = [10, -7]
A = [[0, 1], [2, 0]]
Q0 = 0.5
Q1 = 0.5
[loop]
u_safe = 0.25
u_max = 2
[emulator]
x0 = ["1 + z", 0]
"""


@functools.cache
def spec():
    return loads(TEXT)


def counter(latency=1):
    """A compensator that carries the plant x+ = x + u, whose u_safe is 1."""
    plant = DiscretePlant([[1.0]], [[1.0]], [[1.0]])
    keys = {"latency_ticks": latency, "limits": {"u_safe": 1}, "plant_model": plant}
    return Compensator.from_arrays([], [], [], [[0.0]], rate_hz=1000, **keys)


def arm(link, clock="lockstep", latency=1, watchdog_s=10):
    peer = link.handshake(make_terms(1, 1, 1000, latency, clock, watchdog_s))
    link.send(Type.ARM, epoch=peer.epoch)
    assert link.receive(lambda m: m.type == Type.STATUS, 20)
    return peer


def sample(link, tick):
    link.send(Type.TICK, tick)
    return link.receive(lambda m: m.type == Type.SAMPLE and m.tick == tick, 20)


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.parametrize("clock", ["lockstep", "host"])
@pytest.mark.parametrize("latency", [0, 1, 3])
def test_a_command_acts_from_its_tick(clock, latency):
    with EmulatorProcess(counter(latency), thread=True) as emulator, Link(emulator.port) as link:
        assert arm(link, clock, latency).kind == Kind.MATCHED_EMULATOR
        outputs = []
        for tick in range(8):
            outputs.append(sample(link, tick).values[0])
            link.send(Type.COMMAND, tick + latency, [10 * tick])
    assert np.diff(outputs).tolist() == ([1] * latency + [0, 10, 20, 30, 40, 50, 60])[:7]
    assert emulator.finish().y[:, 0].tolist() == outputs


def test_skipped_ticks_pass_under_the_held_input_and_a_repeat_changes_nothing():
    with EmulatorProcess(counter(), thread=True) as emulator, Link(emulator.port) as link:
        arm(link, "host")
        sample(link, 0)
        link.send(Type.COMMAND, 1, [3])
        assert sample(link, 11).values == sample(link, 11).values == (31, 3)
        assert sample(link, 12).values == (34, 3)


def test_each_host_meets_the_plant_at_its_start_and_must_arm_it():
    with EmulatorProcess(spec()) as emulator:
        assert emulator.pid != os.getpid()
        seen = []
        for state in (State.IDLE, State.SAFE):
            with Link(emulator.port) as link:
                peer = arm(link)
                assert (peer.kind, peer.state, peer.u_safe) == (Kind.EMULATOR, state, (0.25,))
                sample(link, 0)
                link.send(Type.COMMAND, 1, [5])
                seen.append(sample(link, 200).values)
        record = emulator.finish()
    assert seen[0] == seen[1]
    assert (record.ticks, record.applied[0, 0], record.applied[-1, 0]) == (201, 0.25, 2)
    assert record.norm[0] == pytest.approx(np.sqrt(7 / 3), rel=2e-6)
    assert record.events["state"].tolist() == [State.ARMED, State.SAFE] * 2
    with pytest.raises(ProcessLookupError):
        os.kill(emulator.pid, 0)


def test_a_long_record_is_thinned_evenly_and_keeps_its_last_tick(tmp_path):
    with (
        EmulatorProcess(counter(), thread=True, record=tmp_path / "r.npz") as emulator,
        Link(emulator.port) as link,
    ):
        link.handshake(make_terms(1, 1, 1000, 1, "lockstep", 1))
        sample(link, 300_001)
    record = EmulatorRecord.load(tmp_path / "r.npz")
    assert (record.ticks, record.stride, record.peak, record.final) == (300_002, 8, 300_001, 300_001)
    assert record.tick.tolist() == record.y[:, 0].tolist() == [*range(0, 300_001, 8), 300_001]
    (tmp_path / "r.npz").write_text("something else")
    with pytest.raises(InputError, match="not an emulator's record"):
        EmulatorRecord.load(tmp_path / "r.npz")


def test_a_host_that_never_reads_does_not_block_it():
    with EmulatorProcess(counter(), thread=True) as emulator, Link(emulator.port) as link:
        link.handshake(make_terms(1, 1, 1000, 1, "lockstep", 1))
        for tick in range(6000):
            link.send(Type.TICK, tick)
        while link.read(0.2):
            pass
        assert sample(link, 6000).values[0] == 6000


@pytest.mark.realtime
def test_the_board_clock_ticks_by_itself_and_a_silent_host_trips_the_watchdog():
    with EmulatorProcess(counter(), thread=True) as emulator, Link(emulator.port) as link:
        arm(link, "board", watchdog_s=0.3)
        link.send(Type.TICK, 0)
        assert link.receive(lambda m: m.type == Type.SAMPLE and m.state == State.SAFE and m.tick > 0, 20)
    record = emulator.finish()
    assert record.safe_event["reason"] == Reason.WATCHDOG
    assert (record.time_ns - record.time_ns[0] >= record.tick * 1_000_000).all()


HOST = """
import os, signal, sys
from tests.hil.emulator.test_emulator import *
emulator = EmulatorProcess(counter(), record=sys.argv[1])
link = Link(emulator.port)
arm(link)
sample(link, 0)
link.send(Type.COMMAND, 1, [3])
sample(link, 5)
os.kill(os.getpid(), signal.SIGKILL)
"""


def test_it_records_the_safe_state_when_its_parent_is_killed(tmp_path, pytestconfig):
    # The output is captured so that this waits for the emulator too, which shares standard error.
    command = [sys.executable, "-c", HOST, tmp_path / "r.npz"]
    host = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, timeout=120)
    assert (host.returncode, host.stderr) == (-signal.SIGKILL, b"")
    record = EmulatorRecord.load(tmp_path / "r.npz")
    assert (record.applied[-1], record.safe_event["applied"]) == ([3], [1])
    assert record.summary()["reason"] == "host_left"


def test_a_killed_emulator_is_an_error_only_to_whoever_wants_its_record():
    with EmulatorProcess(counter()) as emulator:
        os.kill(emulator.pid, signal.SIGKILL)
        with pytest.raises(LinkError, match="left no record"):
            emulator.finish()


@pytest.mark.parametrize("thread", [False, True])
def test_a_refusal_leaves_nothing_open(thread):
    before = os.listdir("/dev/fd")  # noqa: PTH208
    with pytest.raises(InputError, match="carries no plant"):
        EmulatorProcess(counter().copy(plant_model=None), thread=thread)
    assert len(os.listdir("/dev/fd")) <= len(before)  # noqa: PTH208


@pytest.mark.parametrize("is_link", [False, True])
def test_a_file_that_is_not_its_link_is_never_replaced(tmp_path, is_link):
    (tmp_path / "notes").write_text("mine")
    path = tmp_path / ("link" if is_link else "notes")
    if is_link:
        path.symlink_to(tmp_path / "notes")
    with pytest.raises(InputError, match="not an emulator's link"), claimed_link(path) as link:
        link.point_at(str(tmp_path / "terminal"))
    assert path.read_text() == "mine"
    assert len(list(tmp_path.iterdir())) == 1 + is_link


@pytest.fixture
def emulate(tmp_path):
    """Starts `pdeloop emulate`, and returns once it serves."""
    started = []
    (tmp_path / "plant.toml").write_text(TEXT)

    def start(*args):
        command = [sys.executable, "-m", "hil", "emulate", "plant.toml", "--priority=0", *map(str, args)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen(command, cwd=tmp_path, text=True, **pipes))
        assert "serving on" in started[-1].stderr.readline()
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def test_the_command_serves_hosts_in_turn_and_looks_after_its_link(emulate, cli, tmp_path):
    killed = emulate("--link", "rig")
    second = cli("emulate", "plant.toml", "--link", "rig")
    assert (second.returncode, "another emulator" in second.stderr) == (2, True)
    killed.kill()
    killed.wait()

    process = emulate("--link", "rig", "--json", "--record", "last.npz")
    for last in (3, 7):
        with Link(tmp_path / "rig") as link:
            arm(link)
            sample(link, last)
    wait_for((tmp_path / "last.npz").exists)
    process.terminate()
    result = json.loads(process.communicate(timeout=60)[0])
    assert (process.returncode, result["sessions"], result["last"]["ticks"]) == (0, 2, 8)
    assert EmulatorRecord.load(tmp_path / "last.npz").ticks == 8
    assert sorted(path.name for path in tmp_path.iterdir()) == ["last.npz", "plant.toml"]


def test_the_command_serves_on_a_port_until_it_is_lost(emulate):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        process = emulate("--port", f"socket://127.0.0.1:{listener.getsockname()[1]}")
        with listener.accept()[0] as board:
            board.settimeout(20)
            board.sendall(encode(Message(Type.HELLO, 1, terms=make_terms(1, 1, 1000, 1, "host", 1))))
            assert Decoder().feed(board.recv(4096))[0].kind == Kind.EMULATOR
    assert "hung up" in process.communicate(timeout=60)[1]
    assert process.returncode == 1
