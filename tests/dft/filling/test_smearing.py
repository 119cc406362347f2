import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from ase import Atoms

import gfjax
from gfjax import manifold
from gfjax._support.compiling import jit
from gfjax.dft.filling.start import smeared
from tests.toys import approx, central_difference


@functools.cache
def whole(name, xc="lda,vwn"):
    return gfjax.gaussian_problem(name, "6-31g", xc, **({} if xc == "hf" else {"grid_level": 0}))


@pytest.mark.parametrize(
    ("name", "xc", "width", "method", "fix_spin"),
    [
        ("H2O", "hf", 0.08, "fermi", False),
        ("H2O", "hf", 0.001, "fermi", False),  # a gap so wide that nothing is smeared
        ("H2O", "hf", 0.3, "gaussian", False),
        ("NO", "lda,vwn", 0.01, "fermi", True),
        ("NO", "lda,vwn", 0.15, "gaussian", False),
    ],
)
def test_free_energy_and_occupations_are_pyscfs(name, xc, width, method, fix_spin):
    base = whole(name, xc)
    mf = base.origin.mean_field.copy().smearing(width, method, fix_spin=fix_spin)
    mf.run(conv_tol=1e-12, max_cycle=200)
    problem = smeared(base, width, method, fix_spin=fix_spin)
    solution = gfjax.solve(problem, tol=1e-7)
    assert mf.converged and solution.converged
    assert solution.energy == approx(mf.e_free, abs=2e-8)
    found, bands = problem.analyse(solution), solution.orbitals.shape[-1]
    np.testing.assert_allclose(found["occupations"], np.asarray(mf.mo_occ)[..., :bands], atol=1e-5)
    assert found["entropy"] == approx(mf.entropy, abs=1e-4)
    assert found["energy_at_zero_width"] == approx(mf.e_zero, abs=1e-6)
    np.testing.assert_allclose(
        solution.orbital_energies[..., :5], np.asarray(mf.mo_energy)[..., :5], atol=1e-5
    )


def test_the_hessian_is_right_at_degenerate_occupations_and_the_minimum_is_stable():
    problem = smeared(whole("NO"), 0.03)
    solution = gfjax.solve(problem, stable=True)
    assert solution.converged and solution.stability.escapes == 0
    u = solution.orbitals
    d = problem.tangent_part(u, np.random.default_rng(0).normal(size=u.shape))
    gradient = jit(type(problem).gradient)
    change = central_difference(lambda t: gradient(problem, manifold.geodesic(u, d, t)), 0.0, 1e-8)
    found = jit(type(problem).hessian_product)(problem, u, d)
    np.testing.assert_allclose(found, manifold.project(u, change), atol=1e-4)


def test_the_papers_scheme_and_the_response_to_a_field():
    problem = smeared(whole("H2", "hf"), 0.15)
    expected = gfjax.solve(problem, tol=1e-10)
    assert gfjax.solve(problem, gfjax.gf_ex()).energy == approx(expected.energy, abs=1e-10)

    def dipole(strength):
        applied = problem.with_field(strength * jnp.array([0, 0, 1.0]))
        return applied.dipole(gfjax.solve(applied, tol=1e-10).orbitals)[2]

    assert jax.jit(jax.grad(dipole))(0.0) == approx(central_difference(dipole, 0.0, 1e-4), rel=1e-5)


def test_a_padded_stack():
    problems = [smeared(whole(name, "hf"), 0.1) for name in ("H2O", "H2")]
    energies = jax.vmap(gfjax.solve)(gfjax.stack(problems)).energy
    np.testing.assert_allclose(energies, [gfjax.solve(p).energy for p in problems], atol=1e-9)


def test_too_few_orbitals_give_a_warning():
    with pytest.warns(gfjax.GfjaxWarning, match="highest of the 2 orbitals"):
        gfjax.solve(smeared(whole("H2", "hf"), 0.15, bands=2))


def test_plane_wave_occupations_are_the_fermi_function_of_their_levels():
    atom = Atoms("Al", cell=[5.0] * 3, magmoms=[1])
    base = gfjax.plane_wave_problem(atom, ecut=6)
    problem = smeared(base, 0.005)
    solution = gfjax.solve(problem)
    f, levels = np.asarray(problem.occupations(solution.orbitals)), solution.orbital_energies
    assert solution.converged
    np.testing.assert_allclose(f[0, :4], [1, 1 / 3, 1 / 3, 1 / 3], atol=1e-3)  # the 3p shell
    potential = levels[0, 1] + 0.005 * scipy.special.logit(f[0, 1])
    np.testing.assert_allclose(
        f[0, :4], scipy.special.expit((potential - levels[0, :4]) / 0.005), atol=1e-4
    )
    assert np.sum(problem.density(solution.orbitals)) * base.basis.volume_element == approx(3)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda base: smeared(base, 0), "positive width"),
        (lambda base: smeared(base, 0.1, "cold"), "fermi or gaussian"),
        (lambda base: smeared(base, 0.1, bands=1), "bands"),
        (lambda base: smeared(base, 0.1).astype("float32"), "float64"),
    ],
)
def test_bad_input_is_refused(make, cause):
    with pytest.raises(gfjax.InputError, match=cause):
        make(whole("H2", "hf"))
