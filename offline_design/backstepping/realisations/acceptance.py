"""What it means for a compensator to keep most of the exact design's decay and margins."""

import math
from collections.abc import Callable

import numpy as np

from offline_design.analysis import Judge
from offline_design.backstepping.gains.result import Gains
from offline_design.plant.riemann import Plant
from offline_design.rounding import three_digits
from runtime.compensator import Compensator

SHARE = 2 / 3
SETTLED = 1e-2  # what may be left of a jump in the state when the exact design has brought it down to this

# An error of unit size, as a delay in settling times and the logarithm of a gain.
ERRORS = {"delay": (1, 0), "more gain": (0, 1), "less gain": (0, -1)}
AMPLE = 0.5  # a margin that needs no comparison


class Acceptance:
    """The tests, each of which returns what is wrong or None. `exact` gives the exact design, if needed."""

    UNSTABLE = "is not stable against the exact PDE"

    def __init__(self, plant: Plant, gains: Gains, judge: Judge, exact: Callable[[], Compensator]) -> None:
        self._judge, self._exact, self._t_c = judge, exact, gains.t_c
        poles = np.append(
            np.linalg.eigvals(gains.controller_matrix), np.linalg.eigvals(gains.observer_matrix)
        )
        # The PDE settles in finite time, which counts as the rate that reaches SETTLED in that time.
        self._rate = float(np.min(-poles.real, initial=-math.log(SETTLED) / gains.t_c))
        # A jump has 1 / (pi omega transit) of its energy above omega, where only the plant's damping acts.
        settling = gains.t_c + gains.t_o - math.log(SETTLED) / self._rate
        undamped = math.exp(-2 * judge.fast_decay * settling)
        self._jump_band = undamped / (SETTLED**2 * math.pi * plant.transit_times.max())
        self._band = max(self._jump_band, 4 * math.pi / gains.t_c + float(np.max(poles.imag, initial=0)))
        # No model follows a wave with fewer than two numbers to a wavelength.
        self._least_states = self._jump_band * plant.transit_times.sum() / math.pi

    def too_coarse(self, states: int) -> str | None:
        """Rules a state space out by its size alone."""
        if states < self._least_states:
            top = three_digits(self._jump_band)
            return f"is too coarse for the lightly damped waves, which matter up to {top} rad/s"
        return None

    def shortfall(self, compensator: Compensator) -> str | None:
        """Runs the other tests, from the cheapest to the dearest."""
        judge, wanted = self._judge, SHARE * self._rate
        if not judge.stable(compensator):
            return self.UNSTABLE
        if not judge.decays(compensator, wanted, below=self._band):
            top = three_digits(self._band)
            return f"leaves a mode below {top} rad/s that decays at less than {wanted:.3g} /s"
        wanted = min(wanted, SHARE * judge.fast_decay)
        if not judge.decays(compensator, wanted):
            return f"leaves a mode that decays at less than {wanted:.3g} /s"
        # The judge remembers one compensator, so this one is finished with before the exact one starts.
        failures = {kind: self._least_failure(compensator, kind) for kind in ERRORS}
        for kind, size in failures.items():
            if size < AMPLE and self._tolerates(self._exact(), kind, size / SHARE):
                return f"has under two thirds of the exact design's margin for {kind}"
        return None

    def _least_failure(self, compensator: Compensator, kind: str) -> float:
        """The margin, or up to a fifth more, by bisection on a log scale."""
        low, high = AMPLE / 2**15, AMPLE
        while high > 1.2 * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if self._tolerates(compensator, kind, middle) else (low, middle)
        return high

    def _tolerates(self, compensator: Compensator, kind: str, size: float) -> bool:
        delay, gain = ERRORS[kind]
        return self._judge.tolerates(compensator, delay * size * self._t_c, math.exp(gain * size))
