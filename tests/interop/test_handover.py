"""to_pyscf, against PySCF's own SCF and what PySCF computes from it."""

import jax
import numpy as np
import pytest
from pyscf import df, dft, gto, qmmm, scf

import gfjax

WATER = "O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47"


def water(**settings):
    return gto.M(**{"atom": WATER, "basis": "sto-3g", "verbose": 0} | settings)


def solved(mf):
    problem = gfjax.from_pyscf(mf)
    return problem, gfjax.solve(problem, tol=1e-9)


@pytest.fixture(scope="module")
def hartree_fock():
    return solved(scf.RHF(water(symmetry=True)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: scf.RHF(water(symmetry=True)),
        lambda: scf.UHF(water(charge=1, spin=1)).density_fit(),
    ],
)
def test_mp2_populations_and_gradients(make):
    mf, reference = gfjax.to_pyscf(*solved(make())), make().run(conv_tol=1e-13, conv_tol_grad=1e-9)
    assert mf.converged and mf.e_tot == pytest.approx(reference.e_tot, abs=1e-10)
    np.testing.assert_allclose(mf.mo_energy, reference.mo_energy, atol=1e-7)
    assert mf.MP2().run().e_corr == pytest.approx(reference.MP2().run().e_corr, abs=1e-8)
    np.testing.assert_allclose(mf.analyze()[0][1], reference.analyze()[0][1], atol=1e-7)
    np.testing.assert_allclose(mf.Gradients().kernel(), reference.Gradients().kernel(), atol=1e-7)


def with_scaled_integrals(_):
    return scf.RHF(water()).set(_eri=0.9 * water().intor("int2e", aosym="s8"))


def with_factors(folder):
    mf = scf.RHF(water()).density_fit()
    mf.with_df._cderi = df.incore.cholesky_eri(mf.mol, auxbasis="weigend")
    return mf


def with_factors_in_a_file(folder):
    mf = scf.RHF(water()).density_fit()
    mf.with_df._cderi = df.outcore.cholesky_eri(mf.mol, str(folder / "b.h5"), auxbasis="weigend")
    return mf


@pytest.mark.parametrize("make", [with_scaled_integrals, with_factors, with_factors_in_a_file])
def test_held_integrals_are_handed_back(make, tmp_path):
    reference = make(tmp_path)
    mf = gfjax.to_pyscf(*solved(reference))
    assert mf.e_tot == pytest.approx(reference.run(conv_tol=1e-12).e_tot, abs=1e-9)
    assert mf.kernel() == pytest.approx(reference.e_tot, abs=1e-9)


@pytest.mark.parametrize(
    ("part", "make"),
    [
        ("with_x2c", lambda: scf.RHF(water()).x2c()),
        ("mm_mol", lambda: qmmm.mm_charge(scf.RHF(water()), [[0, 1, 3]], [-0.8])),
    ],
)
def test_x2c_and_point_charges_are_handed_back(part, make):
    reference = make()
    mf = gfjax.to_pyscf(*solved(reference))
    assert mf.e_tot == pytest.approx(reference.run(conv_tol=1e-13).e_tot, abs=1e-9)
    np.testing.assert_allclose(mf.Gradients().kernel(), reference.Gradients().kernel(), atol=1e-6)
    assert getattr(mf, part) is not getattr(reference, part)


def test_a_users_hamiltonian_is_handed_back_as_it_was():
    reference, field = scf.RHF(water()), [0.01]
    core, z = reference.get_hcore(), reference.mol.intor("int1e_r")[2]
    reference.get_hcore = lambda *_: core + field[0] * z
    pair, energy = solved(reference), reference.run(conv_tol=1e-13).e_tot
    field[0] = 0.02
    assert gfjax.to_pyscf(*pair).e_tot == pytest.approx(energy, abs=1e-9)


@pytest.mark.parametrize("spin", [1, -1])
def test_a_restricted_open_shell_is_handed_back(spin):
    reference = scf.ROHF(water(charge=1, spin=spin))
    problem, solution = solved(reference)
    mf = gfjax.to_pyscf(problem, solution)
    reference.run(conv_tol=1e-13, conv_tol_grad=1e-9)
    assert isinstance(mf, scf.rohf.ROHF) and mf.e_tot == pytest.approx(reference.e_tot, abs=1e-10)
    np.testing.assert_allclose(mf.mo_energy, reference.mo_energy, atol=1e-7)
    np.testing.assert_allclose(mf.make_rdm1(), reference.make_rdm1(), atol=1e-7)
    assert gfjax.solve(gfjax.from_pyscf(mf)).steps == 0
    with pytest.warns(gfjax.ConvergenceWarning):
        assert not gfjax.to_pyscf(problem, gfjax.solve(problem, max_steps=1)).converged


def test_smearing_is_handed_back():
    reference = scf.addons.smearing(scf.UHF(water(charge=1, spin=1)), sigma=0.3, method="gauss")
    mf = gfjax.to_pyscf(*solved(reference))
    # From its own guess, PySCF ends on an unpolarised state that is 51 mHa higher.
    reference.run(scf.UHF(reference.mol).run().make_rdm1(), conv_tol=1e-13, conv_tol_grad=1e-9)
    for name in ("e_free", "e_tot", "e_zero", "entropy", "mo_occ", "mo_energy"):
        np.testing.assert_allclose(getattr(mf, name), getattr(reference, name), atol=1e-6)
    assert (mf.sigma, mf.fix_spin) == (0.3, False)
    assert mf.kernel() == pytest.approx(reference.e_tot, abs=1e-6)


def test_each_call_gives_an_object_of_its_own(hartree_fock):
    first = gfjax.to_pyscf(*hartree_fock)
    first.mol.set_geom_(1.1 * first.mol.atom_coords(), unit="bohr")
    first.reset().run()
    second = gfjax.to_pyscf(*hartree_fock)
    assert second.e_tot == pytest.approx(float(hartree_fock[1].energy), abs=1e-10)
    assert abs(first.e_tot - second.e_tot) > 1e-4


def test_a_non_aufbau_solution_survives(hartree_fock):
    problem, ground = hartree_fock
    # Empty the only out-of-plane orbital. Symmetry then keeps the flow from filling it.
    c = gfjax.to_pyscf(problem, ground).mo_coeff[:, [0, 1, 2, 3, 5]]
    u = np.linalg.solve(problem.orthonormalizer, c)
    u[2] = 0  # O 2px, which is zero but for rounding
    excited = gfjax.solve(problem.with_initial_orbitals(u), tol=1e-6)
    mf = gfjax.to_pyscf(problem, excited)
    assert mf.converged and mf.e_tot > ground.energy + 0.5
    assert mf.mo_energy[5] < mf.mo_energy[4] and mf.mo_occ.tolist() == [2] * 5 + [0] * 2
    np.testing.assert_allclose(mf.make_rdm1(), problem.density_matrix(excited.orbitals), atol=1e-12)


def test_a_pruned_basis_an_empty_spin_block_and_added_exchange():
    basis = [[0, [exponent, 1.0]] for exponent in (3.0, 0.5, 0.50001, 0.1)]
    mol = gto.M(atom="H 0 0 0; H 0 0 1.1", basis=basis, charge=1, spin=1, verbose=0)
    xc = gfjax.Functional("0.6*lda,", exact_exchange=0.4)
    with pytest.warns(gfjax.GfjaxWarning, match="pruned 2"):
        problem = gfjax.gaussian_problem(mol, xc=xc, density_fit="weigend", grid_level=0)
    mf = gfjax.to_pyscf(problem, gfjax.solve(problem, tol=1e-9))
    reference = dft.UKS(mol, xc="0.4*HF + 0.6*lda,").density_fit("weigend")
    reference.grids.level = 0
    assert mf.e_tot == pytest.approx(reference.run(conv_tol=1e-12).e_tot, abs=1e-8)
    assert mf.mo_coeff.shape == (2, 8, 6) and mf.mo_occ.sum(axis=1).tolist() == [1, 0]
    overlaps = mf.mo_coeff.mT @ mf.get_ovlp() @ mf.mo_coeff
    np.testing.assert_allclose(overlaps, [np.eye(6)] * 2, atol=1e-12)
    np.testing.assert_allclose(mf.Gradients().kernel(), reference.Gradients().kernel(), atol=1e-6)


def test_float32(hartree_fock):
    def rounded(leaf):
        return np.asarray(leaf, np.float32) if leaf.dtype == float else leaf

    mf = gfjax.to_pyscf(*jax.tree.map(rounded, hartree_fock))
    assert mf.e_tot == pytest.approx(float(hartree_fock[1].energy), abs=1e-5)
    np.testing.assert_allclose(mf.mo_coeff.T @ mf.get_ovlp() @ mf.mo_coeff, np.eye(7), atol=1e-12)


def test_an_unconverged_solution_stays_so(hartree_fock):
    problem = hartree_fock[0]
    with pytest.warns(gfjax.ConvergenceWarning):
        stalled = gfjax.solve(problem, tol=0.0)
    with pytest.warns(gfjax.ConvergenceWarning, match="handed over"):
        assert gfjax.to_pyscf(problem, stalled).converged is False


def test_refusals(hartree_fock):
    problem, solution = hartree_fock
    custom = gfjax.gaussian_problem(water(), xc=lambda a, b: -((a + b) ** 2), grid_level=0)
    waves = gfjax.plane_wave_problem("h2", ecut=2, vacuum=2)
    moved = water(atom=WATER.replace("0.12", "0.1201"))
    for message, other in [
        ("not of this problem", gfjax.from_pyscf(scf.RHF(moved))),
        ("not of this problem", gfjax.from_pyscf(scf.RHF(water()).density_fit())),
        ("not of this problem", gfjax.from_pyscf(scf.UHF(water()))),
        ("written in JAX", custom),
        ("applied field", problem.with_field([0, 0, 0.01])),
        ("only Gaussian", waves),
        ("then its Solution", solution),
        ("batch", jax.tree.map(lambda x: np.stack([x, x]), problem)),
    ]:
        with pytest.raises(gfjax.InputError, match=message):
            gfjax.to_pyscf(other, solution)
    with pytest.raises(gfjax.InputError, match="traced"):
        jax.eval_shape(gfjax.to_pyscf, problem, solution)


def test_a_problem_returned_by_jit_never_shows_another_molecule():
    short, long = (
        gfjax.from_pyscf(scf.RHF(gto.M(atom=f"H 0 0 0; H 0 0 {d}", unit="bohr"))) for d in (1, 2)
    )
    passed_through = jax.jit(lambda problem: problem)
    assert passed_through(short).molecule.positions[1, 2] == 1
    assert passed_through(long).molecule.positions[1, 2] == 2
    with pytest.raises(gfjax.InputError, match="outside jit"):
        jax.jit(lambda problem: problem.describe())(long)
