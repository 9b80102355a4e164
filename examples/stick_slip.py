"""A drill string falls into stick-slip under a stiff PI, and a tuned controller is swapped in to end it.

    python examples/stick_slip.py out/stick_slip.png

The loop and the emulator are two processes on a pseudo-terminal, and the swap goes through the control
socket. They run in lockstep, so a minute of drilling passes in about a second.
"""

import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pdeloop

BEFORE_S, AFTER_S = 25, 35  # of the swap
BAND = 0.05  # rad/s
BLUE, ORANGE = "#0072b2", "#d55e00"


def wait_until(control, t):
    while (status := control.status())["t"] < t and status["state"] != "safe":
        time.sleep(0.01)


def drill(spec, tuned):
    """The emulator's record of the run, and the time of the swap."""
    stiff = pdeloop.pid(spec.loop.rate_hz, kp=38e3, ki=1e5, limits=spec.loop.limits, name="stiff PI")
    stiff = stiff.copy(plant_text=spec.text)  # the plant for the emulator to play
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "drilling.pdlog"
        with pdeloop.start(stiff, clock="lockstep", duration=math.inf, control=True, log=log) as running:
            control = pdeloop.Control(running.socket)
            wait_until(control, BEFORE_S)
            wait_until(control, control.swap(tuned)["t"] + AFTER_S)
        result = running.finish()
        return result.emulator, next(event["t"] for event in result.log.events if event["kind"] == "swap")


def draw(path, t, top, bit, torque, swap, settled):
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    speeds, motor = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    speeds.plot(t, bit, color=ORANGE, linewidth=1.2, label="bit (not measured)")
    speeds.plot(t, top, color=BLUE, linewidth=1.2, label="top drive (measured)")
    speeds.set(ylabel="speed [rad/s]", ylim=(min(bit.min(), 0) - 0.5, bit.max() + 3))
    speeds.legend(loc="lower right", frameon=False)
    motor.plot(t, torque / 1e3, color=BLUE, linewidth=1.2)
    motor.set(ylabel="torque [kN m]", xlabel="t [s]", xlim=(t[0], t[-1]))
    for axes in (speeds, motor):
        axes.axvspan(t[0], swap, color="#f1f1f1", zorder=0)
        axes.axvline(swap, color="black", linewidth=0.8)
        axes.spines[["top", "right"]].set_visible(False)
    words = {"transform": speeds.get_xaxis_transform(), "va": "top"}
    speeds.text(swap - 0.6, 0.98, "Stiff PI: the bit sticks and slips", ha="right", **words)
    speeds.text(swap + 0.6, 0.98, f"Tuned controller: within {BAND} rad/s after {settled:.0f} s", **words)
    figure.suptitle("A live swap ends stick-slip in 1500 m of drill string (emulated; absolute values)")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def main(path):
    print("Designing a controller for the drill string of `stick_slip` ...", flush=True)
    target = pdeloop.Target("stick_slip")
    spec, tuned = target.spec, target.compensator
    print(tuned.verdict["reason"], flush=True)
    record, swap = drill(spec, tuned)

    # The record has deviations from the operating point.
    point, shown = spec.operating_point, (record.t >= swap - BEFORE_S) & (record.t <= swap + AFTER_S)
    t, (top, bit) = record.t[shown], (record.xi[shown] + list(point["xi"].values())).T
    torque = record.delivered[shown, 0] + point["u"]["motor_torque"]
    settled = t[np.abs(bit - point["xi"]["bit_speed"]) > BAND].max() - swap
    draw(path, t, top, bit, torque, swap, settled)
    slipping = bit[(t < swap) & (t > swap - 10)]
    print(f"Under the stiff PI, the bit swings between {slipping.min():.2f} and {slipping.max():.1f} rad/s.")
    print(f"Swapped over the live link, on the lockstep clock, at {swap:.1f} s.")
    print(f"The bit stays within {BAND} rad/s of its set point from {settled:.1f} s later on.")
    print(f"The motor's torque peaks at {np.abs(torque).max() / 1e3:.1f} kN m. The picture is {path}.\n")
    return settled


if __name__ == "__main__":
    sys.exit(0 if main(Path(sys.argv[1] if len(sys.argv) > 1 else "stick_slip.png")) < 30 else 1)
