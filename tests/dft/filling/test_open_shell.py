import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft, scf

import gfjax
from gfjax.dft.filling.open_shell import restricted_open_shell
from tests.toys import approx, central_difference


def both(name, xc, **keywords):
    grid = {} if xc == "hf" else {"grid_level": 0}
    base = gfjax.gaussian_problem(name, "6-31g", xc, density_fit=False, **grid, **keywords)
    mol = base.origin.mean_field.mol.copy()
    mol.spin = abs(mol.spin)
    mf = scf.rohf.ROHF(mol) if xc == "hf" else dft.roks.ROKS(mol, xc=xc)
    if grid:
        mf.grids.level = 0
    return restricted_open_shell(base), mf.set(conv_tol=1e-12)


@pytest.mark.parametrize(
    ("name", "xc", "keywords", "flow"),
    [
        ("NH2", "hf", {}, None),
        ("NH2", "hf", {"spin": -1}, None),
        (
            "NH2",
            "hf",
            {},
            gfjax.Flow(gfjax.Extrapolated(), gfjax.Zeta(1.0), gfjax.Preconditioned()),
        ),
        ("H", "hf", {}, None),
        ("CH2_s3B1d", "pbe0", {}, None),
    ],
)
def test_energies_are_pyscfs(name, xc, keywords, flow):
    problem, mf = both(name, xc, **keywords)
    solution = gfjax.solve(problem, flow)
    assert solution.converged and solution.energy == approx(mf.kernel(), abs=1e-9)
    spin = mf.mol.spin / 2
    assert problem.analyse(solution)["s_squared"] == approx(spin * (spin + 1), abs=1e-10)
    closed = mf.mol.nelec[1]
    np.testing.assert_allclose(solution.orbital_energies[:closed], mf.mo_energy[:closed], atol=1e-5)
    assert (
        gfjax.solve(problem.with_coefficients(problem.coefficients(solution.orbitals))).steps == 0
    )


def test_swapped_shells_are_left_for_the_minimum():
    problem, mf = both("NH2", "hf")
    canonical = np.linalg.solve(problem.orthonormalizer, mf.run().mo_coeff[:, [0, 1, 2, 4, 3]])
    swapped = problem.with_initial_orbitals(canonical)
    assert gfjax.solve(swapped).energy > mf.e_tot + 0.01  # symmetry holds it on a saddle
    with pytest.warns(gfjax.GfjaxWarning, match="collapsed"):
        solution = gfjax.solve(swapped, stable=True)
    assert solution.energy == approx(mf.e_tot, abs=1e-9)
    assert solution.stability.lowest_eigenvalue > 0.01  # rotations within a shell do not count


def test_a_padded_stack_and_the_response_to_a_field():
    problems = [both(name, "hf")[0].with_field([0, 0, 0]) for name in ("NH2", "Li")]

    def dipole(problem, strength):
        applied = problem.with_field(strength * jnp.array([0, 0, 1.0]))
        return applied.dipole(gfjax.solve(applied, tol=1e-10).orbitals)[2]

    slopes = jax.jit(jax.vmap(jax.grad(dipole, 1), (0, None)))(gfjax.stack(problems), 0.0)
    for problem, slope in zip(problems, slopes, strict=True):
        expected = central_difference(lambda x, p=problem: dipole(p, x), 0.0, 1e-5)
        assert slope == approx(expected, rel=1e-5)
