"""Solves, derivatives, padding and properties, on small grids."""

import ase
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.io.cube import read_cube

import gfjax
from gfjax._support.compiling import jit
from gfjax.geometry.molecule import BOHR, Molecule
from tests.dft.pseudo.files import upf_text

POSITIONS = np.array([[0.0, 0.0, 0.0], [1.7, 1.5, 0.2], [-1.8, 1.4, -0.5]])  # the first on a point

energy = jit(lambda p, u: p.energy(u))
precondition = jit(lambda p, *args: p.precondition(*args))


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def slope(f, h=1e-3):
    return (8 * (f(h) - f(-h)) - (f(2 * h) - f(-2 * h))) / (12 * h)


@jit
def everything(p):
    point = p.evaluate(u := p.initial_orbitals)
    step = p.precondition(u, point.lagrange, point.gradient)
    return point.energy, point.gradient, step, p.forces(u), p.dipole(u)


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    """With projectors, a core density and a patch."""
    (path := tmp_path_factory.mktemp("upf") / "S.upf").write_text(upf_text("S", 2, core=True))
    molecule = Molecule(("S", "H", "H"), POSITIONS, (False,) * 3)
    return gfjax.real_space_problem(molecule, 0.6, 3.5, pseudo={"S": path})


@pytest.fixture(scope="module")
def ammonium():
    corners = np.array([[0, 0, 0], [1, 1, 1], [-1, -1, 1], [1, -1, -1], [-1, 1, -1]])
    atoms = ase.Atoms("NH4", 0.592 * corners + 3)
    problem = gfjax.real_space_problem(atoms, 0.25, 5.5, "lda,pz", "tm", charge=1)
    jax.config.update("jax_disable_most_optimizations", False)
    solution = gfjax.solve(problem, tol=1e-3)
    jax.config.update("jax_disable_most_optimizations", True)
    return problem, solution


def test_forces_match_finite_differences(problem):
    forces = everything(problem)[3]
    for seed in range(3):
        d, u = noise((3, 3), seed), problem.initial_orbitals
        expected = -slope(lambda t, d=d, u=u: energy(problem.with_positions(POSITIONS + t * d), u))
        assert np.sum(forces * d) == pytest.approx(float(expected), abs=1e-7)


def test_the_hessian_matches_finite_differences_in_both_modes(problem):
    u = problem.initial_orbitals
    d = u * np.asarray(problem.points)[:, :1]

    @jit
    def derivatives(p, v):
        gradient, forward = jax.jvp(jax.grad(p.energy), (v,), (d,))
        return gradient, forward, jax.grad(lambda w: jnp.vdot(jax.grad(p.energy)(w), d))(v)

    gradient, forward, reverse = derivatives(problem, u)
    assert np.vdot(gradient, d) == pytest.approx(float(slope(lambda t: energy(problem, u + t * d))))
    expected = slope(lambda t: derivatives(problem, u + t * d)[0], 1e-4)
    np.testing.assert_allclose(forward, expected, atol=1e-6)
    np.testing.assert_allclose(reverse, forward, atol=1e-12)


def test_a_move_that_leaves_the_grid_behind_is_refused_or_gives_nan(problem):
    with pytest.raises(gfjax.InputError, match="build a new problem"):
        problem.with_positions(POSITIONS + [0, 0, 1])
    strayed = eqx.tree_at(lambda p: p.positions, problem, problem.positions + 1)
    assert np.isnan(energy(strayed, problem.initial_orbitals))


def test_stacked_members_of_other_shapes_and_spins_keep_their_values_in_float32(problem):
    atom = gfjax.real_space_problem(ase.Atoms("H", [(1, 2, 3)]), 0.4, 3.4, spin=1)
    stack = gfjax.stack([problem.astype("float32"), atom.astype("float32")])
    found = jax.vmap(everything)(stack)
    assert {leaf.dtype for leaf in found} == {np.dtype(np.float32)}
    assert found[0][1] == pytest.approx(float(energy(atom, atom.initial_orbitals)), abs=1e-4)
    for padded, alone in zip(found, everything(problem), strict=True):
        alone = np.asarray(alone)[None] if padded.ndim == 4 else np.asarray(alone)
        widths = [(0, wide - own) for wide, own in zip(padded.shape[1:], alone.shape, strict=True)]
        np.testing.assert_allclose(padded[0], np.pad(alone, widths) if widths else alone, atol=1e-4)


def test_the_preconditioner_is_symmetric_and_positive(problem):
    u, lagrange = problem.initial_orbitals, np.diag([-1, -0.5, -0.3, -0.2])
    trials = noise((6, *u.shape))
    images = np.stack([precondition(problem, u, lagrange, x) for x in trials])
    matrix = np.tensordot(trials, images, ((1, 2), (1, 2)))
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-10)
    assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize("name, size", [("real_space", (0.5, 4)), ("plane_wave", (4,))])
def test_moments_polarise_the_start(name, size):
    atoms = ase.Atoms("H2", [(0, 0, 0), (0, 0, 2.5)], magmoms=[1, -1])
    problem = getattr(gfjax, f"{name}_problem")(atoms, *size)
    state = problem.analyse(problem.initial_orbitals)
    assert state["spin_populations"] == pytest.approx([1, -1], abs=0.15)
    assert state["charges"] == pytest.approx([0, 0], abs=1e-2)


def test_a_cell_is_ignored_with_a_warning():
    atoms = ase.Atoms("H2", [(2, 2, 2), (2, 2, 2.7)], cell=[5] * 3, pbc=True)
    with pytest.warns(gfjax.GfjaxWarning, match="not periodic"):
        assert gfjax.real_space_problem(atoms, 0.8, 3).molecule.cell is None


def test_an_ion_matches_quantum_espresso_with_no_correction(ammonium):
    """pw.x 6.7 with the shipped files: 70 Ha, a 19 bohr cube, Martyna-Tuckerman."""
    problem, solution = ammonium
    assert solution.converged and solution.energy == pytest.approx(-12.01626562, abs=1e-3)
    np.testing.assert_allclose(problem.dipole(solution.orbitals), 3 / BOHR, atol=1e-3)


def test_the_egg_box_error_is_small(ammonium, optimised):
    problem, solution = ammonium
    moved = problem.with_positions(problem.positions + 0.125)
    shifted = gfjax.solve(moved.with_initial_orbitals(solution.orbitals), tol=1e-3)
    assert shifted.energy == pytest.approx(float(solution.energy), abs=1e-4)


def test_a_cube_holds_the_density_where_it_lies(ammonium, tmp_path):
    problem, solution = ammonium
    gfjax.write_cube(tmp_path / "rho.cube", problem, solution)
    with open(tmp_path / "rho.cube") as file:
        cube = read_cube(file)
    np.testing.assert_allclose(cube["atoms"].positions / BOHR, problem.positions, atol=1e-5)
    assert cube["data"].sum() * 0.25**3 == pytest.approx(8, abs=1e-4)
    mean = np.tensordot(np.indices(cube["data"].shape), cube["data"], 3) / cube["data"].sum()
    np.testing.assert_allclose(cube["origin"] + mean @ cube["spacing"], 3, atol=1e-3)


def test_the_step_count_hardly_grows_as_the_spacing_shrinks(optimised):
    problems = [gfjax.real_space_problem("H2", h, 6, pseudo="tm") for h in (0.5, 0.2)]
    coarse, fine = (gfjax.solve(problem, max_steps=30) for problem in problems)
    assert coarse.converged and fine.converged and fine.steps <= coarse.steps + 3
