"""Our `jit` must compose with every transformation, with or without an outer jit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from gfjax._support.compiling import jit
from tests.toys import approx, central_difference, toy, toy_energy

X = np.array([0.3, 0.7])


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        jax.jit,
        jax.vmap,
        jax.jacfwd,
        jax.jacrev,
        jax.hessian,
        jax.checkpoint,
        lambda f: jax.jacrev(jax.vmap(f)),
        lambda f: jax.vmap(jax.grad(f)),
        lambda f: jax.jit(jax.vmap(f)),
        lambda f: jax.jit(lambda x: x * f(X)),
        lambda f: jax.jacrev(lambda x: x * f(X)),
        lambda f: lambda x: jax.lax.map(f, x),
    ],
)
def test_transformations_compose(transform):
    np.testing.assert_allclose(transform(jit(jnp.sin))(X), transform(jnp.sin)(X), atol=1e-15)


def test_solve_can_be_differentiated_with_no_outer_jit():
    def energy(coupling):
        args = (toy().args[0], coupling)
        return gfjax.solve(gfjax.from_energy(toy_energy, toy().initial_orbitals, args)).energy

    assert jax.grad(energy)(0.7) == approx(central_difference(energy, 0.7, 1e-4), abs=1e-6)
