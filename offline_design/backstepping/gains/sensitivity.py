"""How much of an unnoticed error in the input comes back as command, in the exact continuous loop.

With the true input v + d, the command is v = T(s) d. So the loop survives any errors in gain and delay,
separately on each input, that are smaller than 1 / rho(|T|) at every frequency. Write the plant's response
to x1(0) as x, and that of the observer's error to the innovation as e. With

    D(x) = x1(length) - Q1 x2(length),    J(x) = Q1 x2(length) + K_xi xi + integral K_x x dz,

    T = D(x) inv(D(x) + J(x)) (I + J(e) inv(D(e))) - I.

This is a quick, smooth guide for a search, good to a few per cent. `analysis` gives the true margins.
"""

from typing import NamedTuple

import numpy as np

from offline_design.backstepping.gains.certificate import Complex
from offline_design.backstepping.kernels.mesh import Array, Mesh, MeshFunction
from offline_design.backstepping.kernels.sensing import error_model
from offline_design.backstepping.kernels.sides import ObserverSide
from offline_design.plant.response.sweep import Sweep
from offline_design.plant.riemann import Plant

TOP = 80.0  # radians per longest transit
SHARPNESS = 8  # the power in the mean that stands for a maximum


class Response(NamedTuple):
    """x (len(s), nodes * n, p) and xi (len(s), n_xi, p), per unit of a signal with p channels."""

    x: Complex
    xi: Complex


class Sensitivity:
    def __init__(self, plant: Plant, breaks: Array) -> None:
        n, p, transit = plant.n, plant.p, plant.transit_times.max()
        self._plant = plant
        self._omega = np.concatenate(
            [np.geomspace(0.02, 1, 8)[:-1], np.arange(1, 20, 0.5), np.arange(20, TOP)]
        )
        self._s = (0.0137 + 1j * self._omega) / transit
        self._z = Mesh.split_at(breaks, 192).z * plant.length
        self._widths = np.diff(self._z)
        self._weights = np.convolve(self._widths, [0.5, 0.5])
        paths = Sweep(plant.segment, forcing=plant.C1, tolerance=1e-4).along(
            self._s, np.eye(n + plant.n_xi), self._z
        )
        self._fundamental = paths[..., :n]
        self._influence = np.linalg.inv(self._fundamental) / plant.speeds(self._z)[:, None, :]

        xi = self._resolvent(plant.F) @ plant.B
        start = np.zeros((len(self._s), n, p), dtype=complex)
        start[:, plant.positive], start[:, plant.negative] = np.eye(p), plant.Q0 + plant.C2 @ xi
        x = paths @ np.concatenate([start, xi], axis=1)[:, None]
        self._state = Response(x.reshape(len(x), -1, p), xi)
        self._error_resolvent = self._resolvent(error_model(plant).F)

    def _resolvent(self, F: Array) -> Complex:
        return np.linalg.inv(self._s[:, None, None] * np.eye(len(F)) - F)

    def wave_error(self, side: ObserverSide) -> Complex:
        """The part of the error that the cascade leaves to the PDE, per unit of it at the sensor."""
        plant = self._plant
        forcing = self._influence @ side.L_0(self._z)
        gathered = np.zeros_like(forcing)
        gathered[:, 1:] = np.cumsum(
            (forcing[:, :-1] + forcing[:, 1:]) * self._widths[:, None, None] / 2, axis=1
        )
        theta: Complex = self._fundamental @ (np.eye(plant.n)[:, plant.positive] + gathered)
        return theta.reshape(len(theta), -1, plant.p)

    def error(self, side: ObserverSide, theta: Complex, L_xi: Array) -> Response:
        """The observer's error per unit of d."""
        xi = -self._error_resolvent @ L_xi
        at_sensor = np.eye(self._plant.p) - side.C_xi @ xi
        xi = xi @ np.linalg.inv(self._input(theta) @ at_sensor)
        Gamma = side.Gamma(self._z).reshape(theta.shape[1], -1)
        return Response(theta @ np.linalg.inv(self._input(theta)) + Gamma @ xi, xi)

    def _input(self, x: Complex) -> Complex:
        plant = self._plant
        end = x[:, -plant.n :]
        return end[:, plant.positive] - plant.Q1 @ end[:, plant.negative]

    def feedback(self, K_x: MeshFunction) -> Array:
        """The row that takes x to the part of J that depends on it."""
        plant = self._plant
        row = K_x(self._z) * self._weights[:, None, None]
        row[-1][:, plant.negative] += plant.Q1
        return np.asarray(row.transpose(1, 0, 2).reshape(plant.p, -1))

    def cost(self, K_xi: Array, row: Array, error: Response) -> float:
        """The mean logarithm of the inverse margins in gain and in delay."""
        plant, identity = self._plant, np.eye(self._plant.p)
        D = self._input(self._state.x)
        closed = D + row @ self._state.x + K_xi @ self._state.xi
        T = D @ np.linalg.solve(closed, identity + row @ error.x + K_xi @ error.xi) - identity
        size = np.abs(np.linalg.eigvals(np.abs(np.linalg.solve(plant.G_u, T) @ plant.G_u))).max(axis=1)
        # No delay is an error of more than 2, so below a size of 1/2 a frequency hardly counts.
        hurry = self._omega * size**3 / (size**2 + 0.25)
        return float(np.log([np.linalg.norm(size, SHARPNESS), np.linalg.norm(hurry, SHARPNESS)]).mean())
