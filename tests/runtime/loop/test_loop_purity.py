"""The running loop needs nothing of Python: no allocation, no lock, no GIL, and no growing memory."""

import ctypes
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from benchmarks.memory import resident_over_a_run
from hil.running import runs
from runtime.compensator import Compensator
from runtime.log.reader import read_log
from runtime.realtime.scheduling import Realtime
from tests.support.scripted_rig import ScriptedRig, run_on, until
from tests.support.small_loop import small_compensator

ROOT = Path(__file__).parents[3]

COUNTED = """
import ctypes, json, math, sys, threading
from hil.running import runs
from runtime.log.excitation import Excitation
from runtime.realtime.scheduling import Realtime
from tests.support.scripted_rig import until
from tests.support.small_loop import small_compensator

library, log, clock = sys.argv[1:]
watched, *counters = (
    ctypes.c_ulong.in_dll(ctypes.CDLL(library), name) for name in ("watched_thread", "allocations", "locks")
)
compensator = small_compensator(limits={"watchdog_s": 20, "u_max": 0.1})
faults = [{"kind": "loss", "probability": 0.05}]
with runs.start(compensator, clock=clock, duration=math.inf, log=log, stay=True, scenario=faults, thread=True,
                realtime=Realtime(0, spin_us=20), excitation=Excitation("prbs", 0.01)) as running:
    loop = running.loop
    until(lambda: loop.status()["ticks"] > 0)
    watched.value = next(thread.ident for thread in threading.enumerate() if thread.name == "pdeloop loop")
    for order in (loop.disarm, loop.arm, lambda: loop.swap(compensator), loop.recent):
        order()
        goal = loop.status()["ticks"] + 100
        until(lambda: loop.status()["ticks"] > goal)
    during = [counter.value for counter in counters]
print(json.dumps([during, [counter.value for counter in counters], running.finish().summary["lost"]]))
"""


@pytest.fixture(scope="module")
def counter(tmp_path_factory):
    library = tmp_path_factory.mktemp("counter") / "count.so"
    source = ROOT / "tests/support/count_allocations.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-Wall", "-Werror", "-o", library, source, "-ldl"], check=True)
    return library


@pytest.mark.parametrize(
    "clock", ["lockstep", *(pytest.param(clock, marks=pytest.mark.realtime) for clock in ("host", "board"))]
)
def test_the_running_loop_allocates_nothing_and_takes_no_lock(counter, tmp_path, clock):
    environment = {**os.environ, "LD_PRELOAD": str(counter), "PYTHONMALLOC": "malloc"}
    command = [sys.executable, "-c", COUNTED, counter, tmp_path / "log", clock]
    output = subprocess.run(
        command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, check=True, timeout=120
    )
    during, after_its_return, lost = json.loads(output.stdout)
    assert during == [0, 0] and lost > 0
    assert min(after_its_return) > 0  # so the counter does see that thread


@pytest.mark.parametrize("clock", ["lockstep", pytest.param("host", marks=pytest.mark.realtime)])
def test_the_loop_ticks_on_while_another_thread_holds_the_gil(clock):
    compensator = small_compensator(limits={"watchdog_s": 20})
    with runs.start(compensator, clock=clock, duration=np.inf, thread=True) as running:
        loop = running.loop
        until(lambda: loop.status()["ticks"] > 0)
        interval = sys.getswitchinterval()
        sys.setswitchinterval(100)  # so that the GIL is not even given up around the call
        try:
            before = loop.status()
            ctypes.PyDLL(None).usleep(400_000)
            after = loop.status()
        finally:
            sys.setswitchinterval(interval)
    assert after["ticks"] - after["missed"] > before["ticks"] - before["missed"] + 50


@pytest.mark.realtime
def test_a_spinning_loop_stays_inside_the_kernels_real_time_budget():
    """Linux throttles at 95 %. A busy machine can only lower the share."""
    compensator = small_compensator(rate_hz=10_000, limits={"watchdog_s": 20})
    with runs.start(
        compensator, duration=np.inf, stay=True, thread=True, realtime=Realtime(spin_us=1000)
    ) as running:
        until(lambda: running.loop.status()["t"] > 0.2)
        (thread,) = (thread for thread in threading.enumerate() if thread.name == "pdeloop loop")
        clock = time.pthread_getcpuclockid(thread.ident)
        began, used = time.monotonic(), time.clock_gettime(clock)
        time.sleep(0.4)
        assert 0 < time.clock_gettime(clock) - used < 0.92 * (time.monotonic() - began)


def test_memory_stays_flat(tmp_path):
    sizes = resident_over_a_run(small_compensator(rate_hz=100), 60_000, tmp_path)
    tick, early = next(entry for entry in sizes if entry[0] >= 15_000)
    # A leak of one record a tick would be 2 MB or more.
    assert sizes[-1][0] - tick > 20_000 and sizes[-1][1] - early < 1_000_000


def test_subnormals_are_flushed_in_the_step_and_nowhere_else(tmp_path):
    fading = Compensator.from_arrays([[0.01]], [[1.0]], [[1.0]], [[0.0]], rate_hz=1000)
    rig = ScriptedRig(y_at=dict.fromkeys(range(1, 200), 0.0))
    run_on(rig, fading, duration=0.2, log=tmp_path / "log", limits={"u_min": 1e-310, "u_safe": 1e-310})
    log = read_log(tmp_path / "log")
    assert np.finfo(float).tiny <= log.demand[log.demand > 0].min() < 1e-300
    assert log.demand[-1, 0] == 0 and log.u[-1, 0] == 1e-310
