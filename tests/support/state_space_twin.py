"""The state-space step in NumPy, and random forms to try it on."""

import numpy as np

from runtime.compensator.kernels._stepper import BRIDGED_TICKS
from runtime.compensator.state_space import StateSpace


def random_form(seed, n, n_y=2, n_u=2, n_r=0, latency=1, coasts=True, band=None):
    rng = np.random.default_rng(seed)

    def small(*shape):
        return 0.2 * rng.standard_normal(shape) / np.sqrt(max(*shape, 1))

    A = small(n, n) if band is None else np.triu(np.tril(small(n, n), band), -band)
    shapes = {"B_e": (n, n_y), "C": (n_u, n), "D_e": (n_u, n_y), "C_y": (n_y, n), "B_u": (n, n_u)}
    shapes |= {"B_c": (n, n_u), "B_r": (n, n_r), "D_r": (n_u, n_r), "D_q": (n_u, latency * n_u)}
    matrices = {key: small(*shape) for key, shape in shapes.items()}
    return StateSpace(A, **matrices, latency=latency, coasts=coasts, xi=np.eye(n))


def twin_run(f, Y, R, lost, applied, commanded):
    x, queue, e, gap, U = np.zeros(f.n_states), np.zeros(f.latency * f.n_u), np.zeros(f.n_y), 0, []
    for y, r, is_lost, held, sent in zip(Y, R, lost, applied, commanded, strict=True):
        gap = gap + 1 if is_lost else 0
        e = e * (gap <= BRIDGED_TICKS or not f.coasts) if is_lost else y - f.C_y @ x
        U.append(f.C @ x + f.D_e @ e + f.D_r @ r + f.D_q @ queue)
        oldest, queue = np.split(np.append(queue, sent), [f.n_u])
        held = oldest if np.isnan(held).any() else held
        x = f.A @ x + f.B_e @ e + f.B_r @ r + f.B_u @ held + f.B_c @ sent
    return np.array(U), x
