import numpy as np
import pytest
import scipy.linalg

from gfjax import manifold
from tests.toys import approx, random_orbitals, toy


@pytest.fixture(params=range(3))
def point_and_tangents(request):
    random = np.random.default_rng(request.param)
    u = random_orbitals(random)
    d, x, y = (np.asarray(manifold.project(u, random.normal(size=u.shape))) for _ in range(3))
    return u, d / np.linalg.norm(d), x, y


def test_geodesic_and_transport_are_the_matrix_exponential(point_and_tangents):
    u, d, x, _ = point_and_tangents
    rotation = scipy.linalg.expm(0.7 * (d @ u.T - u @ d.T))
    np.testing.assert_allclose(manifold.geodesic(u, d, 0.7), rotation @ u, atol=1e-14)
    np.testing.assert_allclose(manifold.parallel_transport(u, d, x, 0.7), rotation @ x, atol=1e-13)


def test_transport_keeps_inner_products_and_tangency(point_and_tangents):
    u, d, x, y = point_and_tangents
    moved_x, moved_y = (manifold.parallel_transport(u, d, z, 1.3) for z in (x, y))
    assert manifold.inner(moved_x, moved_y) == approx(np.vdot(x, y), abs=1e-13)
    assert manifold.norm(moved_x) == approx(np.linalg.norm(x), abs=1e-13)
    assert manifold.norm(manifold.geodesic(u, d, 1.3).T @ moved_x) < 1e-13


@pytest.mark.parametrize("length", [1e-11, 0.3, 1.2])
def test_distances(point_and_tangents, length):
    u, d, _, _ = point_and_tangents
    w = np.asarray(manifold.geodesic(u, d, length)) @ random_orbitals(
        np.random.default_rng(5), (3, 3)
    )
    assert manifold.geodesic_distance(u, w) == approx(length, abs=1e-14)
    best = scipy.linalg.orthogonal_procrustes(w, u)[0]
    assert manifold.chordal_distance(u, w) == approx(np.linalg.norm(u - w @ best), abs=1e-14)


def test_padding_changes_nothing(point_and_tangents):
    u, d, _, _ = point_and_tangents

    def padded(x):
        return np.pad(np.asarray(x)[None], ((0, 1), (0, 2), (0, 1)))

    w = manifold.geodesic(padded(u), padded(d), 0.5)
    np.testing.assert_allclose(w, padded(manifold.geodesic(u, d, 0.5)), atol=1e-14)
    assert manifold.geodesic_distance(padded(u), w) == approx(0.5, abs=1e-14)
    assert manifold.orthogonality_error(w) < 1e-14


def test_gradient_and_hessian_are_the_derivatives_along_a_geodesic(point_and_tangents):
    u, d, _, _ = point_and_tangents
    problem, h = toy(), 1e-4
    before, at, after = (problem.energy(manifold.geodesic(u, d, t)) for t in (-h, 0, h))
    assert np.vdot(problem.gradient(u), d) == approx((after - before) / (2 * h), abs=1e-7)
    second = (after - 2 * at + before) / h**2
    assert np.vdot(problem.hessian_product(u, d), d) == approx(second, abs=1e-6)
