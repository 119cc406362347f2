"""Problems and solutions survive `pickle` and `deepcopy`, with all that they know."""

import copy
import pickle
import subprocess
import sys

import ase.build
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, gto, scf

import gfjax
from tests.toys import toy

H2 = [("H", (0, 0, 0)), ("H", (0, 0, 0.74))]


def gaussian(xc="hf", **keywords):
    return gfjax.gaussian_problem("H2", "sto-3g", xc, grid_level=0, **keywords)


def with_a_network():
    class Scaled(eqx.Module):
        factor: jax.Array

        def __call__(self, up, down):
            return -jax.nn.softplus(self.factor) * (up ** (4 / 3) + down ** (4 / 3))

    problem = gaussian(Scaled(jnp.array(0.1)), density_fit=False)
    trained = jax.tree.map(lambda x: 2 * x if eqx.is_inexact_array(x) else x, problem.functional)
    return eqx.tree_at(lambda p: p.functional, problem, trained)


def with_own_hamiltonian():
    mol = gto.M(atom=H2, basis="sto-3g", symmetry=True, verbose=0)
    mf = scf.RHF(mol)
    mf.get_hcore = lambda *_: 1.1 * scf.hf.get_hcore(mol)
    return gfjax.from_pyscf(mf)


def from_a_finished_run():
    mf = dft.UKS(gto.M(atom=H2, basis="sto-3g", verbose=0), xc="lda").density_fit()
    mf.grids.level = 0
    return gfjax.from_pyscf(mf.run())


def closing_over_an_array():
    levels = np.arange(4.0)[:, None] + 1
    return gfjax.from_energy(
        lambda u, _: jnp.sum(levels * jax.nn.relu(u**2)),
        np.full((4, 1), 0.5),
        precondition=lambda u, x, _: x / levels,
    )


BUILDERS = {
    "defaults": gaussian,
    "solvent": lambda: gaussian(solvent="water"),
    "x2c": lambda: gaussian(x2c=True),
    "point charges": lambda: gaussian(point_charges=[[0, 0, 3, 0.5]]),
    "dispersion": lambda: gaussian("b3lyp-d3bj"),
    "smearing": lambda: gaussian(smearing=0.05),
    "open shell": lambda: gaussian(charge=1, spin=1, unrestricted=False),
    "moved": lambda: gaussian().with_positions([[0, 0, 0], [0, 0, 1.5]]).with_field([0, 0, 0.01]),
    "lambda": lambda: gaussian(lambda a, b: -(a ** (4 / 3)) - b ** (4 / 3)),
    "network": with_a_network,
    "hcore": with_own_hamiltonian,
    "finished run": from_a_finished_run,
    "plane waves": lambda: gfjax.plane_wave_problem("H2", 3, "lda", vacuum=3),
    "grid": lambda: gfjax.real_space_problem("H2", spacing=0.6, radius=2, xc="lda"),
    "from_energy": closing_over_an_array,
    "wrapped": lambda: gfjax.from_energy(lambda u, p: p.energy(u), np.eye(2, 1), gaussian()),
    "float32": lambda: toy().astype(jnp.float32),
}
# The reader sends back what it got, the energies that take a user's function, and a moved problem.
READER = """
import pickle, sys
import gfjax, jax
problems = pickle.load(sys.stdin.buffer)
described = {name: p.describe() for name, p in problems.items() if hasattr(p, "describe")}
energy_of = jax.jit(lambda p: p.energy(p.initial_orbitals))
energies = {name: energy_of(problems[name]) for name in ("lambda", "network", "from_energy")}
moved = problems["solvent"].with_positions([[0, 0, 0], [0, 0, 1.6]])
pickle.dump((problems, described, energies, moved), sys.stdout.buffer)
"""
energy_of = jax.jit(lambda problem: problem.energy(problem.initial_orbitals))


def assert_same_arrays(found, expected):
    pairs = (jax.tree.leaves(eqx.filter(x, eqx.is_array)) for x in (found, expected))
    for new, old in zip(*pairs, strict=True):
        np.testing.assert_array_equal(new, old, strict=True)


@pytest.fixture(scope="module")
def problems():
    return {name: build() for name, build in BUILDERS.items()}


def test_another_process_gets_the_same_problems(problems):
    sent = pickle.dumps(problems)
    child = subprocess.run([sys.executable, "-c", READER], input=sent, capture_output=True)
    assert child.returncode == 0, child.stderr.decode()
    returned, described, energies, moved = pickle.loads(child.stdout)
    assert_same_arrays(returned, problems)
    assert described == {name: problems[name].describe() for name in described}
    for name, energy in energies.items():
        assert energy == pytest.approx(float(energy_of(problems[name])), rel=1e-12), name
    expected = problems["solvent"].with_positions([[0, 0, 0], [0, 0, 1.6]])
    assert float(energy_of(moved)) == pytest.approx(float(energy_of(expected)), abs=1e-12)


@pytest.mark.parametrize("name", BUILDERS)
def test_a_deep_copy_is_equal(problems, name):
    again = copy.deepcopy(problems[name])
    assert jax.tree.structure(again) == jax.tree.structure(problems[name])
    assert_same_arrays(again, problems[name])


@pytest.mark.parametrize("again", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_stacks_solutions_and_flows_are_copied(problems, again):
    solution = gfjax.solve(toy())
    stacks = [gfjax.stack([toy(0), toy(1)]), gfjax.stack([problems["defaults"]] * 2)]
    for value in (solution, gfjax.init(toy()), gfjax.gf_ex(), *stacks):
        assert_same_arrays(again(value), value)
    assert again(solution).status == "converged" and repr(again(solution)) == repr(solution)


def test_a_function_that_has_changed_is_not_pickled_as_the_old_one():
    scale = 1.0
    functional = gfjax.Functional(lambda a, b: -scale * (a + b) ** (4 / 3))
    scale = 2.0
    with pytest.raises(gfjax.InputError, match="has changed"):
        pickle.dumps(functional)


@pytest.mark.parametrize("again", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_method_and_a_calculator_that_has_run_are_copied(problems, again):
    problem = problems["float32"]
    assert again(problem.energy)(problem.initial_orbitals) == problem.energy(
        problem.initial_orbitals
    )
    slater = gfjax.Calculator(basis="sto-3g", grid_level=0, xc=lambda a, b: -((a + b) ** (4 / 3)))
    atoms = ase.build.molecule("H2", calculator=slater)
    atoms.get_potential_energy()
    both = atoms, again(atoms)
    for each in both:
        each.positions[0, 2] += 0.05
    assert both[1].calc is not slater
    assert both[1].get_potential_energy() == pytest.approx(both[0].get_potential_energy(), abs=1e-9)
