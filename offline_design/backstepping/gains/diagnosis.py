"""Why the gains of a plant are hard to compute."""

import numpy as np

from offline_design.backstepping.kernels.normal_form import EQUAL_SPEEDS
from offline_design.backstepping.requirements import covered
from offline_design.plantfile.spec import Spec


def obstacle(spec: Spec) -> str:
    """The likeliest reason why the gains are hard to compute, and its fix."""
    plant, z = covered(spec.plant), np.linspace(0, spec.plant.length, 65)
    times, speeds = plant.transit_times, plant.speeds(z)
    poles = [*(spec.design.controller_poles or ()), *(spec.design.observer_poles or ())]
    rate = np.abs([0, *poles, *np.linalg.eigvals(plant.F)]).max() * times.max()
    coupling = np.abs(np.linalg.eigvals(plant.A(z))).max() * times.max()
    gaps = np.abs(speeds[:, :, None] / speeds[:, None, plant.positive] - 1)
    gap = gaps[gaps > EQUAL_SPEEDS].min()
    spread = np.abs(speeds).max() / np.abs(speeds).min()
    causes = {
        f"an eigenvalue of F or a wanted pole is {rate:.3g} times as fast as the longest transit: "
        "choose slower poles, or replace a fast mode of F by its steady state": rate / 8,
        f"the coupling A is {coupling:.3g} times as fast as the longest transit, so the gains grow "
        "exponentially: check the units of A and of Lambda": coupling / 6,
        f"two speeds differ by only {100 * gap:.2g} %: make them equal if they nearly are": 0.1 / gap,
        f"the speeds differ by a factor of {spread:.3g}: lump the fastest waves, or drop the slowest": spread
        / 30,
        "a coefficient may be rough: list the z where it jumps or kinks in `breaks`, or smooth it": 0.5,
    }
    return max(causes, key=causes.__getitem__)
