"""Autodiff against PySCF's Fock matrix and response function, and through the solver."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from pyscf import dft, gto

import gfjax
from gfjax._support.compiling import jit
from tests.toys import approx, central_difference

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
FAR_WATER = "O 7 0 0.1173; H 7 0.7572 -0.4692; H 7 -0.7572 -0.4692; Ne 0 9 0"


def kohn_sham(atoms, xc, density_fit=True, **settings):
    mf = dft.KS(gto.M(atom=atoms, verbose=0, **{"basis": "6-31g", **settings}), xc=xc)
    mf.grids.level = 0
    return (mf.density_fit() if density_fit else mf).set(conv_tol=1e-12)


@jit
def linearized(problem, u, noise):
    point, hessian = problem.linearize(u)
    d = problem.tangent_part(u, noise)
    return point, d, hessian(d)


def assert_derivatives_match(mf):
    problem = gfjax.from_pyscf(mf)
    random = np.random.default_rng(0)
    x, u = np.asarray(problem.orthonormalizer), np.asarray(problem.initial_orbitals)
    skew = 0.01 * random.normal(size=(len(x), len(x)))
    u = scipy.linalg.expm(skew - skew.T) @ u
    point, d, product = jax.device_get(linearized(problem, u, random.normal(size=u.shape)))

    c, dc, f = x @ u, x @ d, float(problem.occupation)
    density = f * c @ c.mT
    fock = x.T @ mf.get_fock(dm=density) @ x
    assert point.energy == approx(mf.energy_tot(density), abs=1e-9)
    np.testing.assert_allclose(point.gradient + u @ point.lagrange, fock @ u, atol=1e-9)

    occupations = f * np.round(np.sum(u**2, axis=-2))
    response = mf.gen_response(c, occupations, hermi=1)(f * (dc @ c.mT + c @ dc.mT))
    expected = fock @ d - d @ (u.mT @ fock @ u) + x.T @ response @ c
    np.testing.assert_allclose(product, expected - u @ (u.mT @ expected), atol=2e-7)
    return problem


@pytest.mark.parametrize(
    ("xc", "density_fit", "ion"), [("lda,vwn", False, 0), ("pbe0", False, 1), ("b3lyp", True, 1)]
)
def test_gradient_and_hessian(xc, density_fit, ion):
    assert_derivatives_match(kohn_sham(WATER, xc, density_fit, charge=ion, spin=ion))


@pytest.mark.parametrize("cart", [True, False])
def test_screened_basis_values_and_pairs(cart):
    basis = {"O": "cc-pvtz", "H": "cc-pvdz", "Ne": "cc-pvtz"}
    mf = kohn_sham(f"{WATER}; {FAR_WATER}", "pbe0", basis=basis, cart=cart)
    mf.grids.atom_grid = (20, 26)
    problem = assert_derivatives_match(mf)
    widths = np.asarray(problem.quadrature.sizes[:, 0])
    assert 0 < np.median(widths[widths > 0]) < 0.7 * mf.mol.nao
    assert np.count_nonzero(problem.repulsion.pairs.weights) < 0.45 * mf.mol.nao**2


def test_dipole_and_polarisability_match_finite_fields_in_pyscf():
    mf = kohn_sham(WATER, "lda,vwn")
    problem, core, position = gfjax.from_pyscf(mf), mf.get_hcore(), mf.mol.intor("int1e_r")

    def pyscf_dipole(field):
        mf.get_hcore = lambda *_: core + np.tensordot(field, position, axes=1)
        return mf.run(conv_tol_grad=1e-9).dip_moment(unit="au", verbose=0)

    def dipole(field):
        return -jax.grad(lambda f: gfjax.solve(problem.with_field(f), tol=1e-10).energy)(field)

    axis = np.array([0.3, 0.5, 0.8])
    mu, alpha = jit(lambda f: jax.jvp(dipole, (f,), (axis,)))(np.zeros(3))
    np.testing.assert_allclose(mu, pyscf_dipole(np.zeros(3)), atol=1e-7)
    expected = central_difference(lambda t: pyscf_dipole(t * axis), 0.0, 2e-4)
    np.testing.assert_allclose(alpha, expected, atol=1e-4)


def test_the_density_responds_to_a_functionals_parameter():
    weights = np.random.default_rng(0).normal(size=(2, 8, 8))

    def density(alpha):
        def x_alpha(up, down):
            return -1.4 * alpha * (up ** (4 / 3) + down ** (4 / 3))

        problem = gfjax.gaussian_problem("CH3", basis="sto-3g", xc=x_alpha, grid_level=0)
        return jnp.sum(weights * problem.density_matrix(gfjax.solve(problem, tol=1e-11).orbitals))

    both = jit(jax.value_and_grad(density))
    expected = central_difference(lambda alpha: both(np.asarray(alpha))[0], 0.7, 1e-4)
    assert both(np.asarray(0.7))[1] == approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("molecule", "xc", "direction"),
    [("CH4", "lda", gfjax.Gradient()), ("benzene", "hf", gfjax.Preconditioned())],
)
def test_unrolling_through_zeta_with_degenerate_orbitals(molecule, xc, direction):
    problem = gfjax.gaussian_problem(molecule, basis="sto-3g", xc=xc, grid_level=0)

    def loss(m, problem):
        flow = gfjax.Flow(gfjax.Extrapolated(m), gfjax.Zeta(initial=5.0), direction)
        return jnp.log(gfjax.unroll(problem, flow, 3).gradient_norm)

    both = jit(jax.value_and_grad(loss))
    gradient = both(np.asarray(0.3), problem)[1]
    chex.assert_tree_all_finite(gradient)
    expected = central_difference(lambda m: both(np.asarray(m), problem)[0], 0.3, 1e-5)
    assert gradient == approx(expected, rel=1e-5)


def test_second_nuclear_derivatives_raise():
    problem = gfjax.gaussian_problem("H2", basis="sto-3g", xc="hf")
    hessian = jax.hessian(lambda x: gfjax.solve(problem.with_positions(x)).energy)
    with pytest.raises(gfjax.InputError, match="Second derivatives in the positions"):
        hessian(problem.molecule.positions)
