"""Draws the distributed gains."""

from collections.abc import Sequence

import numpy as np

from offline_design.backstepping.gains.physical import PhysicalGains
from offline_design.plant.signals import Signals
from runtime.display.axes import Axes, label


def draw_gains(panels: Sequence[Axes], gains: PhysicalGains, signals: Signals | None) -> None:
    """A panel for K_x on each of the user's variables, and then one for L on each, as far as they reach."""
    length, (p, n) = gains.L.length, gains.K_x.values.shape[1:]
    signals = signals or Signals.of({}, y=p, u=p, w=n, xi=0)
    # Each break gets a point on either side, so that a jump is drawn upright.
    breaks = np.append(gains.K_x.mesh.breaks, gains.L.mesh.breaks)
    z = length * np.unique(np.concatenate([np.linspace(0, 1, 401), breaks - 1e-9, breaks + 1e-9]).clip(0, 1))
    sides = [
        ("feedback K_x", gains.K_x(z), signals.u),
        ("output injection L", gains.L(z).transpose(0, 2, 1), signals.y),
    ]
    for k, axes in enumerate(panels):
        (name, gain, channels), j = sides[k // n], k % n
        axes.plot(z, gain[:, :, j], label=[label(channel.name) for channel in channels])
        if k < n:
            axes.set_title(label(*signals.w[j]))
        if k + n >= len(panels):
            axes.set_xlabel("z")
        if j == 0:
            axes.set_ylabel(name)
            axes.legend()
