"""The grid and the two-electron integrals, each against PySCF at fixed orbitals."""

import dataclasses
import re

import chex
import jax
import numpy as np
import pytest
from pyscf import df, dft, gto, lib, scf

import gfjax
from gfjax._support import padding
from gfjax._support.compiling import jit
from gfjax._support.trees import cast
from gfjax.dft.gaussian import integrals, quadrature, repulsion
from gfjax.dft.gaussian.build import fitting_mole, needed_memory
from gfjax.dft.gaussian.grid import build_quadrature, start_quadrature
from gfjax.dft.gaussian.integrals import build_repulsion, mean_field, pair_factors
from gfjax.dft.gaussian.shapes import fixed_shapes
from gfjax.geometry import load_molecule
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


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 2e-4)])
def test_tight_cores_far_from_the_origin_keep_their_digits(dtype, tolerance):
    tight = [[0, [exponent, 1.0]] for exponent in (1e7, 1e4, 1.0)]
    distance = 400 if dtype == "float64" else 0.5  # float32 must first resolve the points
    mol = gto.M(atom=f"He 0 0 0; He 0 0 {distance}", basis=tight[dtype == "float32" :], verbose=0)
    grids, c = dft.Grids(mol).set(atom_grid=(150, 6)).build(sort_grids=False), np.eye(mol.nao)[None]
    grid = cast(build_quadrature(mol, grids.coords, grids.weights), dtype)
    weights, (rho, _) = grid.flat_grid()[1], jit(lambda g: g.densities(cast(c, dtype), 1.0))(grid)
    expected = grids.weights @ np.sum(dft.numint.eval_ao(mol, grids.coords) ** 2, axis=1)
    assert weights @ rho[0] == approx(expected, rel=10 * tolerance)


def test_a_lone_hessian_product_is_that_of_a_linearisation_and_has_derivatives():
    problem = gfjax.gaussian_problem("NH2", "sto-3g", "lda,", grid_level=0)
    u = problem.initial_orbitals
    d = problem.tangent_part(u, np.random.default_rng(0).normal(size=u.shape))

    def curvature(product):
        return jax.jit(jax.value_and_grad(lambda u: (d * product(u)).sum()))(u)

    found = curvature(lambda u: problem.hessian_product(u, d))
    chex.assert_trees_all_close(
        found, curvature(lambda u: problem.linearize(u)[1](d)), rtol=1e-9, atol=1e-9
    )
    lone = jax.jit(problem.hessian_product)(u, d)
    assert (d * lone).sum() == approx(found[0], rel=1e-12)


def mole(name, basis="def2-svp"):
    molecule = load_molecule(name)
    atoms = list(zip(molecule.symbols, molecule.positions, strict=True))
    return gto.M(atom=atoms, unit="bohr", basis=basis, verbose=0)


def chain(spacing):
    """Diffuse functions, at every distance from overlapping to negligible."""
    atoms = [(symbol, (0.1 * k, 0, spacing * k)) for k, symbol in enumerate(["He", "Ne"] * 4)]
    return gto.M(atom=atoms, basis="aug-cc-pvdz", verbose=0)


def occupied(mol):
    weights, vectors = np.linalg.eigh(scf.hf.init_guess_by_minao(mol) / 2)
    return (vectors[:, weights > 1e-8] * np.sqrt(weights[weights > 1e-8]))[None]


def xc_and_gradient(grid, xc, c):
    functional = gfjax.Functional(xc)
    return jax.value_and_grad(lambda c: grid.xc_energy(functional, c, 2.0))(c)


def test_screened_blocks_in_loops_of_several_widths(monkeypatch):
    monkeypatch.setattr(quadrature, "_FRACTIONS", {0: (1.0, 0.72, 0.52)})
    mol = chain(3.0)
    grids, c = dft.Grids(mol).set(atom_grid=(30, 26)).build(), occupied(mol)
    with lib.with_omp_threads(2):
        grid = start_quadrature(mol, grids)()
    widths, (widest, _, _) = np.asarray(grid.sizes[:, 0]), grid._widest
    assert widest < mol.nao and 0 < widths[widths > 0].min() < widest / 2
    energy, gradient = jit(xc_and_gradient)(grid, "b88,", c)
    _, expected, potential = dft.numint.NumInt().nr_rks(mol, grids, "b88,", 2 * c[0] @ c[0].T)
    assert energy == approx(expected, abs=1e-10)
    np.testing.assert_allclose(gradient, 4 * potential @ c, atol=1e-8)


def test_dropped_pairs_and_blocks_of_fitting_functions():
    mf = scf.RHF(chain(3.0)).density_fit("def2-universal-jfit")
    mol, c, auxmol = mf.mol, occupied(mf.mol), fitting_mole(mf)
    with lib.with_omp_threads(2):
        fitted = build_repulsion(mf, auxmol, True)
        field, factors = mean_field(fitted, c[0], 0.3), pair_factors(fitted, c[0], c[0, :, :2])
    assert np.mean(fitted.places == 0) > 0.2 and auxmol.nao > 2 * repulsion.exchange_block(mol.nao)
    assert integrals.integral_bytes(mol, auxmol, True) == approx(fitted.factors.nbytes, rel=0.1)
    j, k = mf.get_jk(dm=c[0] @ c[0].T)
    np.testing.assert_allclose(field, j - 0.15 * k, atol=1e-9)
    unpacked = lib.unpack_tril(np.concatenate(list(mf.with_df.loop())))
    np.testing.assert_allclose(factors[: auxmol.nao], c[0].T @ unpacked @ c[0, :, :2], atol=1e-9)
    assert not factors[auxmol.nao :].any()
    energy, gradient = jit(jax.value_and_grad(lambda c, r: sum(r(c, 2.0))))(c, fitted)
    assert energy == approx(np.vdot(c, (2 * j - k) @ c), abs=1e-9)
    np.testing.assert_allclose(gradient, 4 * (2 * j - k) @ c, atol=1e-8)


def test_exchange_is_differentiable_in_its_factors():
    mf = scf.RHF(gto.M(atom=WATER, basis="sto-3g", verbose=0)).density_fit()
    fitted, c = build_repulsion(mf, fitting_mole(mf), True), coefficients(mf.mol, 2)

    def scaled(s):
        return dataclasses.replace(fitted, factors=s * fitted.factors)(s * c, 1.0)[1]

    energy, slope = jit(jax.value_and_grad(scaled))(np.array(1.0))
    assert slope == approx(6 * energy, rel=1e-12)


def test_fixed_shapes_do_not_depend_on_the_geometry():
    def shapes(spacing):
        mf = dft.RKS(chain(spacing)).density_fit("sto-3g")
        mf.grids.atom_grid = (10, 14)
        with fixed_shapes(), lib.with_omp_threads(2):
            grid = start_quadrature(mf.mol, mf.grids)()
            return padding.shapes((grid, build_repulsion(mf, fitting_mole(mf), True, omega=0.1)))

    assert shapes(1.5) == shapes(6.0)


def turns(function, *args):
    """Of each loop in the compiled program that holds a matrix product."""
    text = jax.jit(function).lower(*args).compile().as_text()
    loops = re.findall(r" while\(.*?body=(%[\w.]+)(.*)", text)
    bodies = {name: text.split(f"\n{name} ")[1].split("\n}")[0] for name, _ in loops}
    with_products = [rest for name, rest in loops if "dot_general" in bodies[name]]
    return [int(re.search(r'known_trip_count":{"n":"(\d+)', rest)[1]) for rest in with_products]


def test_an_accelerator_takes_benzene_in_two_turns(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    mol = mole("benzene")
    grid, c = start_quadrature(mol, dft.Grids(mol))(), np.zeros((1, mol.nao, 21))
    assert turns(lambda grid, c: xc_and_gradient(grid, "b88,", c), grid, c) == [2]
    assert repulsion.exchange_block(mol.nao) > 558  # all its fitting functions at once


def test_the_layout_for_an_accelerator_gives_the_same_results(monkeypatch):
    def evaluated():
        problem = gfjax.gaussian_problem("H2O", "6-31g", "0.2*hf + 0.8*b88,", grid_level=0)
        evaluate = jax.jit(lambda p: p.evaluate(p.initial_orbitals))
        point = evaluate(problem)
        return problem, (point.terms, point.gradient @ point.u.T)

    monkeypatch.setattr(repulsion, "_UNPACKED_ON_CPU", 1)
    on_cpu, expected = evaluated()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    problem, found = evaluated()
    chex.assert_trees_all_close(found, expected, atol=1e-11, rtol=0)
    assert len(on_cpu.quadrature.weights) > 5 and len(problem.quadrature.weights) == 1


def test_the_memory_of_large_hybrids_is_known_before_they_are_built(monkeypatch):
    def needed(mol):
        mf = dft.RKS(mol, xc="b3lyp").density_fit()
        return needed_memory(mf, fitting_mole(mf), gfjax.Functional("b3lyp"), [mol.nelectron // 2])

    assert 15e9 < needed(mole("C60")) < 19e9
    monkeypatch.setenv("GFJAX_MAX_MEMORY_GB", "1")
    monkeypatch.setattr(integrals, "zeros", None)  # which the factors would be allocated by
    with pytest.raises(gfjax.InputError, match=r"451 basis functions needs about 1\.\d+ GB"):
        gfjax.gaussian_problem("aspirin", "def2-tzvp", "b3lyp")


def test_a_stack_of_mixed_spins_matches_its_members():
    problems = [gfjax.gaussian_problem(x, "sto-3g", "lda", grid_level=0) for x in ("H2", "NH2")]
    stack = gfjax.stack(problems)
    assert stack.quadrature.mixed_spins
    c = np.asarray(stack.orthonormalizer)[:, None] @ np.asarray(stack.initial_orbitals)
    both = jax.value_and_grad(lambda c, g, f: g.xc_energy(problems[0].functional, c, f))
    energies, gradients = jit(jax.vmap(both))(c, stack.quadrature, stack.occupation)
    for index, problem in enumerate(problems):
        mf, f = problem.origin.mean_field, float(problem.occupation)
        own = c[index, : round(2 / f), : mf.mol.nao]
        densities = np.broadcast_to(own @ own.mT, (2, mf.mol.nao, mf.mol.nao))
        _, energy, potential = mf._numint.nr_uks(mf.mol, mf.grids.copy().build(), "lda", densities)
        assert energies[index] == approx(energy, abs=1e-10)
        found = gradients[index, : len(own), : mf.mol.nao]
        np.testing.assert_allclose(found, 2 * f * potential[: len(own)] @ own, atol=1e-9)
