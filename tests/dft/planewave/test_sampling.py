"""The warning for a crystal that is too small for the Γ point."""

import ase
import numpy as np
import pytest
from ase.build import bulk, fcc100, molecule, nanotube

import gfjax
from gfjax._support.warn import collected_warnings
from gfjax.dft.planewave.sampling import gamma_point_doubt
from gfjax.geometry.molecule import BOHR, Molecule

SILICON = bulk("Si", a=5.43, cubic=True)


def doubt(atoms):
    cell, ghosts = atoms.cell.array / BOHR, (False,) * len(atoms)
    return gamma_point_doubt(Molecule(atoms.symbols, atoms.positions / BOHR, ghosts, cell=cell))


def chain(step, cell):
    return ase.Atoms("H2", [(0, 0, 0), step], cell=cell, pbc=True)


@pytest.mark.parametrize(
    "crystal, errors",
    [
        (SILICON, [47.7, 4.0, 0.6]),
        (bulk("C", a=3.57, cubic=True), [74.2, 3.1, 0.0]),
        (bulk("MgO", "rocksalt", a=4.21, cubic=True), [30.5, 2.1, 0.97]),
        (bulk("Ar", a=5.26, cubic=True), [4.9, 0.5]),
        (bulk("Al", a=4.05, cubic=True), [55.1, 18.7]),
    ],
    ids=["Si", "C", "MgO", "Ar", "Al"],
)
def test_it_warns_where_the_error_is_over_a_millihartree(crystal, errors):
    """In mHa an atom, for n³ cells: pw.x 6.7 with n³ k-points against a finer mesh, in the LDA."""
    for n, error in enumerate(errors, 1):
        assert (doubt(crystal.repeat(n)) is not None) == (error > 1)


@pytest.mark.parametrize(
    "atoms, repeats",
    [
        (SILICON, (3, 3, 3)),
        (SILICON.repeat((3, 1, 3)), (1, 3, 1)),
        (bulk("Po", "sc", a=3.35), (5, 5, 5)),
        (fcc100("Cu", (2, 2, 2), vacuum=5), (3, 3, 1)),
        (nanotube(4, 4, vacuum=4), (1, 1, 5)),
        (chain((0.74, 0, 0), (2.2, 6, 6)), (4, 1, 1)),
        (ase.Atoms("C4", [(k, k, 0) for k in range(4)], cell=(4, 4, 8)), (2, 2, 1)),
    ],
)
def test_the_advised_supercell_follows_the_bonds_and_is_enough(atoms, repeats):
    assert f"atoms.repeat({repeats})" in doubt(atoms)
    assert doubt(atoms.repeat(repeats)) is None


@pytest.mark.parametrize(
    "name, side",
    [("He", 3), ("Na", 5.3), ("H2", 3), ("H2O", 4), ("CH4", 4), ("C6H6", 7.5), ("C60", 10)],
)
def test_a_molecule_in_a_tight_box_does_not_warn_wherever_it_lies(name, side):
    atoms = molecule(name) if len(ase.Atoms(name)) > 1 else ase.Atoms(name)
    atoms.set_cell([side] * 3)
    assert doubt(atoms) is None  # round the corner
    atoms.wrap(pbc=True)
    assert doubt(atoms) is None
    atoms.positions += side * np.random.default_rng(0).integers(-3, 4, (len(atoms), 3))
    assert doubt(atoms) is None


def test_building_warns_once_of_a_crystal_and_never_of_its_own_box():
    with collected_warnings() as caught:
        gfjax.plane_wave_problem(chain((1, 0, 0), (2, 4, 4)), ecut=1)
        gfjax.plane_wave_problem("H2", ecut=1, vacuum=1)
    assert ["too small for the Γ point" in message for message in caught] == [True]
