"""A nuclear energy of the user's is mirrored, and its derivatives are refused by name."""

import jax
import numpy as np
import pytest
from pyscf import gto, qmmm, scf

import gfjax


class OwnMethod(gto.Mole):
    def energy_nuc(self, *_):
        return 5.0


class OwnProperty(gto.Mole):
    enuc = property(lambda self: 5.0, lambda self, value: None)


class OwnMeanField(scf.rohf.ROHF):
    def energy_nuc(self):
        return 5.0


def hydrogen(kind=gto.Mole, **changes):
    return kind(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", verbose=0).build().set(**changes)


CASES = [
    ("energy_nuc of the Mole", lambda: scf.RHF(hydrogen(energy_nuc=lambda *_: 5.0))),
    ("energy_nuc of the Mole", lambda: scf.RHF(hydrogen(OwnMethod))),
    ("enuc of the Mole", lambda: scf.RHF(hydrogen(OwnProperty))),
    ("mol.enuc", lambda: scf.RHF(hydrogen(enuc=5.0))),
    ("energy_nuc of the mean field", lambda: scf.RHF(hydrogen()).set(energy_nuc=lambda: 5.0)),
    ("energy_nuc of the mean field", lambda: OwnMeanField(hydrogen())),
]


@pytest.mark.parametrize(("cause", "make"), CASES)
def test_it_is_mirrored_but_not_moved(cause, make):
    problem = gfjax.from_pyscf(make())
    assert getattr(problem, "base", problem).nuclear_repulsion == 5.0
    u, positions = problem.initial_orbitals, problem.positions
    for function, argument in [(problem.forces, u), (problem.with_positions, positions)]:
        for call in (function, jax.jit(lambda x, function=function: function(x))):
            with pytest.raises(gfjax.InputError, match=cause):
                call(argument)


def test_a_mole_given_to_gaussian_problem_and_a_problem_given_to_jit():
    problem = gfjax.gaussian_problem(hydrogen(enuc=5.0), xc="hf", density_fit=False)
    with pytest.raises(gfjax.InputError, match="mol.enuc"):
        gfjax.vibrations(problem)
    with pytest.raises(Exception, match="mol.enuc"):  # wrapped in an error of JAX's
        jax.jit(lambda p: p.with_positions(p.positions).nuclear_repulsion)(problem).item()


def test_what_leaves_the_energy_as_it_was_is_not_refused():
    mol = hydrogen()
    plain = scf.RHF(mol.set(enuc=mol.energy_nuc()))
    unread = qmmm.mm_charge(scf.RHF(hydrogen(enuc=5.0)), [[0, 0, 3]], [0.0])
    for mf in (plain, unread):
        moved = gfjax.from_pyscf(mf).with_positions(np.array([[0, 0, 0], [0, 0, 2.0]]))
        assert moved.nuclear_repulsion == pytest.approx(0.5, abs=1e-12)
