"""A delay line that reacts to an innovation gradually, for gains that are too high for the rate.

A sample does not tell when in the last tick a jump arrived, so its innovation can be half of that
jump. The exact command answers with a step. If that step is as large as the jump, the loop is unstable.

Easing withholds a part of the answer to the last innovations, y - expected y. Those do not depend on u while
the model is right, so the designed poles stay, and the loop only settles later by the time that it eases.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from offline_design.backstepping.realisations.pulse_response import free_response
from offline_design.models.scaling import radius
from offline_design.plant.response.transfer import Transfer
from offline_design.plant.riemann import Plant
from runtime.compensator.delay_line import DelayLine, most_lags
from runtime.compensator.realisation import Array


def step_gain(plant: Plant, line: DelayLine) -> float:
    """How large a step the command answers with, when a step in u arrives unforeseen."""
    jump = plant.boundary.M @ Transfer(plant, tolerance=1e-4).parts[0].fast_gain @ plant.boundary.G
    return float(radius(np.abs(line.D) @ np.abs(jump)))


def eased(line: DelayLine, ticks: int) -> DelayLine | None:
    """`line`, with the answer to an innovation brought in over `ticks`; None if that makes it too long."""
    p, span = line.n_y, len(line.basis)
    extra = span * math.ceil(ticks / span)
    if len(line.taps) + extra > most_lags(2 * p):
        return None
    longer = _longer(line, extra)
    present = np.block([[line.D, np.zeros((p, p))], [np.zeros((p, 2 * p))]])
    taps = np.concatenate([[present], longer.taps])
    innovation = -taps[:, p:]
    innovation[0, :, :p] = np.eye(p)
    answer = _product(taps[:ticks, :p, :p], _inverse(innovation[:ticks, :, :p]), ticks)
    # A root rises sooner than a straight line, which costs less at the low frequencies.
    withheld = answer * (1 - np.sqrt(np.arange(1, ticks + 1) / (ticks + 1)))[:, None, None]

    taps[:, :p] -= _product(withheld, innovation, len(taps))
    C = longer.C.copy()
    expected = free_response(line.A.T, line.C[p:].T, extra + 1)[::-1][:ticks]
    C[:p] += np.einsum("jab,jcb->ac", withheld, expected)
    return replace(longer, taps=taps[1:], D=taps[0, :p, :p], C=C)


def _longer(line: DelayLine, extra: int) -> DelayLine:
    """The same line with `extra` taps, whole spans of them, that take over the start of the ODE's part."""
    modes, span = len(line.A), len(line.basis)
    states, later = free_response(line.A, line.B, extra), np.linalg.matrix_power(line.A, extra)
    moments = np.einsum("jm,sjrc->rsmc", line.basis, states.reshape(extra // span, span, *line.B.shape))
    from_state = np.hstack([moments.reshape(modes, math.prod(moments.shape[1:])), later])

    def readout(weights: Array) -> Array:
        past, state = np.split(weights, [weights.shape[-1] - modes], axis=-1)
        return np.concatenate([past, (state @ from_state).astype(np.float32)], axis=-1)

    taps = np.concatenate([line.taps, line.C @ states])
    return replace(line, taps=taps, C=line.C @ later, profile=readout(line.profile), xi=readout(line.xi))


def _product(left: Array, right: Array, count: int) -> Array:
    """The first `count` terms of the product of two series of matrices."""
    size = next_fast_len(max(count, len(left) + len(right)), real=True)
    return np.asarray(irfft(rfft(left, size, axis=0) @ rfft(right, size, axis=0), size, axis=0)[:count])


def _inverse(series: Array) -> Array:
    """The inverse of a series that starts with the identity. Each step of Newton's doubles its length."""
    inverse = series[:1]
    while (known := len(inverse)) < len(series):
        excess = _product(series[: 2 * known], inverse, 2 * known)[known:]
        inverse = np.concatenate([inverse, -_product(inverse, excess, known)])
    return inverse[: len(series)]
