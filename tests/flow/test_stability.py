import numpy as np
import pytest

import gfjax
from tests.toys import approx, dense_hessian, toy, toy_energy


def eigenproblem(levels, occupied):
    return gfjax.from_energy(toy_energy, np.eye(12)[:, occupied], (np.diag(levels), 0.0))


@pytest.mark.parametrize("seed", range(4))
def test_the_eigenvalue_is_that_of_the_dense_hessian(seed):
    problem = toy(seed)
    solution = gfjax.solve(problem, stable=True)
    expected = np.linalg.eigvalsh(dense_hessian(problem, np.asarray(solution.orbitals)))[0]
    assert solution.converged and solution.stability.checked
    assert solution.stability.lowest_eigenvalue == approx(expected, abs=1e-7)


def test_exact_saddles_are_left_until_the_minimum():
    problem = eigenproblem(np.arange(12.0), [4, 7, 11])
    assert gfjax.solve(problem).energy == approx(11)
    solution = gfjax.solve(problem, stable=True)
    assert solution.converged and solution.stability.escapes >= 1
    assert solution.energy == approx(1.5, abs=1e-11)
    assert solution.stability.lowest_eigenvalue == approx(1, abs=1e-7)
    assert np.all(np.diff(solution.history.energy) < 1e-13)
    assert solution.orthogonality < 1e-13


def test_a_zero_mode_is_no_instability():
    solution = gfjax.solve(eigenproblem(np.r_[0, 1, 2, 2:11.0], [0, 1, 2]), stable=True)
    assert solution.converged and solution.stability.escapes == 0
    assert solution.stability.lowest_eigenvalue == approx(0, abs=1e-7)


def test_a_saddle_at_the_step_limit_is_not_converged():
    with pytest.warns(gfjax.ConvergenceWarning, match="saddle"):
        solution = gfjax.solve(eigenproblem(np.arange(12.0), [0, 1, 3]), max_steps=0, stable=True)
    assert solution.stability.lowest_eigenvalue == approx(-1, abs=0.05)


def test_the_extremes_are_those_of_the_dense_hessian_anywhere():
    problem = toy()
    expected = np.linalg.eigvalsh(dense_hessian(problem, np.asarray(problem.initial_orbitals)))
    np.testing.assert_allclose(gfjax.hessian_extremes(problem), expected[[0, -1]], rtol=1e-8)
