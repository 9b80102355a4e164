"""Records of an emulated plant under excitation, with a known share of noise."""

from functools import lru_cache

import numpy as np

import pdeloop
from offline_design.identification.rewriting import with_speed_factor
from pdeloop.scenarios import Noise

LINE = pdeloop.loads("""
[parameters]
c = 2.0
echo = 0.6
lag = 0.3
size = 1.0
unused = 1.0
[signals]
w = ["forth", "back"]
xi = ["mass"]
u = ["push"]
[plant]
length = "size"
Lambda = ["-c", "c"]
boundary = ["forth(0) = push + echo*back(0)", "back(length) = -mass"]
ode = ["lag*mass' = forth(length) - mass"]
sensor = ["mass"]
[loop]
rate_hz = 50
[emulator]
x0 = ["sin(pi*z)", 0]
xi0 = [0.5]
""")


def with_speed(spec, factor):
    return with_speed_factor(spec).with_(parameters={"wave_speed": factor})


@lru_cache
def _sizes(spec, compensator, kind, duration):
    """An amplitude that moves y about as much as the initial state does, and the rms of y with it."""

    def y(amplitude):
        signal = pdeloop.Excitation(kind, amplitude)
        return pdeloop.simulate(spec, compensator, duration, excitation=signal, snapshots=0).y

    free = y(1e-30)
    amplitude = np.abs(free).max() / np.abs(y(1.0) - free).max()
    amplitude = amplitude if amplitude > 1e-20 else 1.0  # the plant starts at rest
    return amplitude, y(amplitude).std(axis=0)


def excited(spec, compensator=None, seed=0, *, kind="prbs", duration=None, noise=0.05, faults=(), **options):
    """A simulation from the file's initial state, with sensor noise of this share of y's rms."""
    amplitude, rms = _sizes(spec, compensator, kind, duration)
    scenario = [Noise(std=(noise * rms).tolist()), *faults]
    signal = pdeloop.Excitation(kind, amplitude)
    return pdeloop.simulate(
        spec, compensator, duration, excitation=signal, scenario=scenario, seed=seed, snapshots=0, **options
    )
