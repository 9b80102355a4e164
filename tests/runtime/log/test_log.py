"""The log: what it survives, how it rotates, and what the reader refuses."""

import json
import os
import struct
import subprocess
import sys
import threading
import time
import tracemalloc
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from runtime.errors import InputError
from runtime.log import layout
from runtime.log import writer as log_writer
from runtime.log.reader import LogFile, read_log
from runtime.log.replay import replay
from runtime.log.writer import LogWriter, series
from tests.support.scripted_rig import ScriptedRig, lag_controller, rigged, run_on, until

HEADER = {"n_y": 1, "n_u": 1, "n_r": 0, "rate_hz": 1000}


def numbered(start, stop):
    records = np.zeros(stop - start, layout.record_dtype(1, 1, 0))
    records["tick"] = records["y"][:, 0] = np.arange(start, stop)
    return records


def written(path, chunks, size):
    writer = LogWriter(path, HEADER, b"")
    writer.open()
    opening = path.stat().st_size
    for start in range(0, chunks * size, size):
        writer.ticks(start, numbered(start, start + size))
    writer.summary({"ok": True})
    writer.close()
    return opening


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "sample.pdlog"
    return path, written(path, 5, 7)


def test_a_log_cut_at_any_byte_gives_each_tick_that_is_whole(sample, tmp_path):
    (path, opening), cut, lengths = sample, tmp_path / "cut", []
    data = path.read_bytes()
    for size in range(opening, len(data), 11):
        cut.write_bytes(data[:size])
        log = read_log(cut)
        assert log.records.tobytes() == numbered(0, len(log)).tobytes() and log.summary is None
        lengths.append(len(log))
    assert sorted(lengths) == lengths and set(lengths) == set(range(36))


@settings(derandomize=True, deadline=None, database=None)
@given(st.none() | st.integers(-40, 40), st.none() | st.integers(-40, 40))
def test_any_part_is_that_slice_of_the_whole(sample, start, stop):
    assert read_log(sample[0], start, stop).records.tobytes() == numbered(0, 35)[start:stop].tobytes()


def test_a_long_log_is_read_in_little_memory(tmp_path):
    written(path := tmp_path / "long", 200, 2000)
    tracemalloc.start()
    total = sum(int(part.tick.sum()) for part in LogFile(path).parts(5000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == sum(range(400_000)) and peak < path.stat().st_size / 10


def test_any_damaged_byte_is_refused_or_costs_only_ticks(sample, tmp_path):
    data, refused = sample[0].read_bytes(), 0
    for position in range(0, len(data), 5):
        damaged = bytearray(data)
        damaged[position] ^= 0x41
        (tmp_path / "damaged").write_bytes(damaged)
        try:
            log = read_log(tmp_path / "damaged")
        except InputError:
            refused += 1
        else:
            assert np.isin(log.records, numbered(0, 35)).all(), position
    assert refused > len(data) / 5 * 0.9


def test_version_1_as_documented_opens(tmp_path):
    def chunk(kind, payload):
        framing = kind + struct.pack("<II", len(payload), zlib.crc32(payload))
        return framing + struct.pack("<I", zlib.crc32(framing)) + payload

    record = struct.pack("<QqfffHBx6d", 250, 99, 1, 2, 3, 2 | 16, 1, 10, 11, 20, 30, 40, 50)
    (tmp_path / "log").write_bytes(
        bytes.fromhex("89 50 44 4C 4F 47 0D 0A 01 00 00 00")
        + chunk(b"HEAD", b'{"n_y": 2, "n_u": 1, "n_r": 1, "rate_hz": 500}')
        + chunk(b"TICK", struct.pack("<Q", 250) + record)
    )
    log = read_log(tmp_path / "log")
    signals = np.hstack([log.y, log.demand, log.u, log.applied, log.reference])
    assert signals.tolist() == [[10, 11, 20, 30, 40, 50]] and log.t.tolist() == [0.5]
    assert (log.wakeup_us[0], log.compute_us[0], log.round_trip_us[0], log.time_ns[0]) == (1, 2, 3, 99)
    assert log.armed[0] and log.missed[0] and log.held[0] and not log.lost[0]


def test_zeros_after_a_power_cut_and_unknown_chunks_are_passed_over(sample, tmp_path):
    (tmp_path / "log").write_bytes(sample[0].read_bytes() + layout.chunk(b"NEWS", b"x") + bytes(500))
    assert len(read_log(tmp_path / "log")) == 35


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "cannot be read"),
        (b"", "is not a pdeloop log"),
        (b"t,y\n0,1\n1,2\n3,4\n", "is not a pdeloop log"),
        (layout.PREAMBLE.pack(layout.MAGIC, 2), "upgrade pdeloop"),
        (layout.PREAMBLE.pack(layout.MAGIC, 1) + layout.chunk(b"HEAD", b"[]"), "is damaged"),
    ],
)
def test_what_is_no_log_is_refused_by_name(tmp_path, content, words):
    if content is not None:
        (tmp_path / "given").write_bytes(content)
    with pytest.raises(InputError, match=f"given: .*{words}"):
        read_log(tmp_path / "given")


def test_a_log_replaces_only_an_older_log(tmp_path):
    (plant := tmp_path / "plant.toml").write_text("name = 'mine'")
    for place, words in (
        (plant, "is not a log"),
        (tmp_path, "is a folder"),
        (plant / "x", "cannot be written"),
    ):
        with pytest.raises(InputError, match=words):
            run_on(log=place)
    assert plant.read_text() == "name = 'mine'"
    for duration in (0.02, 0.01):
        run_on(duration=duration, log=tmp_path / "new" / "run.pdlog")
    assert len(read_log(tmp_path / "new" / "run.pdlog")) == 10


def test_two_runs_cannot_share_a_log(tmp_path):
    with rigged(log=tmp_path / "log") as loop, loop, pytest.raises(InputError, match="another run"):
        run_on(log=tmp_path / "log")


def test_a_log_stands_alone(tmp_path):
    compensator = lag_controller(name="lag", limits={"u_max": 4})
    run_on(None, compensator, duration=0.01, log=tmp_path / "log")
    log = read_log(tmp_path / "log")
    assert np.array_equal(log.compensator.run(log.y), log.u) and log.compensator.name == "lag"
    assert log.header["settings"]["limits"]["u_max"] == [4] and log.header["machine"]["cpus"]
    json.dumps(log.header, allow_nan=False)


def test_lost_samples_and_commands_replay_to_the_bit(tmp_path):
    rig = ScriptedRig(lose_samples={5, 6, 7, 40}, lose_commands={20, 21, 60})
    run_on(rig, duration=0.1, log=tmp_path / "log", limits={"u_min": -1.2, "u_rate_max": 300})
    log = read_log(tmp_path / "log")
    assert (log.tick[log.lost].tolist(), log.tick[log.held].tolist()) == ([5, 6, 7, 40], [20, 21, 60])
    assert np.array_equal(np.float32(log.applied[:99, 0]), rig.applied) and log.limited.any()
    assert np.array_equal(np.vstack([part.u for part in replay(tmp_path / "log", ticks=7)]), log.u)
    (other,) = replay(tmp_path / "log", lag_controller(1.01))
    assert not np.array_equal(other.u, log.u)
    with pytest.raises(InputError, match="rate_hz = 500"):
        next(replay(tmp_path / "log", lag_controller(rate_hz=500)))


def test_rotated_files_stand_alone_and_keep_within_the_quota(tmp_path):
    path, quota = tmp_path / "rig.pdlog", 200_000
    with rigged(log=path, log_quota=quota) as loop, loop:
        until(lambda: loop.status()["ticks"] > 10)
        loop.swap(lag_controller(1.1, name="second"))
        goal = loop.status()["ticks"] + 5000
        until(lambda: loop.status()["ticks"] > goal)
    files = series(path)
    logs = [read_log(file) for file in files]
    assert quota / 2 < sum(file.stat().st_size for file in files) <= quota
    assert files[0].name != "rig-000001.pdlog" and {log.compensator.name for log in logs} == {"second"}
    ticks = np.concatenate([log.tick for log in logs])
    assert np.array_equal(ticks, np.arange(ticks[0], logs[-1].summary["ticks"]))
    assert not any(part.whole for part in replay(files))
    run_on(duration=0.01, log=path, log_quota=quota)
    assert series(path)[-2] == files[-1]


def rotate(path, ticks):
    writer = LogWriter(path, HEADER, b"", 100_000)
    writer.open()
    writer.ticks(0, numbered(0, ticks))
    return writer


def test_the_quota_deletes_only_what_rotation_named(tmp_path):
    path = tmp_path / "rig.pdlog"
    rotate(path, 10).close()
    series(path)[0].rename(tmp_path / "rig-20261130.pdlog")
    written(tmp_path / "rig-20261201.pdlog", 1, 5000)
    (tmp_path / "rig-000002.pdlog").write_text("t,y\n" * 50_000)
    (tmp_path / "rig-000003.pdlog").mkdir()
    others = {file: file.read_bytes() for file in tmp_path.iterdir() if file.is_file()}
    (tmp_path / "rig-000004.pdlog").touch()
    rotate(path, 2500).close()
    assert [file.name for file in series(path)] == ["rig-000005.pdlog", "rig-000006.pdlog"]
    assert all(file.read_bytes() == data for file, data in others.items())
    assert len(list(tmp_path.iterdir())) == 6


def test_a_second_run_cannot_take_a_log_or_a_series(tmp_path):
    first = rotate(tmp_path / "rig.pdlog", 2500)
    with pytest.raises(InputError, match=r"rig\.pdlog: another run is writing it"):
        rotate(tmp_path / "rig.pdlog", 2500)
    first.close()
    assert read_log(first.path).tick[-1] == 2499
    one, other = (LogWriter(tmp_path / "log", HEADER, b"") for _ in range(2))
    one.open()
    with pytest.raises(OSError, match="another run is writing it"):
        other.open()
    one.close()
    assert LogFile(tmp_path / "log").header == HEADER


def test_a_rotated_series_replays_to_the_bit(tmp_path):
    run_on(duration=2, log=tmp_path / "rig.pdlog", log_quota=400_000)
    parts = list(replay(series(tmp_path / "rig.pdlog")))
    assert len(parts) > 2 and all(part.whole and np.array_equal(part.u, part.log.u) for part in parts)
    first, second, *_ = series(tmp_path / "rig.pdlog")
    run_on(duration=0.01, log=tmp_path / "rig.pdlog", log_quota=400_000)
    for files, cause in (
        ([second, first], "000001.pdlog: does not follow"),
        ([first, first], "does not follow"),
        (series(tmp_path / "rig.pdlog"), "is of another run than"),
        ([], "no log is given"),
    ):
        with pytest.raises(InputError, match=cause):
            next(replay(files))


@pytest.fixture
def stuck_disk(monkeypatch):
    """Writes of ticks block until the event is set, and the ring is as small as it gets."""
    free, write = threading.Event(), LogWriter.ticks
    monkeypatch.setattr("runtime.loop.handle.HISTORY_S", 0)
    monkeypatch.setattr("runtime.loop.handle.HISTORY_TICKS", 4000)
    monkeypatch.setattr(log_writer.LogWriter, "ticks", lambda *given: free.wait(60) and write(*given))
    yield free
    free.set()


def test_in_lockstep_a_slow_disk_holds_the_loop_and_drops_nothing(tmp_path, stuck_disk):
    with rigged(duration=5, log=tmp_path / "log") as loop, loop:
        until(lambda: loop.status()["ticks"] > 4000)
        assert not loop.wait(0.2)
        stuck_disk.set()
        assert loop.wait(60)
    assert np.array_equal(read_log(tmp_path / "log").tick, np.arange(5000))


@pytest.mark.realtime
def test_on_a_real_clock_a_slow_disk_costs_records_but_no_tick(tmp_path, stuck_disk):
    options = {"clock": "host", "limits": {"watchdog_s": 20}, "check_speed": False}
    with rigged(lag_controller(rate_hz=10_000), log=tmp_path / "log", **options) as loop, loop:
        until(lambda: loop.status()["ticks"] > 9000)
        stuck_disk.set()
    summary, log = loop.close(), read_log(tmp_path / "log")
    assert summary["log"]["dropped"] == summary["ticks"] - len(log) > 0
    assert (np.diff(log.tick.astype(int)) > 0).all() and log.tick[-1] == summary["ticks"] - 1


HOST = """
import json, resource, sys
from firmware_bridge.wire.link import Link
from runtime.loop.handle import Loop
from runtime.loop.settings import Settings
from tests.support.scripted_rig import Realtime, lag_controller
port, path, clock, duration, disk = sys.argv[1:]
resource.setrlimit(resource.RLIMIT_FSIZE, (int(disk), int(disk)))
settings = Settings(clock=clock, log=path, duration=float(duration), limits={"watchdog_s": 20},
                    realtime=Realtime(0, spin_us=0), check_speed=False)
with Loop(lag_controller(), Link(port), settings) as loop:
    loop.wait()
print(json.dumps(loop.close()))
"""


@pytest.fixture
def host(tmp_path):
    rig, started = ScriptedRig(), []

    def start(clock, duration, disk=10**9):
        command = [
            sys.executable,
            "-B",
            "-c",
            HOST,
            rig.port,
            tmp_path / "log",
            clock,
            str(duration),
            str(disk),
        ]
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        started.append(subprocess.Popen(command, env=environment, stdout=subprocess.PIPE))
        return started[0], rig

    yield start
    started[0].kill()
    started[0].communicate()
    rig.close()


@pytest.mark.realtime
def test_after_kill_9_the_log_is_whole_up_to_its_last_half_second(host, tmp_path):
    process, rig = host("host", "inf")
    until(lambda: rig.tick > 900)
    process.kill()
    process.wait()
    time.sleep(0.05)
    log = read_log(tmp_path / "log")
    assert log.summary is None and len(log) >= rig.tick - 500
    assert np.array_equal(log.tick, np.arange(len(log)))
    assert all(np.array_equal(part.u, part.log.u) for part in replay(tmp_path / "log"))


@pytest.mark.parametrize(
    ("clock", "duration", "reason"),
    [("lockstep", "inf", "log_failed"), pytest.param("host", 0.6, "done", marks=pytest.mark.realtime)],
)
def test_a_full_disk_leaves_a_log_that_opens_and_is_reported(host, tmp_path, clock, duration, reason):
    summary = json.loads(host(clock, duration, disk=20_000)[0].communicate(timeout=60)[0])
    log = read_log(tmp_path / "log")
    assert (summary["stop_reason"], summary["ok"]) == (reason, False)
    assert summary["log"]["error"] and summary["log"]["dropped"] > 0
    assert len(log) > 150 and np.array_equal(log.tick, np.arange(len(log)))
