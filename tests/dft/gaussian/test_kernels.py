"""The grid and the two-electron integrals, each against PySCF at fixed orbitals."""

import numpy as np
import pytest
from pyscf import df, dft, gto, scf

from gfjax._support.compiling import jit
from gfjax.dft.gaussian.grid import build_quadrature
from gfjax.dft.gaussian.integrals import build_repulsion
from tests.toys import approx

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def coefficients(mol, spins=1):
    return 0.3 * np.random.default_rng(0).normal(size=(spins, mol.nao, 3))


@pytest.mark.parametrize("omega", [0.3, -0.11])
@pytest.mark.parametrize("fitted", [True, False])
def test_range_separated_exchange(fitted, omega):
    mol = gto.M(atom=WATER, basis="6-31g", verbose=0)
    mf = scf.RHF(mol).density_fit() if fitted else scf.RHF(mol)
    auxmol = df.make_auxmol(mol, mf.with_df.auxbasis) if fitted else None
    c = coefficients(mol)
    density = 2 * c[0] @ c[0].T
    mf.get_jk(dm=density)  # the integrals of 1/r that it now holds must not be taken
    repulsion = build_repulsion(mf, auxmol, True, omega=omega)
    exchange = jit(lambda r, c: r(c, 2.0)[1])(repulsion, c)
    assert exchange == approx(-np.sum(mf.get_k(dm=density, omega=omega) * density) / 4, abs=1e-9)
    assert mol.omega == 0


@pytest.mark.parametrize("cart", [False, True])
def test_the_density_at_every_point_for_shells_up_to_i(cart):
    contracted = [0, [9.0, 0.2, -0.1], [2.0, 0.7, 0.0], [0.4, 0.0, 1.0]]
    shells = [contracted, *([momentum, [0.8, 1.0]] for momentum in range(1, 5 if cart else 7))]
    mol = gto.M(atom=WATER, basis={"O": shells, "H": "6-31g"}, cart=cart, verbose=0)
    grids, c = dft.Grids(mol).set(level=0).build(), coefficients(mol, 2)
    grid = build_quadrature(mol, grids.coords, grids.weights)
    (points, weights), (rho, slope) = jit(lambda g: (g.flat_grid(), g.densities(c, 1.0)))(grid)
    assert np.sum(weights) == approx(grids.weights.sum(), rel=1e-12)
    values, real = dft.numint.eval_ao(mol, np.array(points.T), deriv=1), np.asarray(weights) != 0
    for spin in range(2):
        expected = dft.numint.eval_rho(mol, values, c[spin] @ c[spin].T, xctype="GGA")
        found = np.vstack([rho[spin], slope[spin]])
        np.testing.assert_allclose(found[:, real], expected[:, real], rtol=1e-10, atol=1e-11)
