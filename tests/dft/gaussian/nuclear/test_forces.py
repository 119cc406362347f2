"""Forces in a Gaussian basis, against PySCF's gradients and differences of energies."""

import equinox as eqx
import jax
import numpy as np
import pytest
from pyscf import dft, gto, qmmm, scf

import gfjax
from gfjax.dft.gaussian.nuclear import two_electron
from gfjax.dft.gaussian.nuclear.density import Density, DensityMotion
from gfjax.dft.gaussian.nuclear.forms import Place
from gfjax.dft.gaussian.nuclear.partition import GridMotion, WeightsAndPoints

WATER = "O 0.02 0.01 0.12; H 0.05 0.78 -0.45; H -0.03 -0.74 -0.5"
STEP = 1e-4


def mole(atom=WATER, basis="sto-3g", **keywords):
    return gto.M(atom=atom, basis=basis, verbose=0, **keywords)


def kohn_sham(mol, xc, **grids):
    mf = (dft.UKS if mol.spin else dft.RKS)(mol, xc=xc)
    mf.grids.set(level=0, **grids)
    return mf


def hartree_fock(*arguments, **keywords):
    return scf.RHF(mole(*arguments, **keywords))


def among_charges(**keywords):
    return qmmm.mm_charge(hartree_fock(), [[2, 1, 0], [0, 0, 3]], [0.4, -0.7], **keywords)


def with_vv10():
    mf = kohn_sham(mole("Li 0 0 0; H 0.1 0.2 1.6"), "lda").set(nlc="vv10")
    mf.nlcgrids.atom_grid = (15, 26)
    return mf


def in_solvent():
    mf = hartree_fock().PCM()
    mf.with_solvent.method, mf.with_solvent.lebedev_order = "IEF-PCM", 11
    return mf


AGAINST_PYSCF = {
    "exact, unrestricted": lambda: scf.UHF(mole(basis="6-31g", charge=1, spin=1)),
    "pbe": lambda: kohn_sham(mole(basis="6-31g*"), "pbe").density_fit(),
    "b3lyp, unrestricted": lambda: kohn_sham(mole(charge=1, spin=1), "b3lyp").density_fit(),
    "ecp": lambda: hartree_fock("I 0 0 0; H 0.2 0.3 1.6", "lanl2dz", ecp={"I": "lanl2dz"}),
    "meta-gga": lambda: kohn_sham(mole(), "tpss,").density_fit(),
    "long range": lambda: kohn_sham(mole(), "RSH(0.4,0.6,-0.4)+0.5*lda,").density_fit(),
    "vv10": with_vv10,
    "point charges": among_charges,
}


@pytest.mark.parametrize("name", AGAINST_PYSCF)
def test_forces_match_pyscf(name, monkeypatch):
    monkeypatch.setattr(two_electron, "_CHUNK", 5000)  # several chunks, as in a large molecule
    mf = AGAINST_PYSCF[name]().run(conv_tol=1e-13, conv_tol_grad=1e-8)
    problem = gfjax.from_pyscf(mf)  # with the integrals and the grid that the run has left
    blocks = zip(*map(np.array, (mf.mo_coeff, mf.mo_occ)), strict=True)
    if problem.unrestricted:
        occupied = [c[:, n > 0] for c, n in blocks]
    else:
        occupied = mf.mo_coeff[:, mf.mo_occ > 0]
    forces = problem.forces(problem.with_coefficients(occupied).initial_orbitals)
    gradients = mf.nuc_grad_method()
    gradients.grid_response = True
    np.testing.assert_allclose(forces, -gradients.kernel(), atol=1e-7)
    assert name == "point charges" or np.abs(forces.sum(axis=0)).max() < 1e-10


DEPENDENT = [[0, [exponent, 1.0]] for exponent in (3.0, 0.5, 0.5005, 0.1)]
AGAINST_DIFFERENCES = {
    "exact": lambda: scf.UHF(mole(charge=1, spin=1)),
    "fitted, cartesian, ghost": lambda: scf.UHF(
        mole("Be 0 0 0; H 0.1 0.2 1.6; ghost-H 1 0.3 0", "6-31g*", cart=True, spin=1)
    ).density_fit("weigend"),
    "gth": lambda: hartree_fock(
        "Se 0 0 0; H 0 1.1 1; Li 0.2 -2 1", "gth-szv-molopt-sr", pseudo="gth-pade"
    ),
    "degenerate overlap": lambda: hartree_fock("N 0 0 0; N 0 0 1.1"),
    "pruned": lambda: hartree_fock("H 0 0 0; H 0 0.1 0.9; He 1 0.2 0", DEPENDENT),
    "pruned fit": lambda: hartree_fock().density_fit([[0, [1.0, 1]]] * 2 + [[1, [0.7, 1]]] * 2),
    "x2c": lambda: hartree_fock().x2c(),
    "solvent": in_solvent,
    "short range": lambda: kohn_sham(mole(), "SR_HF(0.3)"),
    "smeared charges": lambda: among_charges(radii=[0.8, 1.5]),
}


@eqx.filter_jit
def observed(problem, u):
    """Each term, the dipole and the derivative in U, for columns that need not be orthonormal."""
    return problem.energy_terms(u), problem.dipole(u), jax.grad(problem.energy)(u)


@pytest.mark.filterwarnings("ignore:The basis is linearly dependent", "ignore:The fitting basis")
@pytest.mark.parametrize("name", AGAINST_DIFFERENCES)
def test_both_modes_match_differences_at_any_orbitals(name, monkeypatch):
    monkeypatch.setattr(two_electron, "_CHUNK", 5000)
    problem = gfjax.from_pyscf(AGAINST_DIFFERENCES[name]()).with_field([0.01, 0.02, -0.03])
    random, r = np.random.default_rng(0), problem.positions
    u = np.array(problem.initial_orbitals)
    u = u * random.uniform(0.5, 1, u.shape[-1]) + 0.02 * random.normal(size=u.shape)
    move = random.normal(size=r.shape) / 2
    ahead, behind = (observed(problem.with_positions(r + h * move), u) for h in (STEP, -STEP))
    expected = jax.tree.map(lambda a, b: (np.array(a) - np.array(b)) / (2 * STEP), ahead, behind)
    weights = jax.tree.map(lambda x: random.normal(size=x.shape), expected)

    @jax.jit
    def both_modes(r):
        def at(r):
            return observed(problem.with_positions(r), u)

        return jax.jvp(at, (r,), (move,))[1], jax.vjp(at, r)[1](weights)[0]

    forward, reverse = both_modes(r)
    tolerance = 1e-4 if name == "pruned" else 2e-6  # rounding in X, over the step
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=tolerance), forward, expected)
    products = map(np.vdot, jax.tree.leaves(weights), jax.tree.leaves(forward))
    agreement = 1e-7 if name == "solvent" else 1e-8  # its reaction field is taken by differences
    assert np.vdot(reverse, move) == pytest.approx(sum(products), abs=agreement)


@pytest.mark.parametrize(
    ("components", "scheme"),
    [(1, dft.gen_grid.stratmann), (4, dft.gen_grid.original_becke), (5, dft.gen_grid.stratmann)],
)
def test_every_slot_of_the_grids_forms(components, scheme, monkeypatch):
    monkeypatch.setattr("gfjax.dft.gaussian.nuclear.density._UNSCREENED", 100 * (components == 1))
    mf = kohn_sham(mole(basis="6-31g*", cart=components == 5), "lda", becke_scheme=scheme)
    problem, random = gfjax.from_pyscf(mf), np.random.default_rng(0)
    r, points = np.array(problem.positions), len(problem.nuclei.rooms["grids"])
    here, move = Place(r, problem.facts.key), random.normal(size=r.shape)
    c = random.normal(size=(2, mf.mol.nao, 3)) / 10
    d, v = c @ c.mT, random.normal(size=(2, components, points))

    grid = np.array(WeightsAndPoints("grids")(here, (4, points)))
    values = dft.numint.eval_ao(mf.mol, grid[1:].T, deriv=1)
    expected = dft.numint.eval_rho(mf.mol, values, d[1], xctype="mgga", with_lapl=False)
    density = np.array(Density("grids")(here, d, v.shape))
    np.testing.assert_allclose(density[1], expected[:components], atol=1e-10)
    assert np.vdot(Density("grids")(here, d.shape, v), d) == pytest.approx(np.vdot(density, v))

    for form, motion, operands in (
        (WeightsAndPoints("grids"), GridMotion("grids"), [random.normal(size=grid.shape)]),
        (Density("grids"), DensityMotion("grids"), [d, v]),
    ):
        ends = (here._replace(positions=r + h * move) for h in (1e-6, -1e-6))
        ahead, behind = (np.array(form(end, *operands[:-1], operands[-1].shape)) for end in ends)
        slope, given = np.vdot(ahead - behind, operands[-1]) / 2e-6, [move, *operands]
        for slot, operand in enumerate(given):
            result = motion(here, *given[:slot], operand.shape, *given[slot + 1 :])
            assert np.vdot(result, operand) == pytest.approx(slope, rel=1e-6)


def with_own_hcore():
    mf = hartree_fock()
    core = mf.get_hcore()
    mf.get_hcore = lambda *_: core + 0.01
    return mf


def with_scaled_integrals():
    mf = hartree_fock()
    mf._eri = 0.9 * mf.mol.intor("int2e", aosym="s8")
    return mf


def with_own_grid():
    mf = kohn_sham(mole(), "lda")
    mf.grids.build().coords += 0.01
    return mf


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (with_own_hcore, "get_hcore"),
        (with_scaled_integrals, "integrals given as arrays"),
        (with_own_grid, "grid of given points"),
        (lambda: kohn_sham(mole(), "lda", becke_scheme=dft.gen_grid.becke_lko), "partition"),
    ],
)
def test_what_cannot_move_is_refused_by_name(make, name):
    problem = gfjax.from_pyscf(make())
    with pytest.raises(gfjax.InputError, match=name):
        problem.forces(problem.initial_orbitals)
    with pytest.raises(gfjax.InputError, match=name):
        problem.with_positions(problem.positions)


@pytest.mark.parametrize("xc", ["hf-d3bj", "hf-d4"])
def test_dispersion(xc):
    problem = gfjax.gaussian_problem(mole(), xc=xc)
    r, u = problem.positions, problem.initial_orbitals
    move = np.random.default_rng(0).normal(size=r.shape)

    def dispersion(r):
        return problem.with_positions(r).energy_terms(u)["dispersion"]

    expected = (dispersion(r + STEP * move) - dispersion(r - STEP * move)) / (2 * STEP)
    assert np.vdot(jax.jit(jax.grad(dispersion))(r), move) == pytest.approx(float(expected), 1e-6)
