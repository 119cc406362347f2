import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from tests.toys import grassmann_gradient, toy, toy_energy

U0 = np.eye(12, 3)
ARGS = toy().args


def test_the_gradient_is_plain_autodiff():
    problem = toy()
    u = np.asarray(problem.initial_orbitals)
    np.testing.assert_allclose(problem.gradient(u), grassmann_gradient(problem, u), atol=1e-14)


@pytest.mark.parametrize(
    ("fn", "u0", "cause"),
    [
        (toy_energy, 1.001 * U0, "not orthonormal"),
        (toy_energy, U0 * np.nan, "NaN"),
        (toy_energy, U0 * 1j, "complex"),
        (toy_energy, U0.T, "tall"),
        (toy_energy, U0[:, 0], "tall"),
        (lambda u, _: jnp.sum(u**4), U0, "not invariant"),
        (lambda u, _: jnp.sum(u[3:] ** 4), U0, "not invariant"),  # invariant at u0 itself
        (lambda u, _: jnp.sum(u), U0[:, :1], "not invariant"),
        (lambda u, _: u.T @ u, U0, "one real number"),
        (lambda u, _: jnp.log(-jnp.sum(u**2)), U0, "finite"),
        ("energy", U0, "function"),
        (lambda u, _: 1e-5 * jnp.sum(u[:, 0] ** 4) - 2000, U0, "not invariant"),
        (lambda u: jnp.sum(u**2), U0, r"fn\(U, args\)"),
        (lambda u, _: np.linalg.norm(u), U0, "jax.numpy"),
        (lambda u, _: (jnp.sum(u**2), u), U0, "one real number"),
        (lambda u, _: None, U0, "one real number"),
    ],
)
def test_bad_input_is_refused_in_one_line(fn, u0, cause):
    with pytest.raises(gfjax.InputError, match=cause) as refusal:
        gfjax.from_energy(fn, u0, ARGS)
    assert "\n" not in str(refusal.value)


def test_an_energy_that_vanishes_on_the_manifold_is_invariant():
    problem = gfjax.from_energy(lambda u, _: jnp.sum((u.T @ u - jnp.eye(3)) ** 2), U0)
    assert problem.energy(U0) == 0


def test_each_problem_keeps_what_its_function_read():
    def energy(u, _):
        return scale * jnp.sum(levels[:, None] * u**2)

    problems = []
    for scale, shift in [(1.0, 0), (2.0, 0), (2.0, 1)]:  # noqa: B007
        levels = np.arange(12.0) + shift
        problems.append(gfjax.from_energy(energy, U0))
    assert [gfjax.solve(problem).energy for problem in problems] == [3, 6, 12]


def test_float32_widens_to_an_orthonormal_start():
    u = toy().astype("float32").astype("float64").initial_orbitals
    np.testing.assert_allclose(u.T @ u, np.eye(3), atol=1e-15)
    np.testing.assert_allclose(u, toy().initial_orbitals, atol=1e-6)


def test_other_initial_orbitals_are_checked():
    with pytest.raises(gfjax.InputError, match="not orthonormal"):
        toy().with_initial_orbitals(np.ones((12, 3)))
    with pytest.raises(gfjax.InputError, match="shape"):
        toy().with_initial_orbitals(np.eye(12, 2))


def test_float32_is_never_silent():
    with pytest.warns(gfjax.GfjaxWarning, match="float32"):
        gfjax.from_energy(toy_energy, U0.astype(np.float32), ARGS)
    with jax.enable_x64(False), pytest.raises(gfjax.InputError, match="float64"):
        gfjax.from_energy(toy_energy, U0, ARGS)


@pytest.mark.parametrize("imports", ["gfjax, jax", "jax, gfjax"])
def test_float64_needs_no_set_up(imports, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    program = f"import {imports}; print(jax.numpy.result_type(float))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "float64"


@pytest.mark.parametrize("columns", [1, 5])
def test_a_preconditioner_tames_a_stiff_operator(columns):
    levels = np.arange(1.0, 2001)[:, None] ** 2
    u0 = np.linalg.qr(np.random.default_rng(0).normal(size=(2000, columns)))[0]
    problem = gfjax.from_energy(
        lambda u, d: jnp.sum(d * u**2) / 2, u0, levels, precondition=lambda u, x, d: x / d
    )
    solution = gfjax.solve(problem)
    assert solution.converged and solution.steps < 30
    assert float(solution.energy) == pytest.approx(levels[:columns].sum() / 2, abs=1e-9)


@pytest.mark.parametrize(
    ("precondition", "cause"),
    [(lambda u, x, _: x[0], "shaped like X"), (lambda x: x, r"\(U, X, args\)"), (1.0, "function")],
)
def test_a_bad_preconditioner_is_refused(precondition, cause):
    with pytest.raises(gfjax.InputError, match=cause):
        gfjax.from_energy(toy_energy, U0, ARGS, precondition=precondition)


def test_zero_columns_are_padding():
    radical = gfjax.gaussian_problem("Li", "sto-3g", "hf", density_fit=False)
    wrapped = gfjax.from_energy(lambda u, p: p.energy(u), radical.initial_orbitals, radical)
    solution = gfjax.solve(wrapped, stable=True)
    assert solution.converged and float(jnp.sum(solution.orbitals**2)) == pytest.approx(3)
    assert float(solution.energy) == pytest.approx(radical.origin.mean_field.copy().kernel())

    with pytest.raises(gfjax.InputError, match="Leave out the zero columns"):
        gfjax.from_energy(toy_energy, U0 * [2, 0, 1], ARGS)
    with pytest.raises(gfjax.InputError, match="all zeros"):
        gfjax.from_energy(toy_energy, 0 * U0, ARGS)


def test_padding_stays_zero_where_the_energy_would_pull_on_it():
    target = np.random.default_rng(0).normal(size=U0.shape)
    problem = gfjax.from_energy(lambda u, _: -jnp.sum(target * u), U0 * [1, 0, 1], invariant=False)
    solution = gfjax.solve(problem)
    nuclear_norm = np.linalg.svd(target[:, [0, 2]], compute_uv=False).sum()
    assert solution.converged and not solution.orbitals[:, 1].any()
    assert float(solution.energy) == pytest.approx(-nuclear_norm, abs=1e-10)


def test_a_method_can_be_given_to_jax():
    problem = toy()
    u = problem.initial_orbitals
    np.testing.assert_allclose(
        jax.jit(problem.gradient)(u), grassmann_gradient(problem, np.asarray(u)), atol=1e-14
    )
    either = jax.jit(lambda p: jax.lax.cond(u[0, 0] > 0, p.energy, p.energy, u))
    assert either(problem) == pytest.approx(float(problem.energy(u)))
    assert problem.gradient.__doc__ == gfjax.Problem.gradient.__doc__
