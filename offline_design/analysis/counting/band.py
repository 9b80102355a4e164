"""Where along a vertical line the plant has become its high-frequency limit, and what is left of the rest.

The plant, cut open where its waves enter, differs from that limit by terms that fall as 1 / s and have no
resonances, so a few probes in each octave find their size. The small-gain theorem does the rest, for all the
phases of the delays at once. A quick ODE, such as a small mass at an end, keeps the plant from its limit far
above the Nyquist frequency. There it is enough that the plant's own echoes die away.
"""

import math
from dataclasses import dataclass

import numpy as np

from offline_design.analysis.counting.contour import vertical, wrapped
from offline_design.models.high_frequency import HighFrequencyLimit
from offline_design.models.scaling import Scaling, radius
from offline_design.plant.response.magnus import Real
from offline_design.plant.response.transfer import Transfer
from offline_design.plant.structure import Structure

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
    # [k] bounds the error with k aliases integrated, per unit of the hold's factor.
    omitted: Real | None = None
    # The same if nothing is taken from the limit, in any reading. None if the limit adds nothing anyway.
    unfolded: Real | None = None
    envelopes: Real | None = None  # [k] bounds the sampled response from k octaves above `settled` on

    def envelope(self, omega: Real) -> Real:
        """The bound on each entry of the sampled response at frequencies above `settled`."""
        assert self.envelopes is not None
        octave = np.log2(omega / self.settled).astype(int).clip(0, len(self.envelopes) - 1)
        return np.asarray(self.envelopes[octave])


def find_band(
    transfer: Transfer,
    limit: HighFrequencyLimit,
    ramp: Real,
    sigma: float,
    period: float,
    aliases: int,
    aside: float,
) -> Band | None:
    """None if the plant never settles. Besides the limit, D and `ramp` / s are sampled exactly."""
    scaling, nyquist = limit.scaling(sigma), np.pi / period
    own = scaling.norms(limit.opened(np.array([sigma]))[0], exact=True)
    peak = _closed(own, transfer.plant.n_y)
    octaves, remainders = _remainders(transfer, limit, ramp, sigma, nyquist, scaling, own)
    if len(octaves) < 3:
        return None
    # The two aliases of order j lie above 2 j - 1 and 2 j times the Nyquist frequency.
    lowest = nyquist * np.arange(1, 2 * aliases + 1)

    def beyond(sizes: Real) -> Real:
        terms = sizes / lowest[:, None, None]
        return np.concatenate([np.cumsum(terms[::-1], axis=0)[::-2], 0 * terms[:1]])

    omitted = beyond(remainders[(np.searchsorted(octaves, lowest, side="right") - 1).clip(0)])
    everywhere = peak * (1 if scaling.is_entrywise else _ALIASING) + 2 / period * omitted[0]
    at_once = np.abs(transfer.plant.boundary.D) + np.abs(ramp) * (np.pi / 2 / octaves)[:, None, None]
    exact = max(0, math.ceil((octaves[0] / nyquist - 1) / 2))
    # Moving the jumps by `aside` changes each integrated alias by at most that share of the limit.
    moved = aside * (2 * np.arange(aliases + 1) + 1)[:, None, None] * peak
    unfolded = omitted + beyond(peak) + moved if limit.passes_jumps else None
    spacing = 3 * (sigma + limit.decay)
    return Band(octaves[0], exact, aliases, spacing, omitted, unfolded, everywhere + remainders + at_once)


def _remainders(
    transfer: Transfer,
    limit: HighFrequencyLimit,
    ramp: Real,
    sigma: float,
    nyquist: float,
    scaling: Scaling,
    own: Real,
) -> tuple[Real, Real]:
    """The octaves in which the plant has no pole right of the line, and from each on, its gap to the limit.

    `own` has the norms of the limit's blocks.
    """
    plant, octaves = transfer.plant, _octaves(transfer.plant, sigma, nyquist)
    n, k, peak = plant.n, len(own) - plant.n_y, _closed(own, plant.n_y)
    s = vertical(sigma, np.outer(octaves, _SCATTER).ravel())
    logs, opened = transfer.opened(s)
    opened[:, n:, n:] -= plant.boundary.D + ramp / s[:, None, None]
    calm = _from_each_octave_on(np.abs(wrapped(logs)).max(axis=1)) < 0.5
    gaps = _from_each_octave_on(scaling.norms(opened - limit.opened(s)))
    near = calm & (radius(own[:k, :k] + 2 * gaps[:, :k, :k]) < 1)
    remainders = np.abs(_closed(own + gaps[near], plant.n_y) - peak)
    doubtful = np.count_nonzero(~near)
    if not doubtful or not near.any() or octaves[doubtful] <= nyquist or not np.isfinite(opened).all():
        return octaves[near], remainders
    sizes = _from_each_octave_on(scaling.norms(opened[: doubtful * len(_SCATTER)], exact=True))
    sizes = own + np.maximum(2 * (sizes - own), gaps[doubtful])
    damped = calm[:doubtful] & (radius(sizes[:, :k, :k]) < (3 + radius(own[:k, :k])) / 4)
    first = doubtful - np.count_nonzero(damped)
    return octaves[first:], np.concatenate([_closed(sizes[damped], plant.n_y) + peak, remainders])


def _octaves(plant: Structure, sigma: float, nyquist: float) -> Real:
    """They start above every pole of the ODE, but for the quick ones that are too well damped to resonate."""
    poles = np.linalg.eigvals(plant.boundary.F)
    smooth = -poles.real > np.maximum(np.abs(poles.imag), max(nyquist, -2 * sigma))
    first = 2 * np.abs(poles[~smooth]).max(initial=1 / plant.round_trip)
    more = math.ceil(math.log2(np.abs(2 * poles).max(initial=first) / first))
    return np.asarray(first * 2.0 ** np.arange(_OCTAVES + more))


def _from_each_octave_on(values: Real) -> Real:
    peaks = values.reshape(-1, len(_SCATTER), *values.shape[1:]).max(axis=1)
    return np.maximum.accumulate(np.nan_to_num(peaks, nan=1e100, posinf=1e100)[::-1])[::-1]


def _closed(Z: Real, n_y: int) -> Real:
    """The map from u to y, from that of the plant cut open."""
    k = Z.shape[-2] - n_y
    return np.asarray(
        Z[..., k:, k:] + Z[..., k:, :k] @ np.linalg.solve(np.eye(k) - Z[..., :k, :k], Z[..., :k, k:])
    )
