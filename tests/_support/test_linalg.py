import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from gfjax import manifold
from gfjax._support import lapack, linalg
from tests.toys import random_orbitals, toy

RANDOM = np.random.default_rng(0)


def lowered_for_tpu(function, problem):
    leaves, structure = jax.tree.flatten(problem)
    program = jax.jit(lambda leaves: function(jax.tree.unflatten(structure, leaves)))
    return jax.export.export(program, platforms=["tpu"])(leaves).mlir_module()


def test_the_search_for_lu_finds_one():
    assert "LuDecomposition" in lowered_for_tpu(jnp.linalg.inv, jnp.eye(3))


@pytest.mark.parametrize(
    ("build", "flow"),
    [
        (lambda: gfjax.gaussian_problem("H2", "sto-3g", "hf"), None),
        (lambda: gfjax.plane_wave_problem("H2", 3, "lda", vacuum=3), None),
        (lambda: gfjax.real_space_problem("H2", spacing=0.6, radius=2, xc="lda"), None),
        (toy, gfjax.Flow(gfjax.Verlet())),
    ],
)
def test_a_solve_asks_for_no_lu_which_a_tpu_lacks_in_float64(build, flow):
    text = lowered_for_tpu(lambda problem: gfjax.solve(problem, flow).energy, build())
    assert "@Qr" in text and not re.search("LuDecomposition|@lapack", text)


def test_the_cayley_step_by_qr_is_as_orthonormal(monkeypatch):
    u = random_orbitals(RANDOM, (60, 8))
    r = manifold.project(u, RANDOM.normal(size=u.shape)) / 10
    expected = manifold.cayley_step(u, u - r / 2, r, 1.0)
    monkeypatch.setattr(manifold, "solve", lapack.solve_by_qr)
    found = manifold.cayley_step(u, u - r / 2, r, 1.0)
    np.testing.assert_allclose(found, expected, atol=1e-14)
    assert manifold.orthogonality_error(found) < 1e-14


def test_a_trace_has_its_hessian_where_eigenvalues_are_degenerate():
    a = np.diag([1.0, 1.0, 2.0])
    d = RANDOM.normal(size=(3, 3))
    d = d + d.T

    def curvature(trace):
        return jax.jit(jax.hessian(lambda t: trace(a + t * d)))(0.0)

    found = curvature(lambda m: linalg.trace_of(lambda x: x**3, m))
    np.testing.assert_allclose(found, curvature(lambda m: jnp.trace(m @ m @ m)), rtol=1e-10)
