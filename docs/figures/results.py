"""Draws the result plot of each gallery plant, beside this file. Run it with `make figures`."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from rich.progress import track

import pdeloop

# The seconds to show, and the signal that the controller is to calm: an ODE state, a measurement or the norm.
PLANTS = {
    "drill_torsion": (8, "bit_speed"),
    "top_drive": (25, "bit_speed"),
    "heavy_rope": (25, "load_velocity"),
    "pneumatic_line": (3, "tank_pressure"),
    "water_hammer": (12, "valve_pressure"),
    "pipe_network": (15, "vessel"),
    "canal": (2500, "weir_level"),
    "transmission_line": (0.05, "capacitor_voltage"),
    "paper": (8, "norm"),
}
OPEN, CLOSED, INPUT = "#9ca3af", "#1d4ed8", "#c2410c"


def label(signal: dict[str, str]) -> str:
    return f"{signal['name']} [{signal['unit']}]" if signal["unit"] else signal["name"]


def shown(run: pdeloop.Simulation, name: str) -> tuple[np.ndarray, str]:
    for group in ("xi", "y"):
        for index, signal in enumerate(run.signals[group]):
            if signal["name"] == name:
                return getattr(run, group)[:, index], label(signal)
    return run.norm, "plant norm"


def draw(name: str) -> None:
    seconds, signal = PLANTS[name]
    target = pdeloop.Target(name)
    closed = pdeloop.simulate(target.spec, target.compensator, seconds)
    alone = pdeloop.simulate(target.spec, None, seconds)
    figure = Figure(figsize=(7.2, 3.4), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    values, title = shown(closed, signal)
    top.plot(alone.t, shown(alone, signal)[0], color=OPEN, label="without control")
    top.plot(closed.t, values, color=CLOSED, label="with the designed controller")
    if signal == "norm":
        top.set(yscale="log", ylim=(values.min(), 1e3 * values.max()))
    else:
        top.set_ylim(np.clip(top.get_ylim(), *2.5 * abs(values).max() * np.array([-1, 1])))
    top.set_title(title, loc="left", fontsize=10)
    top.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False, fontsize=9)
    bottom.plot(closed.t, closed.u, color=INPUT, linewidth=1)
    bottom.set_title(", ".join(map(label, closed.signals["u"])), loc="left", fontsize=10)
    bottom.set(xlabel="time [s]", xlim=(0, seconds))
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=100)


if __name__ == "__main__":
    for plant in track(sys.argv[1:] or PLANTS, "Simulating"):
        draw(plant)
