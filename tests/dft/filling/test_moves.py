"""Smeared and restricted open-shell problems that move to where more or less is pruned."""

import jax
import numpy as np
import pytest
from pyscf import gto

import gfjax

pytestmark = pytest.mark.filterwarnings("ignore:The basis is linearly dependent")
# At 0.8 Å all six functions are kept. At 0.6 Å the diffuse ones are too alike, and one is pruned.
BASIS = {"H": [[0, [1.2, 1]], [0, [0.001, 1]]]}
KINDS = {"smeared": {"smearing": 0.03}, "open shell": {"unrestricted": False}}


def chain(bond, **keywords):
    mol = gto.M(atom=[("H", (0, 0, bond * i)) for i in range(3)], basis=BASIS, spin=1, verbose=0)
    return gfjax.gaussian_problem(mol, xc="hf", density_fit=False, **keywords)


@pytest.mark.parametrize("kind", KINDS)
def test_a_move_either_way_gives_the_energy_and_forces_of_a_new_problem(kind):
    short, long = (chain(bond, **KINDS[kind]) for bond in (0.6, 0.8))
    assert short.orthonormalizer.shape[1] < long.orthonormalizer.shape[1]
    for here, there in ((short, long), (long, short)):
        moved, expected = here.with_positions(there.positions), gfjax.solve(there, tol=1e-8)
        solution = gfjax.solve(moved, tol=1e-8)
        assert solution.converged and abs(solution.energy - expected.energy) < 1e-7
    slope = jax.grad(lambda r: long.with_positions(r).energy(solution.orbitals))(short.positions)
    np.testing.assert_allclose(-slope, short.forces(expected.orbitals), atol=1e-6)


def test_under_jit_such_a_move_is_refused_by_name():
    long = chain(0.8, smearing=0.03)
    start = jax.jit(lambda r: long.with_positions(r).initial_orbitals)
    np.testing.assert_array_equal(start(long.positions * 1.01), long.initial_orbitals)
    with pytest.raises(Exception, match="Call with_positions outside jit"):
        start(long.positions * 0.75).block_until_ready()


def test_orbitals_in_rows_that_a_move_has_pruned_never_converge():
    long = chain(0.8)
    moved = jax.jit(long.with_positions)(long.positions * 0.75)
    with pytest.warns(gfjax.ConvergenceWarning, match="not basis functions of this problem"):
        assert not gfjax.solve(moved.with_initial_orbitals(long.initial_orbitals)).converged


def test_an_open_shell_is_followed_across_pruning_as_the_refusal_says():
    old, new = (chain(bond, unrestricted=False) for bond in (0.8, 0.6))
    u = gfjax.solve(old).orbitals
    with pytest.raises(gfjax.InputError, match="pruned, give it their problem too"):
        new.with_initial_orbitals(u)
    assert gfjax.solve(new.with_coefficients(old.coefficients(u), source=old)).overlap > 0.9
