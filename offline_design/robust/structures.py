"""Which entries of a controller the tuning may change."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from offline_design.plant.response.magnus import Real
from offline_design.robust.objective import Controller


@dataclass(frozen=True, eq=False)
class Family:
    """The controllers that are `base` plus `basis` times some numbers. Without a basis, all of that order."""

    base: Controller
    basis: Real | None = None

    def controller(self, numbers: Real) -> Controller:
        flat = numbers if self.basis is None else flattened(self.base) + self.basis @ numbers
        return Controller(
            *(flat[part].reshape(matrix.shape) for part, matrix in zip(self._parts, self.base, strict=True))
        )

    def numbers(self, controller: Controller) -> Real:
        if self.basis is None:
            return flattened(controller)
        return np.asarray(np.linalg.lstsq(self.basis, flattened(controller) - flattened(self.base))[0], float)

    def slope(self, gradient: Controller) -> Real:
        return flattened(gradient) if self.basis is None else flattened(gradient) @ self.basis

    @cached_property
    def _parts(self) -> list[slice]:
        ends = np.cumsum([matrix.size for matrix in self.base])
        return [slice(end - matrix.size, end) for end, matrix in zip(ends, self.base, strict=True)]


def flattened(controller: Controller) -> Real:
    return np.concatenate([matrix.ravel() for matrix in controller])


def pid_family(n_y: int, n_u: int, tick: float, integral: bool, lag: float | None) -> Family:
    """u = -kp y - ki integral of y - kd y', as `pid` samples it. The numbers are the gains that there are.

    `tick` and the derivative's `lag` are in the problem's unit of time.
    """

    def controller(kp: Real, ki: Real, kd: Real) -> Controller:
        A, B, C, D = [0.0] * n_u * integral, [ki] * integral, [-np.eye(n_u)] * integral, -kp - ki * tick / 2
        if lag is not None:
            rate = 1 / (lag + tick / 2)
            A, B, C, D = A + [-rate] * n_y, [*B, rate * np.eye(n_y)], [*C, rate * kd], D - rate * kd
        return Controller(
            np.diag(A), np.vstack([np.zeros((0, n_y)), *B]), np.hstack([np.zeros((n_u, 0)), *C]), D
        )

    base, used = controller(*np.zeros((3, n_u, n_y))), np.repeat([True, integral, lag is not None], n_u * n_y)
    units = np.eye(3 * n_u * n_y)[used].reshape(-1, 3, n_u, n_y)
    return Family(base, np.column_stack([flattened(controller(*unit)) - flattened(base) for unit in units]))
