"""to_pyscf gives a Mole's symmetry and the chkfile back, as PySCF's own run would leave them."""

import numpy as np
import pytest
from pyscf import dft, gto, mcscf, qmmm, scf, symm
from scipy.spatial.transform import Rotation

import gfjax

pytestmark = pytest.mark.filterwarnings("error::gfjax.GfjaxWarning")

WATER = "O 0 0 0; H 0 -0.757 0.587; H 0 0.757 0.587"
HYDROXYL = "O 0 0 0; H 0 0 0.97"
HYDROGEN_FLUORIDE = "F 0 0 0; H 0 0 0.92"


def tilted(atom, **settings):
    turn = Rotation.from_rotvec([0.3, 0.7, -0.4])
    atoms = [(symbol, turn.apply(r) + [0.3, 1, 2]) for symbol, r in gto.format_atom(atom)]
    defaults = {"basis": "sto-3g", "symmetry": True, "verbose": 0}
    return gto.M(atom=atoms, unit="bohr", **defaults | settings)


def handed_back(source):
    problem = gfjax.from_pyscf(source) if isinstance(source, scf.hf.SCF) else source
    return gfjax.to_pyscf(problem, gfjax.solve(problem, tol=1e-8))


def by_spin(mf, name):
    return getattr(mf, name) if isinstance(mf, scf.uhf.UHF) else [getattr(mf, name)]


def assert_same_state(mf, reference):
    reference.run(conv_tol=1e-13, conv_tol_grad=1e-8)
    mol = mf.mol
    assert type(mf).__name__ == type(reference).__name__ and mf.irrep_nelec == {}
    assert (mol.symmetry, mol.groupname) == (reference.mol.symmetry, reference.mol.groupname)
    assert mf.e_tot == pytest.approx(reference.e_tot, abs=1e-7)
    for spin, c in enumerate(by_spin(mf, "mo_coeff")):
        found = symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, np.asarray(c), check=True)
        assert (found == c.orbsym).all()
        for name in ("mo_energy", "mo_occ"):
            ours, theirs = by_spin(mf, name)[spin], by_spin(reference, name)[spin]
            labels = by_spin(reference, "mo_coeff")[spin].orbsym
            for irrep in mol.irrep_id:
                np.testing.assert_allclose(ours[found == irrep], theirs[labels == irrep], atol=1e-5)


def coarse(mf):
    mf.grids.level = 0
    return mf


SYMMETRIC = {
    "subgroup": lambda: scf.RHF(tilted(WATER, symmetry_subgroup="C2")),
    "named group and x2c": lambda: scf.RHF(tilted(WATER, symmetry="Cs")).x2c(),
    "atom": lambda: scf.RHF(tilted("Ne")),
    "uhf": lambda: scf.UHF(tilted(WATER, charge=1, spin=1)),
    "rohf": lambda: scf.ROHF(tilted("N 0 0 0; H 0 0 1", spin=2)),
    "smearing": lambda: scf.RHF(tilted(HYDROGEN_FLUORIDE)).smearing(0.2),
    "grid, fit and cavity": lambda: coarse(dft.RKS(tilted(WATER), xc="lda")).density_fit().PCM(),
}


@pytest.mark.parametrize("name", SYMMETRIC)
def test_the_orbitals_are_those_of_pyscfs_own_run(name):
    assert_same_state(handed_back(SYMMETRIC[name]()), SYMMETRIC[name]())


@pytest.mark.parametrize(
    ("atom", "irreps"), [(WATER, ("A1", "B1", "B2")), ("Li 0 0 0; H 0 0 1.6", ("A1", "E1x", "E1y"))]
)
def test_wfnsym_finds_the_same_states(atom, irreps):
    def states(mf, irrep):
        casci = mcscf.CASCI(mf, 5, 2 if mf.mol.nelectron == 4 else 6)
        casci.fcisolver.wfnsym = irrep
        return mf.TDA().run(nstates=1, wfnsym=irrep).e[0], casci.kernel()[0]

    mf, reference = handed_back(scf.RHF(tilted(atom))), scf.RHF(tilted(atom))
    assert_same_state(mf, reference)
    for irrep in irreps:
        np.testing.assert_allclose(states(mf, irrep), states(reference, irrep), atol=1e-6)


def test_a_pruned_basis():
    basis = [[0, [x, 1.0]] for x in (2.0, 0.3)] + [[1, [x, 1.0]] for x in (0.5, 0.50001)]
    mol = tilted("He", basis=basis)
    with pytest.warns(gfjax.GfjaxWarning, match="pruned 3"):
        problem = gfjax.from_pyscf(scf.RHF(mol))
    assert_same_state(handed_back(problem), scf.RHF(mol))


@pytest.mark.parametrize("symmetry", [True, "C2"])
def test_a_mole_given_to_gaussian_problem_and_moved(symmetry):
    mol = tilted(WATER, symmetry=symmetry)
    problem = gfjax.gaussian_problem(mol, xc="hf", density_fit=False)
    positions = 1.05 * mol.atom_coords()
    moved = mol.set_geom_(positions, inplace=False)
    assert_same_state(handed_back(problem.with_positions(positions)), scf.RHF(moved))
    positions[1] += 0.1
    if symmetry is True:
        assert handed_back(problem.with_positions(positions)).mol.groupname == "Cs"
        return
    with pytest.warns(gfjax.GfjaxWarning, match="moved out of the Mole's symmetry C2"):
        assert not handed_back(problem.with_positions(positions)).mol.symmetry


def test_a_broken_symmetry_is_handed_over_as_it_is():
    mol = tilted("H 0 0 0; H 0 0 3")
    mf = scf.UHF(mol).set(init_guess=np.array([np.diag([1.0, 0]), np.diag([0, 1.0])]))
    with pytest.warns(gfjax.GfjaxWarning, match="broken the Mole's symmetry Dooh.*wfnsym"):
        back = handed_back(mf)
    assert not back.mol.symmetry and back.spin_square()[0] > 0.9 and mol.symmetry


def test_a_half_filled_level_keeps_a_subgroup_about_its_own_axes():
    basis = {"O": "3-21g", "H": "sto-3g"}
    with pytest.warns(gfjax.GfjaxWarning, match="PySCF would hold its orbitals"):
        problem = gfjax.from_pyscf(scf.UHF(tilted(HYDROXYL, spin=1, basis=basis)))
    with pytest.warns(gfjax.GfjaxWarning, match="subgroup C2v"):
        mf = handed_back(problem)
    reference = scf.UHF(tilted(HYDROXYL, spin=1, basis=basis, symmetry="C2v"))
    assert_same_state(mf, reference.set(irrep_nelec=mf.get_irrep_nelec()))
    # With one radial function, PySCF's constraint costs nothing.
    minimal = scf.UHF(tilted(HYDROXYL, spin=1))
    mf = handed_back(minimal)
    assert mf.mol.groupname == "Coov" and mf.e_tot == pytest.approx(minimal.kernel(), abs=1e-8)


def test_point_charges_that_lack_the_symmetry():
    mf = qmmm.mm_charge(scf.RHF(tilted(WATER)), [[0, 1, 4]], [1.0])
    with pytest.warns(gfjax.GfjaxWarning, match="PySCF would impose it"):
        problem = gfjax.from_pyscf(mf)
    with pytest.warns(gfjax.GfjaxWarning, match="point charges.*wfnsym"):
        back = handed_back(problem)
    assert not back.mol.symmetry and back.e_tot < mf.kernel() - 1e-6


@pytest.mark.parametrize("base", [scf.hf.RHF, scf.hf_symm.RHF])
def test_a_users_class(base):
    class Scaled(base):
        def get_hcore(self, mol=None):
            return 1.01 * super().get_hcore(mol)

    reference = Scaled(tilted(WATER))
    mf = handed_back(reference)
    assert mf.kernel() == pytest.approx(reference.kernel(), abs=1e-8)
    assert mf.get_irrep_nelec()["A1"] == 6


def test_the_chkfile_is_kept_and_written(tmp_path):
    path = str(tmp_path / "water.chk")
    problem = gfjax.from_pyscf(scf.RHF(tilted(WATER)).set(chkfile=path).run())
    positions = 1.05 * np.asarray(problem.positions)
    mf = handed_back(problem.with_positions(positions))
    mol, state = scf.chkfile.load_scf(path)
    assert mf.chkfile == path and state["e_tot"] == mf.e_tot and mol.groupname == "C2v"
    np.testing.assert_allclose(mol.atom_coords(), positions, atol=1e-10)
    np.testing.assert_array_equal(state["mo_coeff"], mf.mo_coeff)
    gfjax.write_molden(tmp_path / "water.molden", problem, gfjax.solve(problem))
    assert scf.chkfile.load(path, "scf/e_tot") == mf.e_tot


def test_a_temporary_absent_or_unwritable_chkfile(tmp_path):
    given = scf.RHF(tilted(WATER))
    mf = handed_back(given)
    assert mf.chkfile != given.chkfile and scf.chkfile.load(mf.chkfile, "scf/e_tot") == mf.e_tot
    assert handed_back(given.set(chkfile=None)).chkfile is None
    with pytest.warns(gfjax.GfjaxWarning, match="could not be written.*No such file"):
        assert handed_back(given.set(chkfile=tmp_path / "gone" / "water.chk")).converged
