"""Plants that move or ring far quicker than they are sampled, against exactly sampled models."""

import numpy as np
import pytest
from scipy import linalg

from offline_design.plantfile.spec import Spec
from pdeloop import Judge, analyse, loads, physical_plant, pid
from runtime.compensator import Compensator
from tests.support.networks import network_text

RATE = 10
RINGING = 2 * np.pi * 303.3
ODES = {
    "quick lag": ([[-3e3]], [3e3], [1]),
    "instant lag": ([[-1e9]], [1e9], [1]),
    "motor and quick sensor": ([[-1, 0], [1e3, -1e3]], [20, 0], [0, 1]),
    "resonance": ([[0, RINGING], [-RINGING, -2]], [0, RINGING / 3], [1, 0]),
}


def beside_a_line(F, B, N):
    """y = N x and x' = F x + B u. The line takes no part."""
    names = [f"x{k}" for k in range(len(F))]

    def total(row):
        return " ".join(f"{factor:+.17g}*{name}" for factor, name in zip(row, names, strict=True))

    ode = [f"{name}' = {total(row)} + {b}*u" for name, row, b in zip(names, F, B, strict=True)]
    signals = {"w": ["a"], "u": ["u"], "xi": names}
    return Spec.from_plant(
        physical_plant(signals=signals, Lambda=[-3.1], boundary=["a(0) = u"], ode=ode, sensor=[total(N)])
    )


def sampled_decay(F, B, N, kp, latency):
    n = len(F)
    step = linalg.expm(np.block([[np.array(F), np.c_[B]], [np.zeros((1, n + 1))]]) / RATE)
    command = -kp * np.append(N, 0)
    loop = np.vstack([step[:n], command]) if latency else step[:n, :n] + np.outer(step[:n, n], command[:n])
    return -RATE * np.log(np.abs(np.linalg.eigvals(loop)).max())


@pytest.mark.parametrize("latency", [0, 1])
@pytest.mark.parametrize("kp", [0.9, 1.1, -0.9])
@pytest.mark.parametrize("name", ODES)
def test_a_quick_ode_between_u_and_y(name, kp, latency):
    verdict = Judge(beside_a_line(*ODES[name])).verdict(pid(RATE, kp=kp, latency_ticks=latency))
    expected = sampled_decay(*ODES[name], kp, latency)
    assert verdict.verdict == ("stable" if expected > 0 else "unstable")
    assert verdict.decay_rate == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(("delay", "holds"), [(0.03, True), (0.06, True), (0.13, False)])
def test_a_quick_lag_with_part_of_a_tick_of_delay(delay, holds):
    """Under a tick of delay, y[k] = u[k - 1] and a sum holds up to a gain of 2; beyond it, up to 1."""
    summing = Compensator.from_arrays([[1]], [[1]], [[-1.5]], [[-1.5]], rate_hz=RATE, latency_ticks=0)
    assert Judge(beside_a_line(*ODES["quick lag"])).tolerates(summing, delay=delay) == holds


@pytest.mark.parametrize("kp", [0.3, 0.6])
def test_a_short_segment_that_rings_for_many_ticks(kp):
    long, short, echo = 2.3072, 0.001304, -0.9995  # in ticks
    plant = physical_plant(
        signals={"w": ["a", "b"], "u": ["u"]},
        Lambda=[-RATE / long, -RATE / short],
        boundary=["a(0) = u", f"b(0) = a(1) {echo:+}*b(1)"],
        sensor=["b(1)"],
    )
    arrivals = np.floor((np.arange(100) - long) / short).clip(0)
    pulse = np.diff((1 - echo**arrivals) / (1 - echo), prepend=0)
    stable = np.abs(np.roots([1, *kp * pulse])).max() < 1
    verdict = Judge(Spec.from_plant(plant)).verdict(pid(RATE, kp=kp, latency_ticks=1))
    assert (verdict.verdict == "stable", verdict.certain) == (stable, True)
    assert stable == (kp == 0.3)


def test_a_transit_of_next_to_no_time_is_in_doubt():
    plant = physical_plant(
        signals={"w": ["a"], "u": ["u"]}, Lambda=[-1e11], boundary=["a(0) = u"], sensor=["a(1)"]
    )
    assert "too many modes" in Judge(Spec.from_plant(plant)).verdict(pid(RATE, kp=0.5)).reason


def test_a_tiny_capacity_at_an_end_changes_nothing():
    def decay(capacity):
        text = network_text([("a", "b", 300, 1000, 2, 0.5)], {"a": (0.3, 0), "b": (0.05, capacity)}, "a", "b")
        return Judge(loads(text)).verdict(pid(50, kp=0.05, ki=0.1)).decay_rate

    assert decay(1e-7) == pytest.approx(decay(0), rel=1e-3)


def test_a_bound_on_the_growth_is_not_beyond_the_pole():
    lag = [[-1]], [1], [1]
    verdict = Judge(beside_a_line(*lag)).verdict(pid(RATE, kp=30, latency_ticks=0))
    assert -verdict.decay_rate == pytest.approx(-sampled_decay(*lag, 30, 0), rel=0.02)


def test_rounding_does_not_make_a_double_integrator_grow():
    assert analyse(beside_a_line([[1, 1], [-1, -1]], [0, 1], [1, 0])).decay_rate == 0
