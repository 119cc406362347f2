import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gfjax._support.blocks import sum_over_blocks
from gfjax._support.compiling import jit

TABLE = np.random.default_rng(0).normal(size=(5, 4, 3))
X = np.array([0.3, -0.2, 0.5])


def fused(x, table):
    return sum_over_blocks(
        lambda a, i: jnp.sum(jnp.sin(a["t"][i] @ a["x"])), {"x": x, "t": table}, 5
    )


def plain(x, table):
    return jnp.sum(jnp.sin(table @ x))


@pytest.mark.parametrize(
    "derivative",
    [
        lambda f: f,
        lambda f: jax.grad(f, (0, 1)),
        lambda f: jax.jacfwd(f, (0, 1)),
        lambda f: jax.jacfwd(jax.grad(f), 1),
        lambda f: jax.jacrev(jax.jacfwd(f)),
        lambda f: jax.jacrev(jax.jacfwd(jax.grad(f))),
    ],
)
def test_every_mode_and_order_matches_plain_autodiff(derivative):
    expected = jit(derivative(plain))(X, TABLE)
    chex.assert_trees_all_close(jit(derivative(fused))(X, TABLE), expected, atol=1e-12, rtol=0)
