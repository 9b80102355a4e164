"""The observer's estimate over z and t, recovered from a log's y and u."""

import math
from typing import NamedTuple

import numpy as np

from hil.emulator.blueprint import spec_of
from hil.emulator.models.gauge import Gauge, gauge_of
from runtime.compensator import Compensator
from runtime.compensator.forgetting import memory_ticks
from runtime.compensator.realisation import Array
from runtime.errors import InputError
from runtime.log.reader import LogFile
from runtime.log.replay import PART_TICKS, feed

MOST_TIMES, MOST_PLACES, MOST_VALUES = 300, 33, 40_000


class Estimate(NamedTuple):
    """`w` is (t, z, component). `outputs` is (t, output) for `reference.outputs`, if one is not measured."""

    t: Array
    z: Array
    w: Array
    outputs: Array


def estimated_profile(file: LogFile) -> Estimate:
    """The estimate at evenly spaced ticks. It is empty if no compensator models a wave plant.

    An observer forgets, so where the times are far apart it runs only over the ticks just before each.
    """
    nothing = Estimate(np.zeros(0), np.zeros(0), np.zeros((0, 0, 0)), np.zeros((0, 0)))
    try:
        running = file.compensator()
    except InputError:  # the log was cut short before it
        return nothing
    z, w, _ = running.estimate()
    if not w.size or not len(file):
        return nothing
    z, n = np.linspace(z.min(), z.max(), min(len(z), MOST_PLACES)), w.shape[1]
    count = min(MOST_TIMES, MOST_VALUES // (len(z) * n))
    rows = np.unique(np.linspace(0, len(file) - 1, count).astype(int)).tolist()
    swaps = [(file.position(e["tick"]), e["compensator"]) for e in file.events if e["kind"] == "swap"]
    times, profile = np.empty(len(rows)), np.full((len(rows), len(z), n), np.nan)
    gauge = _gauge(running)
    outputs = np.full((len(rows), len(gauge.at) if gauge else 0), np.nan)
    number, fed, memory = 0, 0, memory_ticks(running)
    for k, row in enumerate(rows):
        if (wanted := max((new for at, new in swaps if at <= row), default=0)) != number:
            number, fed, running = wanted, 0, file.compensator(wanted)
            memory = memory_ticks(running)
        if row - fed > 3 * memory:
            running.reset()
            fed = row - math.ceil(3 * memory)
        present, starts = file.read(row, row + 1), range(fed, row, PART_TICKS)
        fed, times[k] = row, present.t[0]
        try:
            for start in starts:
                feed(running, file.read(start, min(start + PART_TICKS, row)).records)
        except InputError:  # an input that is not finite leaves a gap
            running.reset()
            continue
        with np.errstate(all="ignore"):
            places, w, xi = running.estimate()
            if gauge and w.size and (w.shape[1], len(xi)) == (n, gauge.xi.shape[1]):
                outputs[k] = gauge.read(places, w, xi, present.y[0])
        if w.size and w.shape[1] == n:
            profile[k] = np.transpose([np.interp(z, places, component) for component in w.T])
    return Estimate(times, z, profile, outputs)


def _gauge(compensator: Compensator) -> Gauge | None:
    if all(signal in compensator.signals["y"] for signal in compensator.signals["r"]):
        return None
    try:
        gauge = gauge_of(spec_of(compensator))
    except InputError:  # a report needs no plant file
        return None
    return gauge if gauge and len(gauge.at) == compensator.n_r else None
