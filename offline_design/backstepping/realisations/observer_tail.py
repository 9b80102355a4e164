"""The observer's ODE, which outlasts a delay line's taps, in coordinates that rounding cannot spoil.

A fast mode of F shows in the waves up to exp(|F| t_o) times larger than in xi, where rounding hides it. So
each mode gets a coordinate of its own scale, and the state is fitted to the late samples of all the signals.
"""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag, schur

from offline_design.backstepping.gains.result import Gains
from offline_design.backstepping.kernels.sensing import error_model
from offline_design.backstepping.realisations.observer_response import ObserverResponse
from offline_design.backstepping.realisations.pulse_response import Tail, free_response
from offline_design.backstepping.requirements import covered
from offline_design.models.sampling import balancing, sample
from offline_design.plantfile.spec import Spec
from runtime.compensator.realisation import Array

_XI_TRUST = 1e4  # xi is smooth, so its late samples are about this much cleaner than those of a wave


def observer_tail(
    spec: Spec, gains: Gains, observer: ObserverResponse, folded: Array, lags: int, lead: int
) -> tuple[Tail, Array, Array]:
    """The tail of the `folded` pulse responses, and its maps to [feedback; expected y] and to xi."""
    plant, p, rate = covered(spec.plant), covered(spec.plant).p, spec.loop.rate_hz
    F, to_xi, from_xi = _fastest_last(np.asarray(error_model(plant).F, float), gains.t_o)
    F -= (from_xi @ gains.L_xi) @ (gains.C_xi @ to_xi)
    C_u, C_y = (C @ to_xi for C in observer.settled())
    waves, modes = folded[:, : 2 * p], from_xi @ folded[:, 2 * p :]

    # Each signal is measured against the size of its errors, with the inputs in the units of the waves.
    inputs = block_diag(plant.M_y, np.linalg.inv(plant.G_u))
    weights = block_diag(plant.G_u, np.linalg.inv(plant.M_y))
    weights /= np.abs(weights @ waves @ inputs).max()
    trust = _XI_TRUST / np.maximum(np.abs(modes @ inputs).max(axis=(0, 2)), 1e-100)
    scale = trust / np.maximum(trust, np.abs(weights @ np.vstack([C_u, C_y])).max(axis=0))

    A, mean, _ = sample(F * scale / scale[:, None], rate * np.eye(plant.n_xi), 1 / rate)
    C = np.vstack([C_u * scale @ mean, C_y * scale @ A])
    samples = weights @ waves[lags + 1 : lags + lead + 1]
    late = _fitted(A, weights @ C, samples, modes[lags] / scale[:, None], trust * scale)
    return Tail(A, late, lags, lead, len(folded)), C, to_xi * scale


def _fastest_last(F: Array, time: float) -> tuple[Array, Array, Array]:
    """A real Schur form of F in which no mode feeds one that dies much sooner; the maps to xi and back."""
    units = balancing(F)
    T, U = F * units / units[:, None], np.eye(len(F))
    # Each pass keeps the order that the one before has made.
    for low, high in pairwise(np.sort(np.linalg.eigvals(F).real)):
        if (high - low) * time > 1:
            T, turn, _ = schur(T, sort=partial(_slower, (low + high) / 2))
            U = U @ turn
    return T, units[:, None] * U, U.T / units


def _slower(limit: float, real: float, _: float) -> bool:
    return real > limit


def _fitted(A: Array, C: Array, samples: Array, guess: Array, trust: Array) -> Array:
    """The x for which C A^j x fits samples[j] in the mean, and trust * x fits trust * guess."""
    count = len(samples)
    seen = free_response(A.T, C.T, count).transpose(0, 2, 1).reshape(count * len(C), len(A))
    rows = np.vstack([seen / count**0.5, np.diag(trust)])
    wanted = np.vstack([np.vstack(list(samples)) / count**0.5, trust[:, None] * guess])
    sizes = np.linalg.norm(rows, axis=0)
    return np.asarray(np.linalg.lstsq(rows / sizes, wanted, rcond=None)[0] / sizes[:, None])
