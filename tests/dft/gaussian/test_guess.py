"""Where the flow starts: guesses, initial moments, and given orbitals."""

import dataclasses

import jax
import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.scf import atom_ks

import gfjax
from gfjax.dft.gaussian.atoms import free_atoms
from gfjax.dft.gaussian.build import build
from gfjax.dft.gaussian.guess import GUESSES, check_guess
from gfjax.dft.xc import resolve_functional

WATER = "O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47"


def mole(atom=WATER, basis="sto-3g", **settings):
    return gto.M(atom=atom, basis=basis, verbose=0, **settings)


def start_density(problem):
    c = np.asarray(problem.orthonormalizer) @ np.asarray(problem.initial_orbitals)
    return float(problem.occupation) * c @ c.mT


def start_energy(problem):
    """By PySCF, so that nothing is compiled."""
    return problem.origin.mean_field.copy().energy_tot(start_density(problem))


def cored(symbol, name):
    return {"basis": {symbol: name, "default": "6-31g"}, "ecp": {symbol: name}}


# The lowest UHF energies known. PySCF's minao guess leads 12, 36, 54 and 10 Ha above them.
@pytest.mark.parametrize(
    ("settings", "lowest"),
    [
        ({"atom": "Fe 0 0 0; H 0 0 1.567", "basis": "cc-pvdz", "spin": 3}, -1262.987),
        ({"atom": "Fe 0 0 0; Fe 0 0 2.01", "spin": 6} | cored("Fe", "lanl2dz"), -245.020),
        (
            {"atom": "Cu 0 0 0; Fe 0 0 2.3", "basis": "lanl2dz", "ecp": "lanl2dz", "spin": 3},
            -317.584,
        ),
        ({"atom": "Yb 0 0 0; H 0 0 2.05", "spin": 1} | cored("Yb", "stuttgart_rsc"), -1156.16),
    ],
)
def test_metals_start_near_their_ground_state(settings, lowest):
    assert start_energy(gfjax.from_pyscf(scf.UHF(mole(**settings)))) < lowest + 0.5


@pytest.mark.parametrize(
    ("symbol", "settings", "shells"),
    [
        ("N", {"basis": "6-31g*", "cart": True}, [(0, 2), (0, 2), (1, 3)]),
        ("Si", {"basis": "gth-dzvp", "pseudo": "gth-pade"}, [(0, 2), (1, 2)]),
        ("Au", cored("Au", "lanl2dz"), [(0, 2), (0, 1), (1, 6), (2, 10)]),
        ("Dy", cored("Dy", "crenbl"), [(0, 2), (3, 10)]),
        ("U", cored("U", "lanl2dz"), [(0, 2), (0, 2), (1, 6), (2, 1), (3, 3)]),
    ],
)
def test_free_atoms_hold_the_electrons_outside_their_cores(symbol, settings, shells):
    mol = mole(f"He 0 0 9; {symbol} 1 2 3", spin=None, **settings)
    atom = free_atoms(mol)[1]
    assert [(shell.momentum, shell.electrons) for shell in atom] == shells
    c = np.hstack([shell.orbitals for shell in atom])
    np.testing.assert_allclose(c.T @ mol.intor("int1e_ovlp") @ c, np.eye(len(c.T)), atol=1e-9)


def test_a_free_atom_is_pyscfs_with_slater_exchange():
    mol = mole("Ar", "cc-pvdz")
    reference = atom_ks.AtomSphAverageRKS(mol).set(xc="1.1*slater,").run()
    density = sum(2 * shell.orbitals @ shell.orbitals.T for shell in free_atoms(mol)[0])
    assert reference.energy_tot(density) == pytest.approx(reference.e_tot, abs=1e-4)


@pytest.mark.parametrize("name", GUESSES)
def test_a_named_guess_gives_the_first_iterate_of_pyscf(name):
    mf = scf.RHF(mole()).set(init_guess=name.upper())
    given = (mf.to_ks() if name == "vsap" else mf).get_init_guess(key=name)
    levels, c = mf.eig(mf.get_fock(dm=given), mf.get_ovlp())
    expected = mf.make_rdm1(c, mf.get_occ(levels, c))
    np.testing.assert_allclose(start_density(gfjax.from_pyscf(mf)), expected, atol=1e-4)


def test_an_unknown_guess(tmp_path):
    with pytest.raises(gfjax.InputError, match="huckel"):
        check_guess("hueckel")
    for name in ("hueckel", "chk"):
        with pytest.warns(gfjax.GfjaxWarning, match="default guess"):
            gfjax.from_pyscf(scf.RHF(mole()).set(init_guess=name, chkfile=str(tmp_path / "none")))


def test_spin_polarised_guesses_break_the_symmetry(tmp_path):
    mol, path = mole("H 0 0 0; H 0 0 2.5"), str(tmp_path / "chk")
    apart = np.array([np.diag([1.0, 0]), np.diag([0, 1.0])])
    reference = scf.UHF(mol).set(chkfile=path).run(apart)
    molecule = gfjax.from_pyscf(reference).molecule
    polarised = dataclasses.replace(molecule, moments=(-1, 1))
    problems = [build(scf.UHF(mol), resolve_functional("hf"), polarised)] + [
        gfjax.from_pyscf(scf.UHF(mol).set(**settings))
        for settings in (
            {"init_guess": apart},
            {"init_guess": 0.7 * apart},
            {"init_guess": "chk", "chkfile": path},
            {"init_guess_breaksym": "mix"},
            {"mo_coeff": reference.mo_coeff, "mo_occ": reference.mo_occ},
        )
    ]
    solutions = [gfjax.solve(problem) for problem in problems]
    for solution in solutions:
        assert solution.energy == pytest.approx(reference.e_tot, abs=1e-9)
    assert problems[0].analyse(solutions[0])["spin_populations"][0] < -0.99
    assert problems[0].describe()["moments"] == [-1, 1]


def test_moments_hold_through_the_guess_of_metals():
    mol = mole("Cr 0 0 0; Cr 0 0 2", **cored("Cr", "lanl2dz"))
    molecule = dataclasses.replace(gfjax.from_pyscf(scf.UHF(mol)).molecule, moments=(5, -5))
    problem = build(scf.UHF(mol), resolve_functional("hf"), molecule)
    first, second = problem.analyse(problem.initial_orbitals)["spin_populations"]
    assert first > 4 and second < -4


@pytest.mark.parametrize("settings", [{}, {"charge": 1, "spin": 1}])
def test_converged_coefficients_take_no_step(settings):
    mf = scf.HF(mole(**settings))
    problem = gfjax.from_pyscf(mf)
    mf.run(conv_tol=1e-13, conv_tol_grad=1e-9)
    blocks = zip(np.reshape(mf.mo_coeff, (-1, 7, 7)), np.atleast_2d(mf.mo_occ), strict=True)
    given = [c[:, n > 0] for c, n in blocks]
    for started in (
        problem.with_coefficients(given if settings else given[0]),
        problem.with_coefficients(problem.coefficients(gfjax.solve(problem, tol=1e-8).orbitals)),
        gfjax.from_pyscf(mf),
    ):
        solution = gfjax.solve(started)
        assert solution.steps == 0 and solution.energy == pytest.approx(mf.e_tot, abs=1e-10)


def test_coefficients_from_a_nearby_geometry_or_another_basis():
    old = scf.RHF(mole(basis="6-31g*", cart=True)).run()
    c = old.mo_coeff[:, :5]
    moved = mole(WATER.replace("0.12", "0.14"), "6-31g*", cart=True)
    moved.set_geom_(moved.atom_coords() + 5, unit="bohr")
    larger = mole(moved.atom, "cc-pvdz", unit="bohr")
    for mol, source, excess in [
        (moved, None, 2e-3),
        (moved, old.mol, 2e-3),
        (larger, old.mol, 0.1),
    ]:
        problem = gfjax.from_pyscf(scf.RHF(mol).set(init_guess="1e"))
        started = problem.with_coefficients(c, source)
        assert 0 < start_energy(started) - scf.RHF(mol).kernel() < excess


def test_restricted_coefficients_start_an_open_shell_in_float32():
    reference = scf.ROHF(mole(spin=2)).run()
    problem = gfjax.from_pyscf(scf.UHF(reference.mol).set(init_guess="1e")).astype("float32")
    started = problem.with_coefficients(reference.mo_coeff[:, :6])
    np.testing.assert_allclose(start_density(started), reference.make_rdm1(), atol=1e-5)
    assert [x.dtype for x in jax.tree.leaves(started)] == [
        x.dtype for x in jax.tree.leaves(problem)
    ]


def test_wrong_coefficients_are_refused():
    problem, c = gfjax.from_pyscf(scf.RHF(mole())), np.eye(7)
    for message, arguments in [
        ("mo_occ > 0", [c]),
        ("as `source`", [c[:6, :5]]),
        ("restricted", [(c[:, :5], c[:, :5])]),
        ("linearly dependent", [np.ones((7, 5))]),
        ("complex", [1j * c[:, :5]]),
        ("finite matrix", [np.nan * c[:, :5]]),
        ("finite matrix", [None]),
        ("another molecule", [c[:, :5], mole("Ne")]),
        ("built PySCF Mole", [c[:, :5], "sto-3g"]),
    ]:
        with pytest.raises(gfjax.InputError, match=message):
            problem.with_coefficients(*arguments)
    with pytest.raises(gfjax.InputError, match="outside jit"):
        jax.eval_shape(problem.with_coefficients, c[:, :5])
