import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gfjax._support.blocks import sum_over_blocks
from gfjax._support.compiling import jit

TABLE = np.random.default_rng(0).normal(size=(5, 4, 3))
X = np.array([0.3, -0.2, 0.5])


def term(inputs, index):
    return jnp.sum(jnp.sin(inputs["table"][index] @ inputs["x"]))


def fused(x, table, count=5):
    return sum_over_blocks(term, {"x": x, "table": table}, count)


def plain(x, table, count=5):
    return jnp.sum(jnp.sin(table @ x) * (jnp.arange(5) < count)[:, None])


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


@pytest.mark.parametrize("axes", [(0, None, None), (None, 1, 0)], ids=["shared", "own counts"])
def test_a_traced_count_under_vmap_and_two_reverse_passes(axes):
    batches = (np.stack([X, -2 * X, X**2]), np.stack([TABLE, 2 * TABLE, -TABLE], 1), np.arange(3))
    single = (X, TABLE, np.array(3))
    args = [x if axis is None else y for x, y, axis in zip(single, batches, axes, strict=True)]

    def derivative(f):
        return jax.grad(lambda *args: jnp.sum(jax.vmap(jax.grad(f), axes)(*args) ** 2), (0, 1))

    expected = jit(derivative(plain))(*args)
    chex.assert_trees_all_close(jit(derivative(fused))(*args), expected, atol=1e-11, rtol=0)


def test_each_member_of_a_batch_stops_at_its_own_count():
    visited = []

    def noting(x, index):
        jax.debug.callback(lambda i: visited.append(int(i)), index)
        return x * index

    def total(count):
        return sum_over_blocks(noting, jnp.ones(()), count)

    assert jit(jax.vmap(total))(np.array([4, 0, 2])).tolist() == [6, 0, 1]
    jax.effects_barrier()
    assert sorted(visited) == [0, 0, 1, 1, 2, 3]


def test_a_linearised_gradient_keeps_nothing_for_each_block():
    table = jnp.asarray(TABLE)
    product = jax.linearize(jax.grad(lambda x: fused(x, table)), X)[1]
    assert sum(np.size(x) for x in jax.tree.leaves(product)) < table.size + 20
