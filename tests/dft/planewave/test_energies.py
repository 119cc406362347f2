"""Energies against PWDFT.jl's values and PySCF's periodic code."""

import equinox as eqx
import jax
import numpy as np
import pytest
from pyscf.dft import libxc
from pyscf.pbc import df, gto

import gfjax
from gfjax.dft import waves
from gfjax.dft.planewave.build import build_plane_wave_problem
from gfjax.geometry.molecule import BOHR, Molecule

A = 0.6276
METHANE = [(0, 0, 0), (A, A, A), (A, -A, -A), (-A, A, -A), (-A, -A, A)]
# By PWDFT.jl, from the eminus test suite: a 10 bohr cube, 10 Ha, a 30³ grid; positions in Å.
REFERENCES = {
    "H": (("H",), [(0, 0, 0)], 1, -0.469823, -0.489850),
    "H2": (("H", "H"), [(0, 0, 0), (0, 0, 0.7414)], 0, -1.103621, -1.131175),
    "He": (("He",), [(0, 0, 0)], 0, -2.542731, -2.588705),
    "CH4": (("C", "H", "H", "H", "H"), METHANE, 0, -7.699509, -7.745197),
    "Ne": (("Ne",), [(0, 0, 0)], 0, -29.876365, -29.965354),
}


def pad_alike(problems):
    def pad(*leaves):
        shape = np.max([leaf.shape for leaf in leaves], axis=0)
        padded = np.zeros((len(leaves), *shape.astype(int)), leaves[0].dtype)
        for index, leaf in enumerate(leaves):
            padded[(index, *map(slice, leaf.shape))] = leaf
        return padded

    def with_two_blocks(problem):
        u = np.asarray(problem.initial_orbitals)
        blocks = u if problem.unrestricted else np.stack([u, 0 * u])
        return eqx.tree_at(lambda p: p.initial_orbitals, problem, blocks)

    stacked = jax.tree.map(pad, *map(with_two_blocks, problems))
    return [
        jax.tree.map(lambda x, i=i: jax.numpy.asarray(x[i]), stacked) for i in range(len(problems))
    ]


@pytest.mark.parametrize("column, xc", [(3, "lda,vwn"), (4, "pbe")])
def test_reference_energies(column, xc):
    problems = []
    for symbols, positions, spin, *_ in REFERENCES.values():
        ghosts = (False,) * len(symbols)
        molecule = Molecule(symbols, np.array(positions) / BOHR, ghosts, 0, spin, 10 * np.eye(3))
        problems.append(build_plane_wave_problem(molecule, ecut=10, xc=xc))
        assert problems[-1].basis.grid == (30, 30, 30)
    for name, problem in zip(REFERENCES, pad_alike(problems), strict=True):  # compiled once
        solution = gfjax.solve(problem, tol=1e-12, max_steps=60)
        assert solution.converged, name
        assert solution.energy == pytest.approx(REFERENCES[name][column], abs=2e-6), name
        assert solution.orthogonality < 1e-13


def test_every_term_matches_pyscf_for_several_projectors_and_d_and_f_channels():
    """Gaussians so smooth that the plane waves hold them exactly, in an uneven cell."""
    symbols = ("Si", "Zn", "Ce")
    positions = np.array([[0.3, 0.5, -0.4], [2.9, 1.7, 1.1], [1.0, 4.1, 3.6]])
    lattice, grid = np.diag([6.5, 7.0, 8.0]), (33, 36, 40)
    molecule = Molecule(symbols, positions, (False,) * 3, 0, 0, lattice)
    with pytest.warns(gfjax.GfjaxWarning, match="Γ point"):
        problem = build_plane_wave_problem(molecule, ecut=30, xc="lda,vwn", fft_shape=grid)
    cell = gto.M(
        atom=list(zip(symbols, positions, strict=True)),
        a=lattice,
        unit="bohr",
        basis=[[ell, [0.5, 1.0]] for ell in range(4)],
        pseudo="gth-pade",
        mesh=grid,
        precision=1e-11,
    )
    coefficients = np.random.default_rng(0).normal(size=(cell.nao, 3)) / 5
    values = cell.pbc_eval_gto("GTOval", cell.get_uniform_grids()) @ coefficients
    basis = jax.tree.map(np.asarray, problem.basis)
    back = [matrix.T for matrix in basis.orbital_waves]
    cubes = [waves.transform(orbital.reshape(grid), back) for orbital in values.T]
    u = basis.volume_element * np.stack([cube.ravel()[basis.cube_index] for cube in cubes], axis=1)

    terms = eqx.filter_jit(lambda p, u: p.energy_terms(u))(problem, u)

    dm = 2 * coefficients @ coefficients.T
    fft, density = df.FFTDF(cell), 2 * np.sum(values**2, axis=1)
    nonlocal_energy = np.sum(gto.pseudo.pp_int.get_pp_nl(cell) * dm)
    per_electron = libxc.eval_xc("lda,vwn", density)[0]
    expected = {
        "kinetic": np.sum(cell.pbc_intor("int1e_kin") * dm),
        "local": np.sum(fft.get_pp() * dm) - nonlocal_energy,
        "nonlocal": nonlocal_energy,
        "hartree": np.sum(fft.get_jk(dm, with_k=False)[0] * dm) / 2,
        "xc": cell.vol * np.mean(density * per_electron),
        "ewald": cell.energy_nuc(),
    }
    assert set(terms) == set(expected) == set(problem.term_names())
    for name, value in expected.items():
        assert terms[name] == pytest.approx(value, abs=1e-7), name
    np.testing.assert_allclose(problem.density(u).ravel(), density, atol=1e-6)
    np.testing.assert_allclose(problem.orbital_values(u).reshape(3, -1), values.T, atol=1e-6)
