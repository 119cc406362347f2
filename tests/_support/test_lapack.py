"""No program gives LAPACK a batch, since two such calls at once can hang XLA's thread pool."""

import math
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from gfjax import manifold
from gfjax._support import lapack
from tests.toys import random_orbitals, toy, toy_energy

RANDOM = np.random.default_rng(0)


def batch_sizes(function, *arguments):
    """How many matrices each call of LAPACK takes, in the program for a CPU."""
    text = jax.jit(function).lower(*arguments).as_text()
    shapes = re.findall(r"custom_call @(?:lapack|blas)\w+\(.*? : \(tensor<([\dx]+)xf", text)
    assert len(shapes) == len(re.findall("custom_call @(?:lapack|blas)", text))
    return [math.prod(map(int, shape.split("x")[:-2])) for shape in shapes]


def test_the_search_for_batches_finds_one():
    assert batch_sizes(jax.vmap(jnp.linalg.cholesky), np.ones((3, 2, 4, 4))) == [6]


def solved(flow=None, stable=True):
    return lambda problem: gfjax.solve(problem, flow, stable=stable)


def radical(**keywords):
    return gfjax.gaussian_problem("Li", "sto-3g", "hf", density_fit=False, **keywords)


def response(problem):
    def dipole(field):
        applied = problem.with_field(field)
        return applied.dipole(gfjax.solve(applied).orbitals)

    return jax.jacrev(dipole)(jnp.zeros(3))


def on_the_manifold(u):
    d = manifold.project(u, jnp.roll(u, 1, -2))
    carried = manifold.parallel_transport(u, d, d)
    return manifold.geodesic_distance(u, manifold.geodesic(u, carried))


def toys():
    return gfjax.stack([toy(0), toy(1)])


PROGRAMS = {
    "smearing": (solved(), lambda: radical(smearing=0.02)),
    "smearing, differentiated": (response, lambda: radical(smearing=0.02)),
    "unrestricted": (solved(), radical),
    "open shells, mapped": (
        jax.vmap(solved()),
        lambda: gfjax.stack([radical(unrestricted=False)] * 2),
    ),
    "plane waves": (solved(), lambda: gfjax.plane_wave_problem("H", 3, "lda", vacuum=3)),
    "implicit, mapped": (jax.vmap(solved(gfjax.Flow(gfjax.Linear()))), toys),
    "a network, mapped": (jax.vmap(solved(gfjax.load_policy(), False)), toys),
    "unrolled, mapped": (jax.vmap(jax.grad(lambda p: gfjax.unroll(p, None, 2).energy)), toys),
    "from_energy, mapped": (
        jax.vmap(lambda u: gfjax.from_energy(toy_energy, u, toy().args).verdict),
        lambda: random_orbitals(RANDOM, (3, 12, 3)),
    ),
    "geodesics": (
        jax.vmap(jax.grad(on_the_manifold)),
        lambda: random_orbitals(RANDOM, (3, 2, 7, 3)),
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_lapack_gets_one_matrix_at_a_time(name):
    function, argument = PROGRAMS[name]
    assert set(batch_sizes(function, argument())) == {1}


def test_jaxs_factorisations_are_called_from_one_file():
    """So that code which the programs above do not reach is safe too."""
    package = Path(gfjax.__file__).parent
    calls = r"\b(jnp|jax\.numpy|jax\.scipy|lax)\.linalg\.(?!norm\b)|import .*\b(gmres|expm)\b"
    sources = {path: path.read_text(encoding="utf-8") for path in package.rglob("*.py")}
    found = {path.name for path, text in sources.items() if re.search(calls, text)}
    assert found == {"lapack.py"}


def test_mapped_routines_agree_with_numpy():
    a, b = RANDOM.normal(size=(3, 2, 4, 4)), RANDOM.normal(size=(2, 4, 5))
    x = jax.vmap(lapack.solve, (0, None))(a, b)
    np.testing.assert_allclose(a @ x, np.broadcast_to(b, x.shape), atol=1e-12)
    values = jax.vmap(jax.vmap(lapack.eigh), 1, 1)(a + a.mT)[0]
    np.testing.assert_allclose(values, np.linalg.eigvalsh(a + a.mT), atol=1e-13)


def jaxs_inverse_cholesky(a):
    return jnp.linalg.inv(jnp.linalg.cholesky(a))


@pytest.mark.parametrize(
    ("ours", "theirs", "shape"),
    [
        (lapack.inverse_cholesky, jaxs_inverse_cholesky, (2, 3, 3)),
        (lambda a: lapack.solve(a, a.mT**2), lambda a: jnp.linalg.solve(a, a.mT**2), (2, 3, 3)),
        (lapack.eigh, jnp.linalg.eigh, (2, 3, 3)),
        (lapack.svd, lambda a: tuple(jnp.linalg.svd(a, full_matrices=False)), (2, 5, 3)),
    ],
)
def test_two_derivatives_are_those_of_jax(ours, theirs, shape):
    a, d = 0.3 * RANDOM.normal(size=(2, *shape))
    a += np.eye(*shape[1:]) * [2, 3, 4]

    def derivatives(routine):
        def total(x):
            return sum(jnp.sum(jnp.sin(y + 0.3)) for y in jax.tree.leaves(routine(x)))

        return jax.jit(lambda: jax.jvp(jax.value_and_grad(total), (a,), (d,)))()

    for found, expected in zip(
        *map(jax.tree.leaves, map(derivatives, (ours, theirs))), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)
