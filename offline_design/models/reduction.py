"""A plant as a small state space: its Galerkin model, reduced by frequency-weighted balancing.

The Hankel singular values of a plant with delays hardly fall off, so plain balancing would not prefer the
low modes. A low-pass weight on the inputs does. With a weight on one side only, the stable part stays stable
(D. Enns, "Model reduction with balanced realizations", IEEE Conference on Decision and Control, 1984).
"""

import math
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, signal

from offline_design.errors import PlantError, brief
from offline_design.models.elements import meshes
from offline_design.models.galerkin import Galerkin
from offline_design.models.high_frequency import HighFrequencyLimit
from offline_design.plant.network import Network, control_names
from offline_design.plant.response.transfer import Transfer
from offline_design.plantfile.spec import Spec
from runtime.compensator.realisation import Array
from runtime.display.libraries import library

MOST_ORDER = 100
WEIGHT_ORDER = 4  # of the Butterworth filter
UNDAMPED = 1e-6  # decay in a round trip

System = tuple[Array, Array, Array]


def reduced_model(plant: Network | Spec, order: int, *, bandwidth: float | None = None) -> Any:
    r"""A small continuous state-space model of a plant, for python-control.

    A fine Galerkin model is split into the poles that do not decay, which are all kept, and the rest.
    The rest is balanced with a low-pass weight, and its least important states are set to their steady
    values. So it stays stable and keeps its steady gain. No finite model has all the modes of a wave
    plant: compare it with `Plant.to_frd` over the band that you need.

    Parameters
    ----------
    plant : Spec, Plant or Network
        The plant. Its inputs and measurements give the model their names, with ``_`` for a dot.
    order : int
        The number of states, from 1 to 100. The model has fewer if more would add nothing.
    bandwidth : float, optional
        The corner of the weight, in rad/s. The default is :math:`\pi (r - n_\xi) / (2 T)` for the order
        :math:`r`, where :math:`T` is the sum of the waves' transit times.

    Returns
    -------
    control.StateSpace
        The model from u to y, in the user's units.

    Raises
    ------
    PlantError
        If the plant has more poles that do not decay than `order`.
    InputError
        If python-control is not installed.

    Examples
    --------
    >>> import pdeloop
    >>> spec = pdeloop.Target("heavy_rope").spec
    >>> model = pdeloop.reduced_model(spec, 12)
    >>> model.nstates, model.output_labels
    (12, ['load_force'])
    >>> exact = spec.plant.frequency_response(2j)[0, 0, 0]
    >>> bool(abs(model(2j) / exact - 1) < 0.01)
    True
    """
    if not isinstance(plant, Network | Spec):
        raise PlantError(f"plant: is a {type(plant).__name__}; give a Plant or a Spec")
    if not (isinstance(order, Integral) and 1 <= int(order) <= MOST_ORDER):
        raise PlantError(f"order: is {brief(order)}; give a whole number from 1 to {MOST_ORDER}")
    if bandwidth is not None and not 0 < bandwidth < math.inf:
        raise PlantError(f"bandwidth: is {brief(bandwidth)}; give a frequency above zero, in rad/s")
    control, network = library("control"), plant.plant if isinstance(plant, Spec) else plant
    margin = UNDAMPED / network.round_trip
    if HighFrequencyLimit(Transfer(network, tolerance=1e-4)).found_decay < -margin:
        raise PlantError(
            "plant: has infinitely many unstable poles, which no state space can keep; use its to_frd()"
        )
    # Waves that take the time T in all have two states in each 2 pi / T of frequency.
    bandwidth = bandwidth or 0.5 * np.pi * max(order - network.n_xi, 1) / network.transit_times.sum()
    model = Galerkin(network, meshes(network, max(6 * order, 8 * network.n, min(48 * network.n, 400))))
    kept, stable = _split((model.A, model.B, model.C), margin)
    if len(kept[0]) > order:
        raise PlantError(
            f"order: is {order}, but the plant has at least {len(kept[0])} poles that do not decay; give more"
        )
    (A, B, C), D = _residualised(_balanced(stable, bandwidth), order - len(kept[0]))
    matrices = linalg.block_diag(kept[0], A), np.vstack([kept[1], B]), np.hstack([kept[2], C]), model.D + D
    return control.ss(*matrices, **control_names(plant.signals))


def _split(system: System, margin: float) -> tuple[System, System]:
    """Two systems that add up to this one: that of the poles right of -`margin`, and that of the rest."""
    A, (scales, _) = linalg.matrix_balance(system[0], permute=False, separate=True)
    T, Z, k = linalg.schur(A, sort=lambda real, _: real > -margin)
    B, C = Z.T @ (system[1] / scales[:, None]), (system[2] * scales) @ Z
    X = linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if k else T[:k, k:]
    return (T[:k, :k], B[:k] - X @ B[k:], C[:, :k]), (T[k:, k:], B[k:], C[:, :k] @ X + C[:, k:])


def _balanced(system: System, bandwidth: float) -> System:
    """The states that matter at all, in the order of their weighted Hankel singular values."""
    A, B, C = system
    n, each = len(A), np.eye(B.shape[1])
    F, G, H, _ = (np.kron(each, part) for part in signal.zpk2ss(*signal.buttap(WEIGHT_ORDER)))
    # Every channel counts alike, whatever its unit.
    inputs, outputs = _unit_columns(B), _unit_columns(C.T)
    weighted = np.block([[A / bandwidth, inputs @ H], [np.zeros((len(F), n)), F]])
    drive = np.vstack([np.zeros((n, len(each))), G])
    reach = _root(linalg.solve_continuous_lyapunov(weighted, -drive @ drive.T)[:n, :n])
    sight = _root(linalg.solve_continuous_lyapunov(A.T / bandwidth, -outputs @ outputs.T))
    U, values, Vt = np.linalg.svd(sight.T @ reach)
    k = int((values > 1e-7 * values[0]).sum())
    left, right = (sight @ U[:, :k] / np.sqrt(values[:k])).T, reach @ Vt[:k].T / np.sqrt(values[:k])
    return left @ A @ right, left @ B, C @ right


def _residualised(system: System, k: int) -> tuple[System, Array]:
    """The first `k` states, with the others at their steady values, and the feedthrough that those leave."""
    A, B, C = system
    from_x, from_u = (-np.linalg.solve(A[k:, k:], part) for part in (A[k:, :k], B[k:]))
    slow = A[:k, :k] + A[:k, k:] @ from_x, B[:k] + A[:k, k:] @ from_u, C[:, :k] + C[:, k:] @ from_x
    return slow, C[:, k:] @ from_u


def _unit_columns(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=0)
    return np.asarray(matrix / np.where(lengths > 0, lengths, 1))


def _root(gramian: ArrayLike) -> Array:
    values, vectors = np.linalg.eigh(np.asarray(gramian, float))
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))
