"""Diagonalising a full Lambda(z): real speeds, and eigenvectors that are smooth in z.

With Lambda T = T diag(speeds) and w = T x, the system w_t = Lambda w_z + A w + C1 xi becomes

    x_t = diag(speeds) x_z + (inv(T) A T + diag(speeds) inv(T) T') x + inv(T) C1 xi.

Each eigenspace's basis is carried along z by projection (parallel transport), which needs no choice of sign
and also serves speeds that are equal along the whole length.
"""

from dataclasses import dataclass

import numpy as np

from offline_design.errors import PlantError
from offline_design.expressions.coefficients import Coefficient
from offline_design.expressions.profiles import Array
from offline_design.expressions.splines import Spline
from offline_design.plant.domain import Domain
from offline_design.plant.speeds import APART, EQUAL, check_speeds

_CELLS = (256, 1024, 4096)


@dataclass(frozen=True, eq=False)
class Eigenbasis:
    """T(z) = diag(scale) vectors(z), where `scale` takes out the units of w. Both curves may be constants."""

    speeds: Coefficient
    vectors: Spline
    scale: Array
    is_constant: bool

    def basis(self, z: Array) -> Array:
        """T, (len(z), n, n)."""
        return self.scale[:, None] * self.vectors(z)

    def transformed(self, z: Array, right: Array) -> Array:
        """inv(T) right."""
        return np.asarray(np.linalg.solve(self.vectors(z), right / self.scale[:, None]), dtype=float)

    def coupling(self, z: Array, A: Array) -> Array:
        """A in Riemann variables, with the derivative term."""
        result = self.transformed(z, A @ self.basis(z))
        if not self.is_constant:
            result += self.speeds(z)[:, :, None] * np.linalg.solve(self.vectors(z), self.vectors.slope(z))
        return result


def diagonalise(Lambda: Coefficient, domain: Domain, direction: int) -> Eigenbasis:
    """The eigenbasis of a matrix, with `direction` times the speeds falling. A list of speeds is its own."""
    n, ends = Lambda.shape[0], np.array([0, domain.length])
    if Lambda.shape == (n,):
        check_speeds(Lambda, domain)
        return Eigenbasis(Lambda, Spline.through(ends, np.array([np.eye(n)] * 2)), np.ones(n), True)
    problem = _Balanced(Lambda, _balance(np.abs(Lambda(domain.grid)).mean(axis=0)), direction)
    problem.check_hyperbolic(ends if Lambda.is_constant else domain.grid)
    constant = Coefficient(problem.speeds(ends)[0])
    twins = np.array(check_speeds(constant if Lambda.is_constant else problem.speeds, domain))
    if Lambda.is_constant:
        speeds, vectors = constant, Spline.through(ends, problem.transported(ends, twins))
    else:
        speeds, vectors = _refined(problem, domain, twins)
    largest = np.abs(problem.scale[:, None] * vectors(ends)[0]).max()
    return Eigenbasis(speeds, vectors, problem.scale / largest, Lambda.is_constant)


def _balance(size: Array) -> Array:
    """The scale of each variable that makes the rows and columns of a matrix alike in size."""
    scale = np.ones(len(size))
    for _ in range(40):
        for i in range(len(size)):
            row, column = size[i] @ scale / scale[i], size[:, i] @ (1 / scale) * scale[i]
            if row and column and min(row, column) < 0.7 * max(row, column):
                scale[i] *= np.sqrt(row) / np.sqrt(column)
    return scale


@dataclass(frozen=True)
class _Balanced:
    Lambda: Coefficient
    scale: Array
    direction: int

    def matrices(self, z: Array) -> Array:
        return self.Lambda(z) * self.scale / self.scale[:, None]

    def speeds(self, z: Array) -> Array:
        values = -self.direction * np.sort(-self.direction * np.linalg.eigvals(self.matrices(z)).real, axis=1)
        return np.where(np.abs(values) > 1e-12 * np.abs(values).max(axis=1, keepdims=True), values, 0.0)

    def check_hyperbolic(self, z: Array) -> None:
        values, vectors = np.linalg.eig(self.matrices(z))
        for k, i in np.argwhere(np.abs(values.imag) > APART * np.abs(values).max(axis=1, keepdims=True)):
            raise PlantError(
                f"Lambda: has the complex eigenvalue {values[k, i]:.4g} at z = {z[k]:.6g}, "
                "so the model is not "
                "hyperbolic and carries no waves there; check the signs of its entries"
            )
        # Rounding splits a defective eigenvalue in two, which would pass for speeds that nearly coincide.
        split = np.abs(np.diff(np.sort_complex(values), axis=1)) / np.maximum(np.abs(values).max(), 1e-300)
        nearly = ((split > EQUAL / 10) & (split < APART)).any(axis=1)
        if (nearly & (np.linalg.svd(vectors, compute_uv=False)[:, -1] < 10 * APART)).mean() > 0.25:
            raise _defective(z[nearly][0])

    def eigenvectors(self, z: Array, twins: Array) -> Array:
        """Any basis of each eigenspace, in the columns of its speeds."""
        matrices, speeds = self.matrices(z), self.speeds(z)
        vectors = np.empty_like(matrices)
        for first in np.unique(twins):
            group = np.flatnonzero(twins == first)
            shifted = matrices - speeds[:, group].mean(axis=1)[:, None, None] * np.eye(len(twins))
            _, singular, right = np.linalg.svd(shifted)
            for k in np.flatnonzero(singular[:, -len(group)] > 100 * EQUAL * singular[:, 0]):
                raise _defective(z[k])
            vectors[:, :, group] = right[:, -len(group) :].transpose(0, 2, 1)
            vectors[0][:, group] = _aligned(vectors[0][:, group])
        return vectors

    def transported(self, z: Array, twins: Array) -> Array:
        vectors = self.eigenvectors(z, twins)
        same = twins[:, None] == twins
        forth = np.linalg.solve(vectors[1:], vectors[:-1])
        try:
            # The mean of projecting forth, and of undoing the projection back, is of second order.
            steps = (forth * same + np.linalg.inv(np.linalg.inv(forth) * same)) / 2
        except np.linalg.LinAlgError:
            raise _too_sharp(z[np.abs(forth * ~same).max(axis=(1, 2)).argmax()]) from None
        carried = np.eye(len(twins))
        for node, step in enumerate(steps, 1):
            carried = step @ carried
            vectors[node] = vectors[node] @ carried
        return np.where(np.abs(vectors) > 1e-14 * np.abs(vectors).max(axis=1, keepdims=True), vectors, 0.0)


def _aligned(space: Array) -> Array:
    """The basis of an orthonormal `space` that is nearest to the user's own variables, in their order."""
    rest, chosen = space @ space.T, {}
    for _ in range(space.shape[1]):
        weights = np.diag(rest)
        axis = int(np.argmax(weights > 0.45 * weights.max()))
        chosen[axis] = rest[:, axis] / np.sqrt(weights[axis])
        rest = rest - np.outer(chosen[axis], chosen[axis])
    return np.column_stack([chosen[axis] for axis in sorted(chosen)])


def _refined(problem: _Balanced, domain: Domain, twins: Array) -> tuple[Coefficient, Spline]:
    for cells in _CELLS:
        z, nodes = domain.nodes(cells)
        speeds = Spline.through(nodes, problem.speeds(z)[:, twins.astype(int)])
        vectors = Spline.through(nodes, problem.transported(z, twins))
        middles = ((z[1:] + z[:-1]) / 2)[np.diff(nodes) > 0]
        T, expected = vectors(middles), speeds(middles)[:, :, None]
        found = np.linalg.solve(T, problem.matrices(middles) @ T)
        errors = np.abs(found / expected - np.eye(len(twins))).max(axis=(1, 2))
        if errors.max() < EQUAL:
            break
    if not errors.max() < APART:
        raise _too_sharp(middles[errors.argmax()])
    return Coefficient(np.zeros(len(twins)), function=speeds), vectors


def _defective(z: float) -> PlantError:
    return PlantError(
        f"Lambda: has a repeated speed without a full set of eigenvectors at z = {z:.6g}, so it cannot be "
        "diagonalised; make the speeds differ, or remove the z-derivative that couples those two waves"
    )


def _too_sharp(z: float) -> PlantError:
    return PlantError(
        f"Lambda: changes too sharply near z = {z:.6g} for its eigenvectors to be followed; "
        "smooth it, or list the ends of the steep part in `breaks`"
    )
