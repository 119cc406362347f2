"""The starts and hops that a Gaussian problem offers to `search`."""

import itertools
import re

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
    found = [starts[label] for label in starts if re.fullmatch("N1 ↑↑↑, O2 ↓*2↓*", label)]
    oxygen = problem.origin.mean_field.mol.search_ao_label("O 2p")
    bond = np.array([1, 1, 1.5]) / np.linalg.norm([1, 1, 1.5])
    up = (np.asarray(start.initial_orbitals)[0, oxygen] for start in found)
    # The pair lies along the bond, or across it; the second way across is a copy by symmetry.
    np.testing.assert_allclose(sorted(np.sum((bond @ u) ** 2) for u in up), [0, 1], atol=0.1)
    state = problem.analyse(found[0].initial_orbitals)
    np.testing.assert_allclose(state["spin_populations"], [3, -2], atol=0.1)


def test_fragments_start_with_opposite_spins():
    problem = gfjax.from_pyscf(scf.UHF(mole("O 0 0 0; H 0 0 1; O 4 0 0; H 4 0 1")))
    starts = first(8, problem.starts(np.random.default_rng(0)))
    spins = [problem.analyse(start.initial_orbitals)["spin_populations"] for _, start in starts]
    assert any(s[0] * s[2] < -0.8 for s in spins)


def test_search_finds_the_lowest_state_of_a_broken_bond():
    problem = gfjax.from_pyscf(scf.UHF(mole("C 0 0 0; O 0 0 2.2", "6-31g")))
    minima = gfjax.search(problem, budget=8)
    # The lowest of ten starts of PySCF's Newton solver, with its instabilities followed
    assert minima[0].energy == pytest.approx(-112.46029, abs=1e-5)
    assert gfjax.to_pyscf(problem, minima[0]).stability(return_status=True)[2]
    assert minima[-1].start == "the first guess" and minima[-1].energy > minima[0].energy + 0.06
    assert np.diff([minimum.energy for minimum in minima]).min() > 1e-3
