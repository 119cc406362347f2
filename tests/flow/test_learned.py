import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from gfjax._support.compiling import jit
from gfjax.flow.features import CANDIDATES, ritz_steps, secants_of
from gfjax.flow.policies import RECENT, Recent, StepInfo
from tests.toys import column, follow, random_orbitals, toy

CURVATURES = np.array([0.3, 0.5, 0.9, 1.4, 2.2, 3.5, 19.0, 21.0])
STEPS = [0.1, 0.05, 0.4, 0.06, 0.9, 0.3, 0.052, 0.6]


def after(steps):
    """What a policy knows after these steps on a quadratic, and the gradients, newest first."""
    gradients, rows = [np.linspace(1, 0.2, len(CURVATURES)) * 1e-3], []
    for dt in steps:
        g = gradients[0]
        gradients.insert(0, g - dt * CURVATURES * g)
        s, y = -dt * g, gradients[0] - g
        rows.insert(0, [0, np.linalg.norm(gradients[0]), dt, s @ s / (s @ y), s @ y / (y @ y)])
    recent = np.zeros((RECENT, 5))
    recent[: len(rows)] = np.reshape(rows, (-1, 5))[:RECENT]
    size = np.linalg.norm(gradients[0])
    numbers = map(np.asarray, (len(steps), size, size, size**2, 0.0))
    return jax.device_put(StepInfo(*numbers, Recent(*recent.T))), gradients


def network(scale, seed=0):
    random = np.random.default_rng(seed)
    noisy = jax.tree.map(lambda x: scale * random.normal(size=x.shape), gfjax.NetworkPolicy())
    return jax.device_put(jax.tree.map(np.asarray, noisy))


def stubborn(candidate, stretch):
    bias = np.r_[100 * np.eye(CANDIDATES)[candidate], stretch]
    return eqx.tree_at(lambda p: p.layers[-1][1], gfjax.NetworkPolicy(), jnp.asarray(bias))


step_of = jit(lambda policy, info: policy(info))


def test_ritz_steps_are_those_of_the_stored_gradients():
    info, gradients = after(STEPS)
    lengths, shares = jit(lambda info: ritz_steps(secants_of(info)))(info)
    for order, place in ((2, slice(0, 2)), (3, slice(2, 5)), (4, slice(5, 9))):
        q = np.linalg.qr(np.array(gradients[1 : order + 1]).T)[0]
        values, vectors = np.linalg.eigh(q.T * CURVATURES @ q)
        expected = (gradients[0] @ q @ vectors) ** 2 / (gradients[0] @ gradients[0])
        np.testing.assert_allclose(1 / lengths[place], values, rtol=1e-7)
        np.testing.assert_allclose(shares[place], expected, rtol=1e-5)


@pytest.mark.parametrize("taken", range(len(STEPS) + 1))
def test_the_untrained_network_is_barzilai_borwein(taken):
    info, _ = after(STEPS[:taken])
    expected = float(gfjax.BarzilaiBorwein()(info))
    assert step_of(gfjax.NetworkPolicy(), info) == pytest.approx(expected, rel=1e-12)


def test_the_step_has_the_derivative_of_finite_differences():
    start, tangent = (network(0.1), after(STEPS)[0]), network(0.1, seed=1)

    def dt(t):
        policy = jax.tree.map(lambda x, dx: x + t * dx, start[0], tangent)
        longs = start[1].recent.long * (1 + t / 100)
        return policy(eqx.tree_at(lambda i: i.recent.long, start[1], longs))

    both = jit(lambda t: jax.jvp(dt, (t,), (jnp.ones(()),)))
    (low, _), (_, slope), (high, _) = (both(np.asarray(t)) for t in (-1e-6, 0.0, 1e-6))
    assert slope != 0
    assert slope == pytest.approx(float(high - low) / 2e-6, rel=1e-4)


@pytest.mark.parametrize("proposal", [np.nan, np.inf, -np.inf, 1e300, -1e300])
@pytest.mark.parametrize("taken", [0, len(STEPS)])
def test_any_proposal_gives_a_bounded_step(proposal, taken):
    info, _ = after(STEPS[:taken])
    policy = eqx.tree_at(lambda p: p.log_dt, gfjax.Schedule([1.0]), jnp.array([proposal]))
    dt, recent = step_of(policy, info), info.recent
    assert 0 < dt * info.direction_norm <= 0.8 + 1e-12
    if taken:
        assert recent.short[:taken].min() / 8.001 <= dt <= 8.001 * recent.long.max()


def test_a_schedule_repeats():
    policy = gfjax.Schedule([0.1, 0.2, 0.3])
    found = [step_of(policy, after(STEPS[:taken])[0]) for taken in (3, 4, 5, 6)]
    np.testing.assert_allclose(found, [0.1, 0.2, 0.3, 0.1])


POLICIES = {
    "random": lambda: network(1.0),
    "huge": lambda: network(1e200),
    "nan": lambda: network(np.nan),
    "timid": lambda: stubborn(5, -100),
    "reckless": lambda: stubborn(6, 100),
    "shipped": lambda: gfjax.load_policy().step,
}


@pytest.mark.parametrize("name", POLICIES)
def test_any_network_converges_and_keeps_the_decrease_condition(name):
    problem = toy(coupling=0.0)
    solution = follow(problem, gfjax.Flow(step=POLICIES[name]()), 1000, 1e-8)
    assert solution.converged
    lowest = np.linalg.eigvalsh(problem.args[0])[:3].sum() / 2
    assert solution.energy == pytest.approx(lowest, abs=1e-12)
    energy, dt, size = (column(solution, x) for x in ("energy", "dt", "gradient_norm"))
    for n in range(1, len(energy)):
        assert (
            energy[n] <= energy[max(n - 10, 0) : n].max() - 1e-4 * dt[n] * size[n - 1] ** 2 + 1e-13
        )


def test_the_steps_do_not_depend_on_the_gauge():
    problem, flow = toy(), gfjax.load_policy()
    rotation = random_orbitals(np.random.default_rng(1), (3, 3))
    rotated = problem.with_initial_orbitals(problem.initial_orbitals @ rotation)
    steps = [column(follow(each, flow, 10), "dt") for each in (problem, rotated)]
    np.testing.assert_allclose(*steps, rtol=1e-6)


def test_float32_stays_float32():
    flow = gfjax.load_policy()
    solution = eqx.filter_eval_shape(gfjax.solve, toy().astype("float32"), flow)
    assert solution.history.dt.dtype == jnp.float32


@pytest.mark.parametrize("dt", [[], 0.1, [0.1, -1], [[0.1]], "fast"])
def test_a_bad_schedule_is_refused(dt):
    with pytest.raises(gfjax.InputError, match="dt"):
        gfjax.Schedule(dt)


def test_the_shipped_policy_is_cheaper_than_barzilai_borwein():
    names = ("CH3OH", "HCl", "C2H4", "N2H4", "H2O2", "HOCl", "SiH4", "CO2")
    # Both flows are chaotic, so one run's count turns on rounding. Each molecule gets three starts.
    random, problems = np.random.default_rng(0), []
    for problem in (gfjax.gaussian_problem(name, "6-31g", "hf") for name in names):
        u = np.asarray(problem.initial_orbitals)
        starts = np.linalg.qr(u + 1e-4 * random.normal(size=(3, *u.shape)))[0]
        problems += map(problem.with_initial_orbitals, starts)
    tuned = gfjax.Flow(step=gfjax.BarzilaiBorwein(threshold=0.8, window=3))
    learned, secant = (
        np.array([int(s.gradient_evaluations) for s in gfjax.solve_many(problems, flow)])
        for flow in (gfjax.load_policy(), tuned)
    )
    assert np.exp(np.mean(np.log(learned / secant))) < 0.95  # 0.84, with a standard error of 0.02


def test_a_policy_loads_under_jit():
    inside = jax.jit(lambda: jax.tree.leaves(gfjax.load_policy()))()
    for found, expected in zip(inside, jax.tree.leaves(gfjax.load_policy()), strict=True):
        np.testing.assert_array_equal(found, expected)
