"""Exports, read back by IOData (Molden), ASE (PySCF's cubes) and PySCF (ASE's cubes)."""

import ase
import iodata
import numpy as np
import pytest
from ase.build import molecule
from ase.io.cube import read_cube
from ase.units import Bohr
from iodata.overlap import compute_overlap
from pyscf import gto, scf
from pyscf.tools import cubegen, molden

import gfjax

# IOData warns when it has to mend a Molden file.
pytestmark = pytest.mark.filterwarnings("error::iodata.utils.LoadWarning")
WATER = "O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47"


def solved(problem):
    return problem, gfjax.solve(problem, tol=1e-9)


def hartree_fock(**settings):
    return gfjax.gaussian_problem(gto.M(verbose=0, **settings), xc="hf", density_fit=False)


@pytest.fixture(scope="module")
def water():
    return solved(hartree_fock(atom=WATER, basis="sto-3g"))


@pytest.fixture(scope="module")
def radical():
    """Askew and Cartesian, with a ghost and a core potential, so that every convention matters."""
    basis = {"O": ["sbkjc", [[2, [1.0, 1.0]], [3, [1.0, 1.0]]]], "H": "sto-3g"}
    atoms = "O 0 0 0; H 0.3 0.5 0.8; ghost-H -0.9 0.4 0.1"
    return solved(hartree_fock(atom=atoms, basis=basis, ecp={"O": "sbkjc"}, spin=1, cart=True))


@pytest.fixture(scope="module")
def waves():
    return solved(gfjax.plane_wave_problem(molecule("H2O"), ecut=8, xc="lda", vacuum=3))


def gaussian_cube(path, *arguments, **keywords):
    gfjax.write_cube(path, *arguments, spacing=0.6, margin=3, overwrite=True, **keywords)
    with open(path) as file:
        cube = read_cube(file)
    points = np.indices(cube["data"].shape).reshape(3, -1).T @ cube["spacing"] + cube["origin"]
    return cube["atoms"], points / Bohr, cube["data"].ravel()


def assert_orthonormal(data):
    overlap = compute_overlap(data.obasis, data.atcoords)
    for c in (data.mo.coeffsa, data.mo.coeffsb):
        np.testing.assert_allclose(c.T @ overlap @ c, np.eye(c.shape[1]), atol=1e-9)


def test_molden_restricted(water, tmp_path):
    gfjax.write_molden(tmp_path / "a.molden", *water)
    data = iodata.load_one(tmp_path / "a.molden")
    reference = scf.RHF(gto.M(atom=WATER, verbose=0)).run(conv_tol=1e-13)
    assert_orthonormal(data)
    np.testing.assert_allclose(data.atcoords, reference.mol.atom_coords(), atol=1e-12)
    np.testing.assert_allclose(data.mo.energies, reference.mo_energy, atol=1e-6)
    np.testing.assert_allclose(abs(data.mo.coeffs), abs(reference.mo_coeff), atol=1e-6)
    np.testing.assert_array_equal(data.mo.occs, reference.mo_occ)


def test_molden_unrestricted_with_a_ghost_and_a_core_potential(radical, tmp_path):
    gfjax.write_molden(tmp_path / "a.molden", *radical)
    mol = molden.load(tmp_path / "a.molden")[0]
    assert mol.atom_charges().tolist() == [8, 1, 0] and mol.ecp == {"O1": [2, []]}
    text = (tmp_path / "a.molden").read_text()
    rows = [line.split()[:3] for line in text.splitlines()[3:6]]
    assert rows == [["O", "1", "8"], ["H", "2", "1"], ["GHOST-H", "3", "0"]]
    assert "[Pseudo]\nO 1 6\n\n" in text
    # IOData knows neither a ghost's name nor the sections on cores.
    (tmp_path / "b.molden").write_text(text.replace("GHOST-", "").replace("O 1 8", "O 1 6"))
    data = iodata.load_one(tmp_path / "b.molden")
    assert_orthonormal(data)
    assert data.atnums.tolist() == [8, 1, 1] and data.atcorenums.tolist() == [6, 1, 0]
    assert (data.charge, data.spinpol) == (0, 1)


def test_molden_in_a_field_holds_the_occupied_orbitals(tmp_path):
    basis = {"He": [[ell, [1.0, 1.0]] for ell in range(5)], "H": "sto-3g"}
    problem = hartree_fock(atom="He 0 0 0; H 0.3 0.4 0.6", basis=basis, charge=1)
    problem, solution = solved(problem.with_field([0.01, 0.02, 0.03]))
    gfjax.write_molden(tmp_path / "a.molden", problem, solution)
    data = iodata.load_one(tmp_path / "a.molden")
    assert_orthonormal(data)
    np.testing.assert_allclose(data.mo.energies, solution.orbital_energies, atol=1e-8)


def test_gaussian_orbitals(water, tmp_path):
    reference = scf.RHF(gto.M(atom=WATER, verbose=0)).run(conv_tol=1e-13)
    for orbital, index in [(1, 1), ("HOMO-1", 3), ("lumo", 5)]:
        atoms, points, values = gaussian_cube(tmp_path / "a.cube", *water, orbital)
        expected = reference.mol.eval_gto("GTOval", points) @ reference.mo_coeff[:, index]
        np.testing.assert_allclose(values * np.sign(values @ expected), expected, atol=5e-5)
    np.testing.assert_allclose(atoms.positions / Bohr, reference.mol.atom_coords(), atol=1e-6)
    total, beta = (gaussian_cube(tmp_path / "a.cube", *water, spin=s)[2] for s in (None, "beta"))
    np.testing.assert_allclose(total, 2 * beta, rtol=2e-5)


def test_gaussian_spin_densities(radical, tmp_path):
    problem, solution = radical
    alpha, beta = np.asarray(problem.density_matrix(solution.orbitals))
    for spin, density in [(None, alpha + beta), ("alpha", alpha), ("beta", beta)]:
        atoms, points, values = gaussian_cube(tmp_path / "a.cube", *radical, spin=spin)
        functions = problem.origin.mean_field.mol.eval_gto("GTOval", points)
        np.testing.assert_allclose(values, np.sum(functions @ density * functions, 1), atol=5e-5)
    assert atoms.numbers.tolist() == [8, 1, 0]


def test_plane_wave_cubes(waves, tmp_path):
    problem, solution = waves
    reader, values = cubegen.Cube(gto.M(atom="He")), {}
    for orbital in (None, 0, 1, 2, "homo"):
        gfjax.write_cube(tmp_path / f"{orbital}.cube", *waves, orbital)
        values[orbital] = reader.read(tmp_path / f"{orbital}.cube")
    np.testing.assert_allclose(reader.mol.atom_coords(), problem.positions, atol=1e-6)
    density, steps = values.pop(None), np.diag(reader.box) / (np.array(problem.basis.grid) - 1)
    assert density.sum() * steps.prod() == pytest.approx(8, abs=1e-4)
    np.testing.assert_allclose(density, problem.density(solution.orbitals), atol=1e-6)
    np.testing.assert_allclose(density, 2 * sum(v**2 for v in values.values()), atol=1e-5)
    # Only the canonical HOMO is odd about the molecule's plane, which halves the box along x.
    homo = values["homo"]
    np.testing.assert_allclose(homo[1:], -homo[:0:-1], atol=1e-5)


def test_nothing_is_overwritten_silently(water, radical, tmp_path):
    path = tmp_path / "kept"
    path.write_text("mine")
    for write in (gfjax.write_molden, gfjax.write_cube):
        with pytest.raises(gfjax.InputError, match="overwrite=True"):
            write(path, *water)
        with pytest.raises(gfjax.InputError, match="not of this problem"):
            write(path, water[0], radical[1], overwrite=True)
        with pytest.raises(gfjax.InputError, match="Cannot write"):
            write(tmp_path / "no" / "folder", *water)
    assert path.read_text() == "mine" and list(tmp_path.iterdir()) == [path]


def test_an_unconverged_solution_is_marked(water, tmp_path):
    with pytest.warns(gfjax.ConvergenceWarning):
        stalled = gfjax.solve(water[0], tol=0.0)
    with pytest.warns(gfjax.ConvergenceWarning):
        gfjax.write_molden(tmp_path / "a.molden", water[0], stalled)
    with pytest.warns(gfjax.ConvergenceWarning):
        gaussian_cube(tmp_path / "a.cube", water[0], stalled)
    assert ["NOT CONVERGED" in path.read_text() for path in tmp_path.iterdir()] == [True, True]


def test_refusals(water, waves, tmp_path):
    moved = waves[0].with_positions(np.asarray(waves[0].positions) + 0.01), waves[1]
    for message, pair, keywords in [
        ("from 0 to 6", water, {"orbital": 7}),
        ("from 0 to 6", water, {"orbital": -1}),
        ("such as 'homo-1'", water, {"orbital": "somo"}),
        ("'alpha', 'beta'", water, {"spin": 1}),
        ("positive", water, {"spacing": 0}),
        ("memory", water, {"spacing": 1e-5}),
        ("4 occupied orbitals", waves, {"orbital": "lumo"}),
        ("own grid", waves, {"spacing": 0.1}),
        ("not of this problem", moved, {}),
    ]:
        with pytest.raises(gfjax.InputError, match=message):
            gfjax.write_cube(tmp_path / "a", *pair, **keywords)
    with pytest.raises(gfjax.InputError, match="only Gaussian"):
        gfjax.write_molden(tmp_path / "a", *waves)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("filling", [{"spin": 1, "unrestricted": False}, {"smearing": 0.05}])
def test_restricted_open_shells_and_smearing_export_their_density(filling, tmp_path):
    atoms = ase.Atoms("H3", [(0, 0, 0), (0, 0, 2), (0, 1.7, 1)])
    problem = gfjax.gaussian_problem(
        atoms, "6-311g", "hf", density_fit=False, **{"spin": 1} | filling
    )
    solution = gfjax.solve(problem)
    expected = np.asarray(problem.density_matrix(solution.orbitals))
    gfjax.write_molden(tmp_path / "h3.molden", problem, solution)
    _, _, c, f, *_ = molden.load(str(tmp_path / "h3.molden"))
    np.testing.assert_allclose(
        [(x * n) @ x.T for x, n in zip(c, f, strict=True)], expected, atol=1e-4
    )
    gfjax.write_cube(tmp_path / "beta.cube", problem, solution, spin="beta", spacing=0.3)
    with open(tmp_path / "beta.cube") as file:
        cube = read_cube(file)
    assert cube["data"].sum() * np.linalg.det(cube["spacing"] / Bohr) == pytest.approx(1, abs=1e-3)
