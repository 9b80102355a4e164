"""Swaps through the control socket, late enough that the loop no longer has the ticks from its start."""

import numpy as np
import pytest

import offline_design
from hil.scenarios import Disturbance
from hil.simulation.closed_loop import simulate
from hil.targets import Target
from offline_design.linear.controllers import linear_controller, pid
from runtime.compensator.kernels._stepper import Schedule
from runtime.control.client import Control
from runtime.errors import InputError
from runtime.log.replay import feed
from tests.support.live_loop import follower, pass_ticks, served

PAST_THE_RING = 67_000
PUSH = [Disturbance(value=[0.3])]


def swaps_of(log):
    """The ticks over which each newcomer ran."""
    swaps = [event for event in log.events if event["kind"] == "swap"]
    assert all(swap["warmed_from"] > 0 for swap in swaps)
    assert np.array_equal(log.tick, np.arange(len(log))) and not log.missed.any()
    ticks = [swap["tick"] for swap in swaps]
    return [slice(*pair) for pair in zip(ticks, [*ticks[1:], len(log)], strict=True)]


def test_after_a_swap_u_is_what_the_newcomer_would_have_given_all_along(tmp_path):
    spec = Target("drill_torsion").spec
    gains = offline_design.design(spec)
    times = np.arange(0, 20_000, 2.0)
    moving = Schedule(times, 2 * (1 - np.cos(times[:, None] / 3)))

    def made(integral, **loop):
        changed = spec.with_(reference={"outputs": ["bit_speed"], "integral": integral}, loop=loop)
        return offline_design.discretise(changed, gains).copy(schedule=moving)

    lines, states = {"realisation": "delay_line"}, {"states": 65}
    newcomers = [made(True, **lines), made(True, **states), made(False, **lines), made(False, **states)]
    with served(newcomers[1], scenario=PUSH, log=tmp_path / "log") as running:
        pass_ticks(running.loop, PAST_THE_RING)
        for newcomer in newcomers:
            Control().swap(newcomer)
            pass_ticks(running.loop, 1000)
    log = running.finish().log
    for newcomer, ticks in zip(newcomers, swaps_of(log), strict=True):
        peak = np.abs(log.u[ticks]).max()
        on_these_signals = feed(newcomer.copy(), log.records)
        cold = feed(newcomer.copy(), log.records[ticks])
        print(newcomer, "same y and u:", np.abs(log.u - on_these_signals)[ticks].max() / peak)
        assert np.abs(log.u - on_these_signals)[ticks].max() < 1e-13 * peak
        assert np.abs(log.u[ticks] - cold).max() > 0.01 * peak
    # These two realise one design, so each can also be held to a closed loop that it ran from the start.
    for newcomer, ticks in zip(newcomers[:2], swaps_of(log), strict=False):
        own = simulate(spec, newcomer, ticks.stop / log.rate_hz, scenario=PUSH, snapshots=0).u[ticks]
        error = np.abs(log.applied[ticks] - own).max() / np.abs(own).max()
        print(newcomer, "own closed loop:", error)
        assert error < 0.01


def test_a_pid_takes_over_a_load_and_a_misfit_leaves_the_old_one_running(tmp_path):
    metres = {"signals": {"y": [{"name": "x", "unit": "m"}]}}
    first = pid(1000, kp=2, ki=20, plant=follower().plant_model, name="first", **metres)
    bare_integrator = linear_controller(([[0]], [[1]], [[20]], [[2]]), 1000, input="error")
    misfits = {
        "remembers further back than the": bare_integrator,
        "rate_hz = 500": follower(rate_hz=500),
        "the unit of y1 = mm": follower(signals={"y": [{"name": "x", "unit": "mm"}]}),
        "u_max": follower(limits={"u_max": 1}),
    }
    with served(first, scenario=PUSH, stay=True, log=tmp_path / "log") as running:
        control = Control()
        pass_ticks(running.loop, PAST_THE_RING)
        for words, misfit in misfits.items():
            with pytest.raises(InputError, match=words):
                control.swap(misfit)
        assert [control.status()[key] for key in ("name", "state", "swaps")] == ["first", "armed", 0]
        control.swap(pid(1000, kp=3, ki=10))
        pass_ticks(running.loop, 100)
        control.disarm()
        assert control.swap(bare_integrator)["swaps"] == 2
    log = running.finish().log
    ticks = swaps_of(log)[0]
    assert np.allclose(log.u[ticks][log.armed[ticks]], -0.3, rtol=3e-7)
