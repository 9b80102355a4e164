"""A check of the gains that uses no kernel: the closed loop must have the promised characteristic function.

For a complex s, integrate Lambda x' = (s - A) x - C1 xi from x1(0) = a, x2(0) = Q0 a + C2 xi. The matrix of

    (xi, a) -> ((sI - F) xi - B a,  x1(length) + K_xi xi + integral K_x x dz)

has, for exact gains, the determinant det(sI - F + B K) exp(sum over x1 of integral (s - A_ii) / lambda_i dz).
For the observer, add L(z) a to the right-hand side, start from x2(0) = C2 xi, and take

    (xi, a) -> ((sI - F) xi + L_xi a,  x1(length) - Q1 x2(length)),

with det(sI - F + L_xi C_xi) in front. The residual is the largest |found / promised - 1| over a spread of s.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from offline_design.backstepping.kernels._characteristics import march
from offline_design.backstepping.kernels.mesh import Array, Mesh, MeshFunction
from offline_design.backstepping.kernels.sensing import error_model
from offline_design.plant.riemann import Plant

TOLERANCE = 1e-5

# In units of 1 / the longest transit time, and clear of the poles, where the ratio is 0 / 0.
SPREAD = 0.2137 + np.array([0, 2, 1j, 2.5j, 4j, 2 + 5j, 6j, 8j, 10j])
RADIANS_PER_STEP = 0.03
MOST_STEPS = 20_000

Complex = NDArray[np.complex128]


@dataclass(frozen=True)
class Certificate:
    """The residuals of the controller and of the observer. Exact gains have none."""

    controller: float
    observer: float
    tolerance: float = TOLERANCE

    @property
    def residual(self) -> float:
        return max(self.controller, self.observer)

    @property
    def passed(self) -> bool:
        return self.residual <= self.tolerance

    def as_dict(self) -> dict[str, float | bool]:
        names = ("residual", "controller", "observer", "tolerance", "passed")
        return {name: getattr(self, name) for name in names}

    def __str__(self) -> str:
        return (
            f"residual {self.residual:.1e} (controller {self.controller:.1e}, observer {self.observer:.1e}), "
            f"{'within' if self.passed else 'ABOVE'} the tolerance of {self.tolerance:g}"
        )


def controller_residual(plant: Plant, K: Array, K_xi: Array, K_x: MeshFunction) -> float:
    """How far K_xi and K_x are from giving the closed loop the poles of F - B K, and no others."""
    n, p, n_xi = plant.n, plant.p, plant.n_xi
    shots = _Shots(plant, K_x.mesh)
    # The p extra rows gather the integral of K_x x.
    left = np.pad(shots.left, [(0, 0), (0, p), (0, 0)])
    left[:, n:, :n] = K_x(shots.z)
    shots.start[plant.negative, n_xi:] = plant.Q0
    shots.start[n : n + p, :n_xi] = K_xi

    def matrix(s: complex) -> Complex:
        end = shots.ends(left, s)
        return np.block([[s * np.eye(n_xi) - plant.F, -plant.B], [end[plant.positive] + end[n:]]])

    return shots.residual(matrix, plant.F - plant.B @ K)


def observer_residual(plant: Plant, C_xi: Array, L_xi: Array, L: MeshFunction) -> float:
    """How far L is from giving the observer's error the poles of F - L_xi C_xi, and no others."""
    n, p, n_xi = plant.n, plant.p, plant.n_xi
    shots = _Shots(plant, L.mesh)
    # The p extra rows hold a.
    shots.left[:, :, n : n + p] = L(shots.z) * shots.slowness[:, :, None]
    shots.start[n : n + p, n_xi:] = np.eye(p)
    F, C2, N = error_model(plant)
    shots.start[plant.positive, :n_xi], shots.start[plant.negative, :n_xi] = -N, C2

    def matrix(s: complex) -> Complex:
        end = shots.ends(shots.left, s)
        return np.block(
            [[s * np.eye(n_xi) - F, L_xi], [end[plant.positive] - plant.Q1 @ end[plant.negative]]]
        )

    return shots.residual(matrix, F - L_xi @ C_xi)


class _Shots:
    """The plant as an ODE in z for (x, p extra rows, xi), started from each unit vector of (xi, a)."""

    def __init__(self, plant: Plant, mesh: Mesh) -> None:
        n, p, n_xi = plant.n, plant.p, plant.n_xi
        self._plant = plant
        steps = max(len(mesh.z), self._steps(np.linspace(0, plant.length, 33)))
        self.z = Mesh.split_at(mesh.breaks, steps).with_midpoints() * plant.length
        self.slowness = 1 / plant.speeds(self.z)
        terms = [plant.A(self.z), np.zeros((len(self.z), n, p)), plant.C1(self.z)]
        self.left = np.ascontiguousarray(-self.slowness[:, :, None] * np.concatenate(terms, axis=2))
        self._diagonal = np.ascontiguousarray(np.pad(self.slowness, [(0, 0), (0, p)]))
        self.start = np.zeros((n + p + n_xi, n_xi + p))
        self.start[plant.positive, n_xi:] = np.eye(p)
        self.start[plant.negative, :n_xi] = plant.C2
        self.start[n + p :, :n_xi] = np.eye(n_xi)

    def _steps(self, z: Array) -> int:
        plant = self._plant
        slowness = 1 / plant.speeds(z)
        coupling = np.abs(np.linalg.eigvals(slowness[:, :, None] * plant.A(z))).max()
        waves = np.abs(SPREAD).max() / plant.transit_times.max() * np.abs(slowness).max()
        return int(min(MOST_STEPS, (coupling + waves) * plant.length / RADIANS_PER_STEP))

    def ends(self, left: Array, s: complex) -> Complex:
        """The moving rows at z = length. A complex column travels as two real ones."""
        times_s = np.array([[s.real, s.imag], [-s.imag, s.real]])
        starts = np.stack([self.start.T, 0 * self.start.T], axis=2)
        ends = [march(self.z, left, self._diagonal, times_s, start)[-1] @ [1, 1j] for start in starts]
        return np.transpose(ends)

    def residual(self, matrix: Callable[[complex], Complex], closed: Array) -> float:
        plant = self._plant
        own = self.left[:, plant.positive, plant.positive].sum(axis=1)
        damping = np.diff(self.z[::2]) @ (own[:-1:2] + 4 * own[1::2] + own[2::2]) / 6
        delay = plant.transit_times[plant.positive].sum()
        errors = []
        for s in _spread(plant, closed):
            found, promised = (
                np.linalg.slogdet(matrix(s)),
                np.linalg.slogdet(s * np.eye(len(closed)) - closed),
            )
            ratio = (
                found.sign
                / promised.sign
                * np.exp(found.logabsdet - promised.logabsdet - s * delay - damping)
            )
            errors.append(abs(ratio - 1))
        return float(np.max(errors)) if np.isfinite(errors).all() else np.inf


def _spread(plant: Plant, closed: Array) -> Complex:
    """The waves' frequencies, and those of an ODE that is slower: only there would its errors show."""
    spread = SPREAD / plant.transit_times.max()
    sizes = np.abs(np.linalg.eigvals(closed))
    octaves = np.unique(np.round(np.log2(sizes[(sizes > 0) & (sizes < spread[0].real)])))
    return np.concatenate([spread, 2.0**octaves * (0.6 + 0.8j)])
