"""What would be a wrong result in silence is right, or fails with its cause named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from tests.toys import approx, follow, toy, toy_energy

DT = 0.1


class ReadsAGlobal(gfjax.StepPolicy):
    def __call__(self, info):
        return DT


def test_a_global_that_a_policy_reads_is_not_frozen(monkeypatch):
    for dt in (0.1, 0.2, 0.1):
        monkeypatch.setitem(globals(), "DT", dt)
        assert follow(toy(), gfjax.Flow(None, ReadsAGlobal()), 1).history.dt[1] == dt


@pytest.mark.parametrize("read", [lambda info: info.curvature, lambda info: info.zeta(0.1)])
def test_curvature_that_was_not_asked_for_is_refused(read):
    class Forgot(gfjax.StepPolicy):
        def __call__(self, info):
            return read(info)

    with pytest.raises(gfjax.InputError, match="needs_curvature = True"):
        gfjax.solve(toy(), gfjax.Flow(None, gfjax.Backtracking(Forgot())))


def test_traced_checks_of_a_problem_become_its_status():
    def solved(u, scale):
        return gfjax.solve(gfjax.from_energy(lambda u, s: s * jnp.sum(u**4), u, scale))

    starts = jnp.stack([np.eye(12, 3), 1.001 * np.eye(12, 3), np.eye(12, 3)])
    statuses = jax.vmap(solved)(starts, jnp.array([1.0, 0.0, 0.0])).status
    assert statuses.name == ["not_invariant", "not_orthonormal", "converged"]
    assert "invariant=False" in statuses.message[0]


def test_a_subclass_that_is_not_invariant_does_not_converge():
    class Brockett(gfjax.Problem):
        initial_orbitals: jax.Array

        def energy_terms(self, u):
            return {"cost": jnp.sum(u * (toy().args[0] @ u) * jnp.arange(1, 4))}

    with pytest.warns(gfjax.ConvergenceWarning, match="not invariant"):
        gfjax.solve(Brockett(toy().initial_orbitals))


class Constant(gfjax.StepPolicy):
    dt: float

    def __call__(self, info):
        return self.dt


@pytest.mark.parametrize("dt", [0.0, -0.1])
def test_a_dt_that_is_not_positive_is_named(dt):
    with pytest.warns(gfjax.ConvergenceWarning, match="zero or negative"):
        solution = gfjax.solve(toy(), gfjax.Flow(None, Constant(dt)))
    assert solution.status == "stalled" and solution.steps == 0


@pytest.mark.parametrize("mapping", [None, gfjax.Extrapolated(0.5)])
def test_a_fixed_step_past_the_limit_of_stability_is_named(mapping):
    limit = 2 / gfjax.hessian_extremes(toy(), gfjax.solve(toy()).orbitals)[1]
    assert gfjax.solve(toy(), gfjax.Flow(mapping, gfjax.Fixed(0.9 * limit))).converged
    for factor in (1.1, 3):
        with pytest.warns(gfjax.ConvergenceWarning, match="limit of stability"):
            solution = gfjax.solve(toy(), gfjax.Flow(mapping, gfjax.Fixed(factor * limit)))
        assert solution.status == "max_steps"
    with pytest.warns(gfjax.ConvergenceWarning, match="Raise max_steps"):
        gfjax.solve(toy(), gfjax.Flow(mapping, gfjax.Fixed(0.01)), max_steps=20)


def test_a_run_that_accepts_no_step_has_stalled():
    class Refuses(Constant):
        def accepts(self, info, dt, energy_change):
            return jnp.array(False)

    with pytest.warns(gfjax.ConvergenceWarning, match="No step, however short"):
        solution = gfjax.solve(toy(), gfjax.Flow(None, Refuses(0.1)))
    assert solution.status == "stalled" and solution.gradient_evaluations == 31


def test_a_hessian_that_cannot_be_resolved_leaves_stability_unknown():
    def kinked(u, _):  # its gradient at the start is zero, and its second derivative NaN
        return jnp.sum((u[1:] ** 2) ** 1.25)

    with pytest.warns(gfjax.ConvergenceWarning, match="may be a saddle"):
        solution = gfjax.solve(gfjax.from_energy(kinked, np.eye(3, 1)), stable=True)
    assert solution.status == "stability_unknown"


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_the_threshold_of_stability_scales_with_the_problem(scale):
    def solved(levels, columns):
        args = (scale * np.diag(levels), 0.0)
        problem = gfjax.from_energy(toy_energy, np.eye(12)[:, columns], args)
        return gfjax.solve(problem, tol=1e-6 * max(scale, 1), stable=True)

    left = solved(np.arange(12.0), [0, 1, 3])
    assert left.converged and left.stability.escapes == 1
    assert left.energy / scale == approx(1.5, abs=1e-9)
    flat = solved(np.r_[0, 1, 2, 2:11.0], [0, 1, 2])
    assert flat.converged and flat.stability.escapes == 0
