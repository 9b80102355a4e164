"""The continuous observer in the frequency domain, with no model in between.

With a = inv(M_y) (y - N_y xi) and e = a - x1(0), the unknowns (a, e, xi) fix x(0), and so x(z) by

    Lambda x' = (s - A) x - C1 xi - L e.

The measurement, the actuated boundary and the ODE then give as many equations.
"""

import numpy as np

from offline_design.backstepping.gains.result import Gains
from offline_design.models.elements import quadrature
from offline_design.plant.response.sweep import Sweep
from offline_design.plant.riemann import Plant
from runtime.compensator.realisation import Array, ComplexArray

_CHUNK = 2048
_PROFILE_TOLERANCE = 1e-3  # The profile is only for show.


class ObserverResponse:
    """The observer at the points `s`, driven by [y; applied u].

    `outputs` is the map to [feedback u; expected y; xi], as (len s, 2 p + n_xi, 2 p).
    Once the inputs have been zero for t_o, x = Gamma xi and xi' = observer_matrix xi.
    """

    def __init__(self, plant: Plant, gains: Gains, s: ComplexArray) -> None:
        self._plant, self._gains, self._s = plant, gains, s
        p, n = plant.p, plant.n
        self._a, self._e, self._xi = np.split(np.eye(2 * p + plant.n_xi), [p, 2 * p])
        self._start = np.vstack([np.zeros((n, 2 * p + plant.n_xi)), self._xi, self._e])
        self._start[plant.positive] = self._a - self._e
        self._start[plant.negative] = plant.Q0 @ self._a + plant.C2 @ self._xi
        sweep = Sweep(plant.segment, self._forcing, lambda z: np.asarray(gains.K_x(z), float), gains.breaks)
        parts = [self._solve(sweep, s[k : k + _CHUNK]) for k in range(0, len(s), _CHUNK)]
        self._unknowns, self.outputs = (np.concatenate(part) for part in zip(*parts, strict=True))

    def settled(self) -> tuple[Array, Array]:
        """The maps from xi to the feedback u and to the expected y, while x = Gamma xi."""
        plant, gains = self._plant, self._gains
        z, weights = quadrature(
            plant.length, [np.asarray(gains.breaks, float), np.linspace(0, plant.length, 129)]
        )
        inside = plant.length * np.tensordot(weights, gains.K_x(z) @ gains.Gamma(z), 1)
        reflected = plant.Q1 @ gains.Gamma(np.array([plant.length]))[0, plant.negative]
        expected = plant.M_y @ gains.Gamma(np.zeros(1))[0, plant.positive] + plant.N_y
        return np.linalg.solve(plant.G_u, -reflected - gains.K_xi - inside), expected

    def profile(self, count: int, z: Array) -> ComplexArray:
        """The map to x at the places `z` for the first `count` points, as (count, len z, n, 2 p)."""
        sweep = Sweep(
            self._plant.segment, self._forcing, breaks=self._gains.breaks, tolerance=_PROFILE_TOLERANCE
        )
        return np.asarray(sweep.along(self._s[:count], self._start, z) @ self._unknowns[:count, None])

    def _forcing(self, z: Array) -> Array:
        return np.concatenate([self._plant.C1(z), self._gains.L(z)], axis=2)

    def _solve(self, sweep: Sweep, s: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        plant, gains, p, (a, e, xi) = self._plant, self._gains, self._plant.p, (self._a, self._e, self._xi)
        end, to_u = sweep(s, self._start), np.linalg.inv(plant.G_u)
        reflected = plant.Q1 @ end[:, plant.negative]
        equations, outputs = np.empty((2, len(s), xi.shape[1], xi.shape[1]), complex)
        equations[:, :p] = plant.M_y @ a + plant.N_y @ xi
        equations[:, p : 2 * p] = to_u @ (end[:, plant.positive] - reflected)
        equations[:, 2 * p :] = s[:, None, None] * xi - plant.F @ xi - plant.B @ a - gains.L_xi @ e
        outputs[:, :p] = -to_u @ (reflected + gains.K_xi @ xi + end[:, plant.n :])
        outputs[:, p:] = np.vstack([plant.M_y @ (a - e) + plant.N_y @ xi, xi])
        unknowns = np.linalg.inv(equations)[:, :, : 2 * p].astype(complex)
        return unknowns, outputs @ unknowns
