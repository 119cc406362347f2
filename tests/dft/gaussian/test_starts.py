"""The starts and hops that a Gaussian problem offers to `search`."""

import itertools

import jax
import numpy as np
import pytest
from pyscf import dft, gto, scf

import gfjax


def mole(atom, basis="sto-3g", **settings):
    return gto.M(atom=atom, basis=basis, verbose=0, **settings)


def form(problem):
    leaves, tree = jax.tree.flatten(problem)
    return tree, [(leaf.shape, leaf.dtype) for leaf in leaves]


def first(count, starts):
    return list(itertools.islice(starts, count))


AWKWARD = {
    "no empty orbital": lambda: scf.RHF(mole("He")),
    "one electron": lambda: scf.UHF(mole("H 0 0 0; H 0 0 2", charge=1, spin=1)),
    "more down than up": lambda: scf.UHF(mole("O 0 0 0; H 0 0 1; X-H 0 2 0", spin=-1)),
    "fitted metal": lambda: scf.UHF(
        mole("Ti 0 0 0; O 0 0 1.6", "lanl2dz", ecp={"Ti": "lanl2dz"}, spin=2)
    ).density_fit("weigend"),
    "restricted": lambda: dft.RKS(mole("C 0 0 0; C 0 0 1.3", "gth-szv", pseudo="gth-pade")),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_starts_are_orthonormal_and_need_no_new_program(name):
    problem, random = gfjax.from_pyscf(AWKWARD[name]()), np.random.default_rng(0)
    u = np.asarray(problem.initial_orbitals)
    for label, start in first(6, problem.starts(random)) + first(4, problem.hops(u, random)):
        assert label and form(start) == form(problem)
        v = np.asarray(start.initial_orbitals)
        np.testing.assert_allclose(v.mT @ v, u.mT @ u, atol=1e-12)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(start.preconditioner))


def test_atoms_far_apart_start_with_antiparallel_spins_in_each_orientation():
    problem = gfjax.from_pyscf(scf.UHF(mole("N 0 0 0; O 1 1 1.5", spin=1)))
    starts = dict(first(8, problem.starts(np.random.default_rng(0))))
    along, *across = (f"N1 ↑↑↑, O2 {oxygen}" in starts for oxygen in ("2↓↓", "↓2↓", "↓↓2"))
    assert along and sum(across) == 1  # the two across the bond are copies by symmetry
    state = problem.analyse(starts["N1 ↑↑↑, O2 2↓↓"].initial_orbitals)
    np.testing.assert_allclose(state["spin_populations"], [3, -2], atol=0.1)


def test_fragments_start_with_opposite_spins():
    problem = gfjax.from_pyscf(scf.UHF(mole("O 0 0 0; H 0 0 1; O 4 0 0; H 4 0 1")))
    starts = first(8, problem.starts(np.random.default_rng(0)))
    spins = [problem.analyse(start.initial_orbitals)["spin_populations"] for _, start in starts]
    assert any(s[0] * s[2] < -0.8 for s in spins)
