"""The ASE calculator, against finite differences and PySCF."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.calculator import PropertyNotImplementedError, SCFError
from ase.optimize import BFGS
from pyscf import dft, gto, scf

import gfjax
from tests.compilations import compilations

HARTREE_FOCK = {"basis": "sto-3g", "xc": "hf", "density_fit": False}
GAUSSIAN = {"basis": "sto-3g", "xc": "lda", "grid_level": 0, "tol": 1e-8}
WAVES = {"ecut": 8, "xc": "lda", "vacuum": 3, "tol": 1e-8}


def water(**keywords):
    return molecule("H2O", calculator=gfjax.Calculator(**keywords))


def first_gradient(atoms):
    return np.asarray(atoms.calc.solution.history.gradient_norm)[0]


def test_water_relaxes_to_the_known_geometry(tmp_path):
    atoms = water(**HARTREE_FOCK)
    atoms.rattle(0.05, seed=1)
    assert BFGS(atoms, trajectory=str(tmp_path / "a.traj"), logfile=None).run(1e-3, steps=30)
    # HF/STO-3G, as in Szabo and Ostlund's Modern Quantum Chemistry: 1.871 bohr and 100.0 degrees
    np.testing.assert_allclose(atoms.get_distances(0, [1, 2]) / units.Bohr, 1.871, atol=2e-3)
    assert atoms.get_angle(1, 0, 2) == pytest.approx(100.0, abs=0.1)
    assert ase.io.read(tmp_path / "a.traj").get_potential_energy() == atoms.get_potential_energy()


@pytest.mark.parametrize("keywords", [GAUSSIAN, WAVES], ids=["gaussian", "waves"])
def test_forces_are_the_slope_and_moves_are_warm_and_compile_nothing(keywords):
    atoms = water(**keywords)
    forces, start, cold = atoms.get_forces(), atoms.get_positions(), first_gradient(atoms)
    direction = np.random.default_rng(0).normal(size=(3, 3))
    energies = []
    for step in (1e-4, -1e-4):
        atoms.positions = start + step * direction
        with compilations() as compiled:
            energies.append(atoms.get_potential_energy())
            atoms.get_forces()
        # The first move may compile single operations.
        assert not [name for name in compiled if "advance" in name or "forces" in name]
        assert first_gradient(atoms) < cold / 30
    slope = (energies[0] - energies[1]) / 2e-4
    assert -slope == pytest.approx(np.vdot(forces, direction), abs=2e-5)
    assert not compiled


def test_units_match_pyscf():
    atoms = water(**GAUSSIAN)
    mf = dft.RKS(gto.M(atom=list(zip("OHH", atoms.positions, strict=True)), verbose=0), xc="lda")
    mf.grids.level = 0
    mf = mf.density_fit().run(conv_tol=1e-12)
    assert atoms.get_potential_energy() == pytest.approx(mf.e_tot * units.Hartree, abs=1e-7)
    np.testing.assert_allclose(atoms.get_dipole_moment(), mf.dip_moment() * units.Debye, atol=1e-5)


def test_the_box_stays_fixed_until_a_reset():
    atoms = water(**WAVES)
    energy, dipole = atoms.get_potential_energy(), atoms.get_dipole_moment()
    cell = atoms.calc.problem.molecule.cell
    assert dipole @ (atoms.positions[1] - atoms.positions[0]) > 0.05  # oxygen is the negative end
    atoms.translate(np.diag(cell) * units.Bohr)  # too far for the old orbitals to be used
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-6)
    np.testing.assert_allclose(atoms.get_dipole_moment(), dipole, atol=1e-5)
    atoms.positions[1, 1] += 0.001
    atoms.get_potential_energy()
    np.testing.assert_array_equal(atoms.calc.problem.molecule.cell, cell)
    atoms.calc.reset()
    atoms.get_potential_energy()
    assert atoms.calc.problem.molecule.cell[1, 1] > cell[1, 1]


def test_a_change_of_system_or_keywords_starts_afresh():
    calculator = gfjax.Calculator(**HARTREE_FOCK)

    def assert_as_new(atoms):
        new = gfjax.Calculator(**calculator.parameters)
        assert calculator.get_potential_energy(atoms) == pytest.approx(
            new.get_potential_energy(atoms), abs=1e-9
        )
        assert calculator.solution.steps == new.solution.steps > 0

    atoms = molecule("H2O")
    assert_as_new(atoms)
    atoms.symbols[0], atoms.info["charge"] = "F", 1  # as many electrons and functions
    assert_as_new(atoms)
    assert calculator.set(tol=1e-9) == {"tol": 1e-9}
    assert_as_new(atoms)
    assert calculator.set(tol=1e-9) == {} and calculator.results
    atoms.info["charge"] = 0
    with pytest.raises(gfjax.InputError, match="11 electrons"):
        calculator.get_potential_energy(atoms)


@pytest.mark.filterwarnings("ignore:The basis is linearly dependent", "ignore:Left out 1 dummy")
def test_orbitals_carry_over_in_a_pruned_basis():
    basis = [[0, [exponent, 1.0]] for exponent in (3.0, 0.5, 0.50001, 0.1)]
    atoms = Atoms("HXH", [[0, 0, 0], [1, 1, 1], [0, 0, 0.9]])
    xc = gfjax.Functional("0.6*lda,", exact_exchange=0.4)
    atoms.calc = gfjax.Calculator(
        basis=basis, xc=xc, charge=1, spin=1, density_fit="weigend", grid_level=0
    )
    forces, energy = atoms.get_forces(), atoms.get_potential_energy()
    atoms.positions[2, 2] += 1e-4
    assert (energy - atoms.get_potential_energy()) / 1e-4 == pytest.approx(forces[2, 2], abs=2e-3)
    assert first_gradient(atoms) < 1e-3 and not forces[1].any()


def test_an_unconverged_solve_raises_every_time():
    atoms = water(**HARTREE_FOCK, tol=0.0)
    for ask in (atoms.get_potential_energy, atoms.get_forces):
        with pytest.raises(SCFError, match="did not converge"):
            ask()
    assert not atoms.calc.results


def test_a_users_functional_has_an_energy_and_forces(tmp_path):
    def slater(up, down):
        return -1.5 * (3 / (4 * np.pi)) ** (1 / 3) * (up ** (4 / 3) + down ** (4 / 3))

    atoms = water(**GAUSSIAN | {"xc": slater})
    named = water(**GAUSSIAN)
    assert atoms.get_potential_energy() == pytest.approx(named.get_potential_energy(), abs=1e-7)
    np.testing.assert_allclose(atoms.get_forces(), named.get_forces(), atol=1e-6)
    atoms.write(tmp_path / "a.traj")
    assert "slater" in ase.io.read(tmp_path / "a.traj").calc.parameters["xc"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bases": "sto-3g"}, "Did you mean 'basis'"),
        ({"basis": "sto-3g", "ecut": 10}, "drop one"),
        ({"vacuum": 5}, "giving ecut"),
    ],
)
def test_bad_keywords_are_refused_at_once(keywords, message):
    with pytest.raises(gfjax.InputError, match=message):
        gfjax.Calculator(**keywords)


def test_forces_with_a_pseudopotential_that_has_no_projector():
    atoms = molecule("H2", calculator=gfjax.Calculator(**GAUSSIAN | {"basis": "gth-szv"}))
    force, energies = atoms.get_forces()[0, 2], []
    for shift in (1e-4, -2e-4):
        atoms.positions[0, 2] += shift
        energies.append(atoms.get_potential_energy())
    assert force == pytest.approx((energies[1] - energies[0]) / 2e-4, abs=1e-5)


def test_no_keywords_are_needed():
    atoms = molecule("H2", calculator=gfjax.Calculator())
    mf = dft.RKS(gto.M(atom=list(zip("HH", atoms.positions, strict=True)), basis="def2-svp"))
    expected = mf.set(xc="pbe", verbose=0).density_fit().kernel() * units.Hartree
    assert atoms.get_potential_energy() == pytest.approx(expected, abs=1e-6)


def test_set_sees_what_was_edited_in_place(tmp_path):
    basis, path, scale = {"H": "sto-3g"}, tmp_path / "h.nw", [1.0]
    atoms = molecule("H2", calculator=gfjax.Calculator(**HARTREE_FOCK | {"basis": basis}))
    first = atoms.get_potential_energy()
    basis["H"] = "sto-6g"
    assert atoms.calc.set(basis=basis) == {"basis": basis}
    assert atoms.get_potential_energy() < first - 0.1
    assert atoms.calc.set(basis=basis) == {} and atoms.calc.results

    def slater(up, down):
        return -scale[0] * (up ** (4 / 3) + down ** (4 / 3))

    path.write_text("H S\n 0.4 1.0\n")
    atoms.calc.set(basis=str(path), xc=slater)
    assert atoms.calc.set(basis=str(path), xc=slater) == {}
    path.write_text("H S\n 0.5 1.0\n")
    scale[0] = 0.9
    assert set(atoms.calc.set(basis=str(path), xc=slater)) == {"basis", "xc"}


def test_antiparallel_moments_break_the_symmetry():
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 3]], calculator=gfjax.Calculator(**HARTREE_FOCK))
    closed_shell = atoms.get_potential_energy()
    atoms.set_initial_magnetic_moments([1, -1])
    mf = scf.UHF(gto.M(atom="H 0 0 0; H 0 0 3", verbose=0))
    expected = mf.kernel(np.array([np.diag([1.0, 0]), np.diag([0, 1.0])])) * units.Hartree
    assert atoms.get_potential_energy() == pytest.approx(expected, abs=1e-6)
    assert expected < closed_shell - 5

    atoms = Atoms("H2", atoms.positions)
    atoms.calc = gfjax.Calculator(**HARTREE_FOCK, unrestricted=True, search=2)
    assert atoms.get_potential_energy() == pytest.approx(expected, abs=1e-6)
    atoms.positions[1, 2] += 0.01  # and the state that was found is followed
    assert atoms.get_potential_energy() == pytest.approx(expected, abs=1e-3)


def test_a_missing_derivative_is_named_and_energies_still_follow():
    def hcore(mol):
        return 1.01 * scf.hf.get_hcore(mol)

    atoms = water(**HARTREE_FOCK, hcore=hcore)
    with pytest.raises(PropertyNotImplementedError, match="get_hcore"):
        atoms.get_forces()
    atoms.positions[0, 2] += 0.01
    afresh = gfjax.Calculator(**HARTREE_FOCK, hcore=hcore).get_potential_energy(atoms)
    assert atoms.get_potential_energy() == pytest.approx(afresh, abs=1e-8)


def test_smearing_gives_both_energies_and_a_warm_start():
    atoms = water(**HARTREE_FOCK, smearing=0.15)
    mf = scf.RHF(gto.M(atom=list(zip("OHH", atoms.positions, strict=True)), verbose=0))
    mf = scf.addons.smearing(mf, sigma=0.15).run(conv_tol=1e-12)
    assert atoms.get_potential_energy() == pytest.approx(mf.e_zero * units.Hartree, abs=1e-4)
    free, cold = atoms.get_potential_energy(force_consistent=True), first_gradient(atoms)
    assert free == pytest.approx(mf.e_free * units.Hartree, abs=1e-6)
    atoms.positions[0, 2] += 1e-4
    assert atoms.get_potential_energy(force_consistent=True) != free
    assert first_gradient(atoms) < cold / 30


def test_a_real_space_grid_is_kept_until_it_is_left_behind():
    atoms = molecule("H2", calculator=gfjax.Calculator(spacing=0.5, radius=3.0, xc="lda"))
    force, cold, energies = atoms.get_forces()[0, 2], first_gradient(atoms), []
    for shift in (1e-4, -2e-4):
        atoms.positions[0, 2] += shift
        energies.append(atoms.get_potential_energy())
        assert first_gradient(atoms) < cold / 30
    assert force == pytest.approx((energies[1] - energies[0]) / 2e-4, abs=1e-3)
    atoms.translate([0.45, 0, 0])  # over a quarter of the radius, but near enough for old orbitals
    afresh = gfjax.Calculator(**atoms.calc.parameters).get_potential_energy(atoms)
    assert atoms.get_potential_energy() == pytest.approx(afresh, abs=1e-8)
