"""Seeded random plants that lie inside the method."""

import numpy as np
from tomli_w import dumps

from offline_design.plantfile.reading import loads


def random_spec(seed, **options):
    """The Spec of `random_document(seed, **options)`."""
    return loads(dumps(random_document(seed, **options)), source=f"random{seed}.toml")


def random_document(
    seed, *, p=None, m=None, n_xi=None, varying=True, coupling=1.0, reflection=0.5, diagonal=True, mixed=False
):
    """A plant file as a dict, of unit length, with speeds from about 1 to 4 in a random order.

    p (1 to 4), m (1 to 3) and n_xi (0 to 3) are drawn unless given. `coupling` scales A and C1.
    `reflection` is the spectral radius of |Q1| |Q0|, which is the reflection gain if A has no `diagonal`.
    `mixed` adds G_u, M_y and N_y.
    """
    rng = np.random.default_rng(seed)
    drawn = rng.integers(1, 5), rng.integers(1, 4), rng.integers(0, 4)
    p, m, n_xi = (int(d if given is None else given) for given, d in zip((p, m, n_xi), drawn, strict=True))
    n = p + m

    def numbers(*shape):
        return rng.uniform(-1, 1, shape).round(3)

    def functions(rows, columns):
        terms = (numbers(rows, columns, 3) * [coupling, coupling / 2, 3]).round(6)
        return [[f"{a} + ({b})*sin({c}*z)" if varying else float(a) for a, b, c in row] for row in terms]

    ladder = np.concatenate([1.5 ** np.arange(p), -(1.5 ** np.arange(m))]) * (1.1 + 0.08 * numbers(n))
    speeds = rng.permutation(ladder.round(3))
    Lambda = [f"{c}*(1 + {w:.4f}*sin(3*z))" for c, w in zip(speeds, 0.08 * numbers(n), strict=True)]
    A = functions(n, n)
    for k in range(0 if diagonal else n):
        A[k][k] = 0
    Q0, Q1 = numbers(m, p), numbers(p, m)
    Q1 *= reflection / np.abs(np.linalg.eigvals(np.abs(Q1) @ np.abs(Q0))).max()
    plant = {"Lambda": Lambda if varying else speeds.tolist(), "A": A, "Q0": Q0.tolist(), "Q1": Q1.tolist()}
    document = {"name": f"random{seed}", "plant": plant, "emulator": {"x0": ["sin(pi*z)^2"] * n}}
    if n_xi:
        # A chain through the states keeps the pairs well away from losing a mode.
        F = numbers(n_xi, n_xi) / 2 + np.eye(n_xi, k=1) - np.eye(n_xi, k=-1)
        B, C2 = numbers(n_xi, p) / 2 + np.eye(n_xi, p), numbers(m, n_xi) / 2 + np.eye(m, n_xi)
        plant |= {"F": F.tolist(), "B": B.tolist(), "C2": C2.tolist(), "C1": functions(n, n_xi)}
        document["design"] = {"controller_poles": _poles(rng, n_xi), "observer_poles": _poles(rng, n_xi)}
    if mixed:
        plant |= {key: (np.eye(p) + numbers(p, p) / (2 * p)).tolist() for key in ("G_u", "M_y")}
        plant |= {"N_y": (numbers(p, n_xi) / 2).tolist()} if n_xi else {}
    return document


def _poles(rng, count):
    poles = (-rng.uniform(1, 2.5, count)).round(2).tolist()
    if count > 1 and (kind := rng.integers(3)):
        poles[:2] = [poles[0]] * 2 if kind == 1 else [f"{poles[0]}+1j", f"{poles[0]}-1j"]
    return poles
