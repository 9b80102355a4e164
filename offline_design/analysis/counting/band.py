"""Where along a vertical line the plant has become its high-frequency limit, and what is left of the rest.

The plant, cut open where its waves enter, differs from that limit by terms that fall as 1 / s and have no
resonances, so a few probes in each octave find their size. The small-gain theorem does the rest, for all the
phases of the delays at once.
"""

import math
from dataclasses import dataclass

import numpy as np

from offline_design.analysis.counting.contour import vertical, wrapped
from offline_design.models.high_frequency import HighFrequencyLimit
from offline_design.models.scaling import radius
from offline_design.plant.response.magnus import Real
from offline_design.plant.response.transfer import Transfer

_OCTAVES = 24
_SCATTER = 1 + np.arange(12) * (5**0.5 - 1) / 2 % 1
_ALIASING = 4.0  # the most that summing the aliases adds to a bound which holds at each frequency alone


@dataclass(frozen=True)
class Band:
    """What a count along one vertical line must resolve."""

    settled: float = 0.0  # above this frequency the plant has no pole right of the line
    exact: int = 0  # the fewest aliases on each side that are integrated; the rest are taken from the limit
    folded: int = 0  # all the aliases on each side
    spacing: float = math.inf  # a grid this fine sees every resonance of the limit
    omitted: Real | None = (
        None  # [k] bounds the error with k aliases integrated, per unit of the hold's factor
    )
    envelopes: Real | None = None  # [k] bounds the sampled response from k octaves above `settled` on

    def envelope(self, omega: Real) -> Real:
        """The bound on each entry of the sampled response at frequencies above `settled`."""
        assert self.envelopes is not None
        octave = np.log2(omega / self.settled).astype(int).clip(0, len(self.envelopes) - 1)
        return np.asarray(self.envelopes[octave])


def find_band(
    transfer: Transfer, limit: HighFrequencyLimit, ramp: Real, sigma: float, period: float, aliases: int
) -> Band | None:
    """None if the plant never settles. Besides the limit, D and `ramp` / s are sampled exactly."""
    plant, scaling, nyquist = transfer.plant, limit.scaling(sigma), np.pi / period
    n, D = plant.n, plant.boundary.D
    fastest = np.abs(np.linalg.eigvals(plant.boundary.F)).max(initial=0)
    octaves = max(2 / plant.round_trip, 2 * fastest) * 2.0 ** np.arange(_OCTAVES)
    s = vertical(sigma, np.outer(octaves, _SCATTER).ravel())
    logs, rest = transfer.opened(s)
    rest -= limit.opened(s)
    rest[:, n:, n:] -= D + ramp / s[:, None, None]

    def from_each_octave_on(values: Real) -> Real:
        peaks = values.reshape(_OCTAVES, len(_SCATTER), *values.shape[1:]).max(axis=1)
        return np.maximum.accumulate(np.nan_to_num(peaks, nan=1e100, posinf=1e100)[::-1])[::-1]

    own = scaling.norms(limit.opened(np.array([sigma]))[0], exact=True)
    gaps, k = from_each_octave_on(scaling.norms(rest)), len(own) - plant.n_y
    near = from_each_octave_on(np.abs(wrapped(logs)).max(axis=1)) < 0.5
    near &= radius(own[:k, :k] + 2 * gaps[:, :k, :k]) < 1
    if not near[-3]:
        return None
    first = int(near.argmax())

    def closed(Z: Real) -> Real:
        return np.asarray(
            Z[..., k:, k:] + Z[..., k:, :k] @ np.linalg.solve(np.eye(k) - Z[..., :k, :k], Z[..., :k, k:])
        )

    octaves, peak = octaves[first:], closed(own)
    remainders = np.abs(closed(own + gaps[first:]) - peak)
    # The two aliases of order j lie above 2 j - 1 and 2 j times the Nyquist frequency.
    lowest = nyquist * np.arange(1, 2 * aliases + 1)
    terms = remainders[(np.searchsorted(octaves, lowest, side="right") - 1).clip(0)] / lowest[:, None, None]
    omitted = np.concatenate([np.cumsum(terms[::-1], axis=0)[::-2], 0 * terms[:1]])
    everywhere = peak * (1 if scaling.is_entrywise else _ALIASING) + np.abs(D) + 2 / period * omitted[0]
    envelopes = everywhere + remainders + np.abs(ramp) * (np.pi / 2 / octaves)[:, None, None]
    exact = max(0, math.ceil((octaves[0] / nyquist - 1) / 2))
    return Band(octaves[0], exact, aliases, 3 * (sigma + limit.decay), omitted, envelopes)
