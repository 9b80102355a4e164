import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from runtime.errors import InputError
from runtime.realtime import _timing, scheduling
from runtime.realtime.scheduling import Realtime, describe, realtime


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.integers(0, 10**12), min_size=1, max_size=200), st.sampled_from([0.5, 0.9, 0.99, 1.0]))
def test_a_quantile_is_never_low_and_at_most_a_bucket_high(durations, fraction):
    histogram = _timing.Histogram()
    for ns in durations:
        histogram.add(ns)
    exact_us = np.quantile(durations, fraction, method="inverted_cdf") / 1e3
    assert exact_us <= histogram.quantile_us(fraction) <= exact_us * (1 + 1 / 64)
    assert histogram.summary()["max"] == max(durations) / 1e3
    assert sum(count for _, _, count in histogram.buckets()) == histogram.count == len(durations)


def thread_settings():
    policy = os.sched_getscheduler(0) & ~os.SCHED_RESET_ON_FORK
    return policy, os.sched_getaffinity(0), _timing.timer_slack_ns()


def test_what_is_reported_is_true_and_is_given_back():
    before = thread_settings()
    cpu = min(before[1])
    with realtime(Realtime(priority=10, cpu=cpu)) as grants:
        policy, cpus, slack_ns = thread_settings()
    assert (policy == os.SCHED_FIFO) == grants["fifo"]["granted"]
    assert cpus == {cpu}
    assert slack_ns <= 1
    assert thread_settings() == before


UNPRIVILEGED = """
import json, os, resource
from runtime.realtime import _timing, scheduling
from runtime.realtime.scheduling import Realtime, realtime
resource.setrlimit(resource.RLIMIT_RTPRIO, (0, 0))
resource.setrlimit(resource.RLIMIT_MEMLOCK, (65536, 65536))
if os.geteuid() == 0:
    os.setuid(65534)
with realtime(Realtime()) as grants:
    later = bytearray(64 << 20)
    print(json.dumps([grants, _timing.timer_slack_ns()]))
"""


def test_an_ordinary_user_gets_the_slack_and_is_told_the_rest():
    grants, slack_ns = json.loads(subprocess.check_output([sys.executable, "-c", UNPRIVILEGED]))
    assert slack_ns == 1
    assert "no fifo (Operation not permitted)" in describe(grants)
    assert "no locked memory (the memlock limit is too low)" in describe(grants)


@pytest.mark.parametrize("wrong", [{"priority": 100}, {"cpu": -1}, {"cpu": 10**6}, {"spin_us": float("nan")}])
def test_bad_settings_are_refused_by_name(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Realtime(**wrong)


def test_work_in_short_bursts_pauses_after_each_burst_and_not_afterwards(monkeypatch):
    now, pauses = [0.0], []

    def work():
        now[0] += 0.4 * scheduling.BURST_S

    clock = SimpleNamespace(perf_counter=lambda: now[0], sleep=pauses.append)
    monkeypatch.setattr(scheduling, "time", clock)
    with scheduling.in_short_bursts():
        for _ in range(30):
            work()
    for _ in range(30):
        work()
    assert pauses == [scheduling.PAUSE_S] * 10
