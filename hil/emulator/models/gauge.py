"""The outputs that a set point names, as weights on the plant's state, so that a model can tell them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hil.emulator.models.chunks import Array
from offline_design.errors import located

if TYPE_CHECKING:
    from offline_design.plantfile.spec import Spec

MOST_STATES = 32  # of xi, that are recorded at each tick


@dataclass(frozen=True)
class Gauge:
    """Output i is `w[i]` . w(`at[i]`) + `xi[i]` . xi + `y[i]` . y, in the user's variables.

    `at[i]` has a place for each variable, as a share of the length of its line.
    """

    at: Array
    w: Array
    xi: Array
    y: Array

    def on_grid(self, z: Array) -> Array:
        """The weights on a profile at the places `z`, interpolated linearly: (outputs, z, component)."""
        weights = np.zeros((len(self.at), len(z), self.w.shape[1]))
        for i, j in zip(*np.nonzero(self.w), strict=True):
            place = float(np.interp(self.at[i, j] * z[-1], z, np.arange(len(z))))
            below = min(int(place), len(z) - 2)
            weights[i, below : below + 2, j] = self.w[i, j] * np.array([below + 1 - place, place - below])
        return weights

    def read(self, z: Array, w: Array, xi: Array, y: Array) -> Array:
        """The outputs of one state, whose profile `w` is given at the places `z`."""
        measured = np.where(self.y != 0, self.y * y, 0).sum(axis=1)  # a lost y spoils only what uses it
        outputs: Array = np.tensordot(self.on_grid(z), w) + self.xi @ xi + measured
        return outputs


def gauge_of(spec: "Spec | None") -> Gauge | None:
    """The gauge of `reference.outputs`; None if the plant file names none."""
    if spec is None or not (outputs := spec.reference.outputs):
        return None
    weights = {key: np.zeros((len(outputs), len(getattr(spec.signals, key)))) for key in ("w", "xi", "y")}
    for i, output in enumerate(outputs):
        with located(f"{spec.source}: reference."):
            for key, row in output.resolved(i + 1, spec.signals)[1].items():
                weights[key][i] = row
    lengths = np.array([line.length for line in spec.plant.lines for _ in range(line.n)])
    return Gauge(np.array([(output.at or 0.0) / lengths for output in outputs]), **weights)
