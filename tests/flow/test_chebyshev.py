import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import Chebyshev

import gfjax
from gfjax.runs.schemes import make_flow
from tests.toys import approx, central_difference, follow, toy


def quadratic(curvatures, error=1e-6):
    u = np.r_[1.0, np.full(len(curvatures), error)][:, None]
    return gfjax.from_energy(energy, u / np.linalg.norm(u), np.r_[0, curvatures])


def energy(u, levels):
    return jnp.sum(levels[:, None] * u**2) / 2


@pytest.mark.parametrize("stages", [1, 2, 7])
def test_a_step_applies_the_damped_chebyshev_polynomial(stages):
    t, w0 = Chebyshev.basis(stages), 1 + 0.6 / stages**2
    w1, mapping = t(w0) / t.deriv()(w0), gfjax.Chebyshev(stages, damping=0.6)
    assert mapping.limit == approx((1 + w0) / w1)
    z = np.linspace(0.01, 1, 30) * float(mapping.limit)
    solution = follow(quadratic(z / 0.5, 1e-8), gfjax.Flow(mapping, gfjax.Fixed(0.5)), 1)
    np.testing.assert_allclose(solution.orbitals[1:, 0] / 1e-8, t(w0 - w1 * z) / t(w0), atol=1e-7)
    assert solution.gradient_evaluations == 1 + stages


def test_the_scheme_falls_at_every_step_and_its_cost_grows_as_the_root_of_the_condition():
    costs = []
    for condition in (1e2, 1e4):
        problem = quadratic(np.geomspace(1, condition, 60), 0.05)
        solution = gfjax.solve(problem, gfjax.gf_chebyshev(), tol=1e-10)
        assert solution.converged and solution.orthogonality < 1e-13
        assert np.all(np.diff(solution.history.energy) < 0)
        costs.append(solution.gradient_evaluations)
    assert costs[1] < 20 * costs[0]


def test_the_scheme_finds_a_top_of_the_spectrum_that_the_start_hides():
    levels = np.r_[0, np.linspace(1, 30, 59)]
    u = np.r_[1, 0.05 * np.exp(-levels[1:])][:, None]  # smooth, as a guess on a grid is
    problem = gfjax.from_energy(energy, u / np.linalg.norm(u), levels)
    solution = gfjax.solve(problem, gfjax.gf_chebyshev(), 1e-10, record=lambda s: s.mapping_memory)
    assert solution.converged and 27 < solution.recorded.highest[-1] < 31


def test_the_scheme_counts_its_work():
    seen = []

    def watched(u, levels):
        jax.debug.callback(lambda _: seen.append(None), u)
        return energy(u, levels)

    problem = gfjax.from_energy(watched, np.full((25, 1), 0.2), np.arange(25.0))
    jax.effects_barrier()
    seen.clear()
    counted = gfjax.solve(problem, make_flow({"scheme": "gf-chebyshev"})).gradient_evaluations
    jax.effects_barrier()
    assert len(seen) == counted


def test_the_scheme_has_the_derivative_of_finite_differences():
    def flow(x):
        return jax.tree.map(lambda number: x * number, gfjax.gf_chebyshev())

    slope = jax.jit(jax.grad(lambda x: gfjax.unroll(toy(), flow(x), 3).energy))(1.0)
    expected = central_difference(lambda x: follow(toy(), flow(x), 3).energy, 1.0, 1e-5)
    assert slope == approx(expected, rel=1e-4)


def test_the_shipped_mapping_is_monotone_and_gains_on_a_clustered_spectrum():
    problem = quadratic(np.r_[np.linspace(0.4, 3, 40), 300, 305], 0.01)
    learned, plain = (
        gfjax.solve(problem, make_flow({"scheme": name})) for name in ("gf-krylov", "gf-chebyshev")
    )
    assert learned.converged and np.all(np.diff(learned.history.energy) < 0)
    assert learned.gradient_evaluations < 0.8 * plain.gradient_evaluations


def test_the_shipped_mapping_takes_a_preconditioner_for_its_metric():
    # With these, the preconditioned Hessian is far from symmetric, but has only five eigenvalues.
    random = np.random.default_rng(0)
    root = np.geomspace(1, 1e4, 40) ** 0.5
    turn = np.linalg.qr(random.normal(size=(40, 40)))[0]
    inverse = (turn * np.tile([0.3, 0.6, 1, 2, 3], 8)) @ turn.T / np.outer(root, root)
    u = np.r_[1, 1e-5 / root][:, None]
    problem = gfjax.from_energy(
        energy,
        u / np.linalg.norm(u),
        np.r_[0, root**2],
        precondition=lambda u, x, _: jnp.vstack([x[:1], inverse @ x[1:]]),
    )
    plain = make_flow({"scheme": "gf-krylov"})
    flow = gfjax.Flow(plain.auxiliary, plain.step, gfjax.Preconditioned())
    solution = gfjax.solve(problem, flow, tol=1e-9, max_steps=6)
    assert solution.converged
