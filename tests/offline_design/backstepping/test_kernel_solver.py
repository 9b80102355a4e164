"""The kernel solver against a closed form, its own equations, and NumPy twins of its compiled loops."""

import numpy as np
import pytest
from scipy.linalg import expm

from offline_design.backstepping.gains.synthesis import design
from offline_design.backstepping.kernels._characteristics import PAD, march, sample
from offline_design.backstepping.kernels.mesh import Mesh
from offline_design.backstepping.kernels.samples import kernel_samples
from offline_design.backstepping.kernels.volterra import solve_volterra
from offline_design.plant.riemann import Plant
from offline_design.plantfile.spec import Spec
from tests.support.closed_form import exact_kernel
from tests.support.random_plants import random_spec

SPEEDS = [(1, 2), (1.5, 1.5), (2, 1)]
Z = np.linspace(0, 1, 41)


def two_waves(mu, lam):
    return Spec.from_plant(Plant(Lambda=[mu, -lam], A=[[0, 2], [1.5, 0]], Q0=0.5, Q1=0.3))


def test_the_closed_form_gives_its_known_value():
    assert exact_kernel(2, 1, 1.5, 2, 0.5, 1.0, 0.0)[1] == pytest.approx(-0.85140716564, abs=1e-10)


@pytest.mark.parametrize(("mu", "lam"), SPEEDS)
def test_both_gains_match_the_closed_form(mu, lam):
    gains = design(two_waves(mu, lam))
    assert gains.K_x(Z)[:, 0] == pytest.approx(-exact_kernel(mu, lam, 1.5, 2, 0.5, 1.0, Z), abs=2e-6)
    dual = exact_kernel(mu, lam, 2, 1.5, 0.3 * mu / lam, 1.0, 1 - Z)
    assert gains.L(Z)[:, :, 0] == pytest.approx(-mu * dual, abs=2e-6)


@pytest.mark.parametrize(("mu", "lam"), SPEEDS)
def test_the_whole_triangle_matches_the_closed_form(mu, lam):
    z, K, R = kernel_samples(two_waves(mu, lam), 33)
    a, b = np.tril_indices(len(z))
    assert K[a, b, 0] == pytest.approx(exact_kernel(mu, lam, 1.5, 2, 0.5, z[a], z[b]), abs=2e-5)
    assert R[a, b, :, 0] == pytest.approx(
        exact_kernel(mu, lam, 2, 1.5, 0.3 * mu / lam, 1 - z[b], 1 - z[a]), abs=2e-5
    )
    assert np.isnan(K[np.triu_indices(len(z), 1)]).all()


@pytest.mark.parametrize(("mu", "lam"), SPEEDS)
def test_a_smooth_kernel_converges_at_above_second_order(mu, lam):
    exact = -exact_kernel(mu, lam, 1.5, 2, 0.5, 1.0, Z)
    coarse, fine = (np.abs(design(two_waves(mu, lam), cells=n).K_x(Z)[:, 0] - exact).max() for n in (16, 64))
    assert np.log(coarse / fine) / np.log(4) > 2.2


@pytest.mark.parametrize("boundary", ["continue", "zero"])
def test_a_kernel_with_jumps_converges_at_second_order_or_better(boundary):
    spec = random_spec(6).with_(design={"controller_boundary": boundary, "observer_boundary": boundary})
    coarse, fine, finest = (design(spec, cells=cells) for cells in (24, 96, 384))
    z = (np.arange(4000) + 0.5) / 4000
    for gain in ("K_x", "L"):
        errors = [np.abs(getattr(g, gain)(z) - getattr(finest, gain)(z)).mean() for g in (coarse, fine)]
        assert errors[0] / errors[1] > 15
    assert coarse.certificate.residual / fine.certificate.residual > 16


def test_the_free_boundary_data_is_what_the_file_says():
    plant = Plant(
        Lambda=[-1, "1+z", "3+z"], A=np.full((3, 3), 0.7), Q0=[[0.5, 0.2]], Q1=[[0.1], [0.4]], length=2
    )
    data = {"controller_boundary": [[0, 0.6], [0, 0]], "observer_boundary": [[0, 0], [-0.4, 0]]}
    gains = design(Spec.from_plant(plant, design=data))
    assert gains.certificate.passed
    assert gains.K_x(2 * Z)[:, 0, 2] == pytest.approx(-0.6, abs=1e-6)  # without an ODE, K_x = -K(length, .)
    assert gains.L(2 * Z)[:, 2, 0] == pytest.approx(0.4, abs=1e-5)  # and L = -R_I(., 0) Lambda(0)


def twin_kernel_edge(speeds, A, Q0, i, cells=40):
    """K(1, zeta) of row i by plain successive approximation: constant coefficients, zero free data."""
    from scipy.ndimage import map_coordinates

    n, p = len(speeds), Q0.shape[1]
    z, share = np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2, indexing="ij")
    zeta, K = z * share, np.zeros((n, cells + 1, cells + 1))

    def at(field, z, zeta):
        return map_coordinates(
            field, [z * cells, zeta / np.maximum(z, 1e-12) * cells], order=1, mode="nearest"
        )

    for _ in range(10):
        for j in reversed(range(n)):
            a, b = speeds[i], speeds[j]
            # The time back along the characteristic to the diagonal, and to the other boundary.
            diagonal = (z - zeta) / (a - b) if j != i else np.full_like(z, np.inf)
            other = (z - 1) / a if j < i else zeta / b if j < p else np.full_like(z, np.inf)
            from_diagonal = np.abs(diagonal) <= np.abs(other)
            back = np.where(from_diagonal, diagonal, other)
            base = -np.tensordot(Q0[:, j] * speeds[p:] / b, K[p:], 1) if i <= j < p else 0 * z
            data = np.where(from_diagonal, A[i, j] / (b - a or 1), at(base, z - a * back, 0 * z))
            source, t = np.tensordot(A[:, j], K, 1), (np.arange(12)[:, None, None] + 0.5) / 12 * back
            K[j] = data + back * at(source, z - a * t, zeta - b * t).mean(axis=0)
    return K[:, -1].T


def test_the_sweeps_agree_with_a_numpy_twin():
    speeds, Q0 = np.array([2.3, 1, -1.4]), np.array([[0.5, -0.3]])
    A = np.array([[0, 0.8, 0.5], [-0.6, 0, 0.7], [0.9, -0.4, 0]])
    plant = Plant(Lambda=speeds, A=A, Q0=Q0, Q1=Q0.T)
    K_x = design(Spec.from_plant(plant, design={"controller_boundary": "zero"})).K_x(Z[:-1])
    for i in range(2):
        assert -K_x[:, i] == pytest.approx(twin_kernel_edge(speeds, A, Q0, i)[:-1], abs=0.02)


def test_sampling_and_the_mesh_are_exact_for_cubics():
    cubic = np.polynomial.Polynomial([1, -2, 0.5, 0.1])
    columns = np.array([[0, 0.3, 4.5, 8.9], [0, 0.5, 1.7, 3.2]])
    field = np.tile(cubic(np.arange(6.0 + PAD)), (2, 1))
    assert sample(field, np.array([5.0, 0.0]), columns) == pytest.approx(cubic(columns), rel=1e-13)
    mesh = Mesh.split_at([0.3, 0.3 + 1e-12, 1.0], 10)
    assert mesh.interpolate(cubic(mesh.z) + (mesh.z > 0.3), Z) == pytest.approx(
        cubic(Z) + (Z >= 0.3), rel=1e-13
    )


def test_the_march_agrees_with_the_matrix_exponential():
    rng = np.random.default_rng(0)
    left, diagonal, right, start = (rng.normal(size=shape) for shape in ((2, 3), 2, (4, 4), (3, 4)))
    z = np.linspace(0, 1, 401)
    whole = np.kron(np.vstack([left, np.zeros(3)]), np.eye(4)) + np.kron(np.diag([*diagonal, 0]), right.T)
    end = march(z, np.tile(left, (401, 1, 1)), np.tile(diagonal, (401, 1)), right, start)[-1]
    assert end.ravel() == pytest.approx((expm(whole) @ start.ravel())[:8], abs=1e-8)


def test_a_volterra_system_with_a_constant_kernel_is_an_exponential():
    D, f = np.array([[1.0, -2], [3, 0.5]]), np.array([1.0, 2])
    r = solve_volterra(np.tile(D, (1500, 1, 1)), np.tile(f, (1501, 1)), 1 / 1500)
    assert r[-1] == pytest.approx(f @ expm(-D), abs=2e-6)
