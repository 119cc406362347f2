import subprocess
import sys

import ase.build
import numpy as np
import pytest
from ase import Atoms
from ase.collections import g2
from ase.data import covalent_radii
from pyscf import gto

from gfjax._support.errors import GfjaxWarning, InputError
from gfjax.geometry import load_molecule
from gfjax.geometry.lengths import length_doubt
from gfjax.geometry.molecule import BOHR, Molecule, electrons_by_spin

pytestmark = pytest.mark.filterwarnings("error::gfjax.GfjaxWarning")


def state(system, **options):
    molecule = load_molecule(system, **options)
    return molecule.charge, molecule.spin


def test_g2_matches_ase_and_tells_bohr_from_angstrom():
    for name in g2.names:
        atoms, molecule = g2[name], load_molecule(name)
        assert molecule.symbols == tuple(atoms.symbols) and molecule.name == name
        np.testing.assert_allclose(molecule.positions * BOHR, atoms.positions, atol=1e-12)
        up, down = electrons_by_spin(atoms.numbers.sum(), molecule.charge, molecule.spin)
        assert up - down == pytest.approx(atoms.get_initial_magnetic_moments().sum())
        assert length_doubt([molecule], unit_is_known=False) is None
        misread = Molecule(molecule.symbols, molecule.positions / BOHR, molecule.ghosts)
        assert len(atoms) == 1 or "like bohr" in length_doubt([misread], unit_is_known=False), name


@pytest.mark.parametrize(
    ("name", "formula", "spin"),
    [
        ("Water", "H2O", 0),
        ("benzene", "C6H6", 0),
        ("C60", "C60", 0),
        ("o2", "O2", 2),
        ("co", "CO", 0),
        ("Co", "Co", 3),
        ("he", "He", 0),
    ],
)
def test_names(name, formula, spin):
    molecule = load_molecule(name)
    assert (Atoms(molecule.symbols).get_chemical_formula(), molecule.spin) == (formula, spin)


def test_aspirin_has_its_bonds():
    molecule = load_molecule("aspirin")
    atoms = Atoms(molecule.symbols, molecule.positions * BOHR)
    radii = covalent_radii[atoms.numbers]
    neighbours = (atoms.get_all_distances() < 1.2 * (radii + radii[:, None])).sum(axis=1) - 1
    assert atoms.get_chemical_formula() == "C9H8O4"
    assert sorted(neighbours[atoms.numbers == 6]) == [3] * 8 + [4]
    assert sorted(neighbours[atoms.numbers == 8]) == [1, 1, 2, 2]


def test_a_file_shadows_a_name_but_a_directory_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "water").mkdir()
    (tmp_path / "benzene").write_text("1\n\nHe 0 0 0\n")
    assert load_molecule("water").symbols == ("O", "H", "H")
    assert load_molecule("benzene").symbols == ("He",)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        ("benzen", {}, "Did you mean 'benzene'"),
        ("absent.xyz", {}, "does not exist"),
        ("1\n\nH 0 0 0", {}, "several lines"),
        (42, {}, "not a geometry"),
        (Atoms(), {}, "no atoms"),
        ("water", {"charge": 0.5}, "whole number"),
        ("water", {"unit": "bohr"}, "in angstrom, not bohr"),
    ],
)
def test_bad_systems(system, options, message):
    with pytest.raises(InputError, match=message):
        load_molecule(system, **options)


def test_a_built_in_spin_is_a_default_for_the_neutral_molecule():
    assert state("O2", charge=0) == (0, 2)
    assert state("O2", spin=0) == (0, 0)
    assert state("O2", charge=-2) == (-2, 0)
    assert state("OH", charge=-1) == (-1, 0)


def test_ase_state_is_a_default():
    cation = ase.build.molecule("H2O", magmoms=[1, 0, 0])
    assert state(cation, charge=1) == (1, 1)
    assert state(ase.build.molecule("OH"), charge=-1) == (-1, 0)
    cation.set_initial_charges([0.2, 0.4, 0.4])
    assert state(cation) == (1, 1)
    cation.info = {"charge": -1, "multiplicity": 4}
    assert state(cation) == (-1, 3)
    assert state(cation, charge=0, spin=2) == (0, 2)
    with pytest.warns(GfjaxWarning, match="add up to 0.6"):
        assert state(Atoms("He", magmoms=[0.6])) == (0, 0)


def test_ase_cell_and_reloading():
    atoms = ase.build.molecule("O2", vacuum=3)
    for molecule in (load_molecule(atoms), load_molecule(load_molecule(atoms))):
        np.testing.assert_allclose(molecule.cell * BOHR, atoms.cell)
        np.testing.assert_allclose(molecule.positions * BOHR, atoms.positions)
        assert (molecule.name, molecule.spin) == ("O2", 2)


@pytest.mark.parametrize("make", [gto.M, gto.Mole])
def test_pyscf_mole(make):
    options = {"atom": "O1 0 0 0; H@2 0 0 1; ghost-He 0 2 0; X-H 2 0 0; xh 0 0 3", "spin": 2}
    mole = make(charge=1, **options)
    molecule = load_molecule(mole)
    assert molecule.symbols == ("O", "H", "He", "H", "H")
    assert molecule.ghosts == (False, False, True, True, True)
    assert (molecule.charge, molecule.spin) == (1, 2)
    np.testing.assert_array_equal(molecule.positions, gto.M(charge=1, **options).atom_coords())
    with pytest.raises(InputError, match="states charge 1"):
        load_molecule(mole, charge=0)


def test_names_and_xyz_need_no_heavy_import():
    script = (
        "import sys; from gfjax.geometry import load_molecule as load; "
        "load('benzene'); load('aspirin'); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "ase" in loaded and not {"jax", "scipy", "pyscf", "ase.io"} & set(loaded)
