import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gfjax._support.errors import InputError
from gfjax.dft.xc import Functional, resolve_functional

RHO = np.random.default_rng(0).uniform(0.1, 1, (2, 4, 5))
GRAD = np.random.default_rng(1).normal(size=(2, 3, 4, 5))
POWER_SUM = (RHO ** (4 / 3)).sum()


def scaled(alpha, up, down):
    return alpha * (up ** (4 / 3) + down ** (4 / 3))


class Scaled(eqx.Module):
    alpha: float

    def __call__(self, up, down):
        return scaled(self.alpha, up, down)


WAYS = {
    "module": Scaled,
    "Partial": lambda alpha: jax.tree_util.Partial(scaled, alpha),
    "partial": lambda alpha: functools.partial(scaled, alpha),
    "keyword": lambda alpha: functools.partial(lambda u, d, a: scaled(a, u, d), a=alpha),
    "closure": lambda alpha: lambda up, down: scaled(alpha, up, down),
}


@jax.jit
def total(functional):
    return functional.energy_density(RHO, GRAD).sum()


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_gradient_reaches_parameters_through_a_custom_rule(way):
    @jax.custom_jvp
    def opaque(functional):
        return total(jax.lax.stop_gradient(functional))

    opaque.defjvp(lambda primals, tangents: jax.jvp(total, primals, tangents))
    slope = jax.jit(jax.grad(lambda alpha: opaque(Functional(way(alpha)))))(0.7)
    assert slope == pytest.approx(POWER_SUM, rel=1e-13)


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_new_parameter_values_keep_the_structure(way):
    first, second = (Functional(way(jnp.asarray(alpha))) for alpha in (1.0, 2.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), first, second)
    np.testing.assert_allclose(jax.vmap(total)(stacked), [POWER_SUM, 2 * POWER_SUM], rtol=1e-13)


def test_compiled_code_is_not_shared_between_different_constants():
    def hidden_in_jit(alpha):
        weights = np.full(2, alpha / 2)
        return jax.jit(lambda up, down: scaled(jnp.sum(weights), up, down))

    for way in (WAYS["closure"], hidden_in_jit):
        for alpha in (1.0, 1 + 1e-10):
            assert total(Functional(way(alpha))) == pytest.approx(alpha * POWER_SUM, rel=1e-13)


@pytest.mark.parametrize("spins", [1, 2])
def test_a_gga_receives_spin_densities_and_gradient_products(spins):
    def gga(up, down, uu, ud, dd, unused=1.0):
        return up + 2 * down + 3 * uu + 5 * ud + 7 * dd

    functional = resolve_functional(gga)
    assert functional.needs_gradient and not functional.is_hybrid
    assert (functional.description, functional.pyscf_name) == ("gga", None)
    rho, (a, b) = (RHO, GRAD) if spins == 2 else (RHO[[0, 0]] / 2, GRAD[[0, 0]] / 2)
    expected = gga(*rho, (a * a).sum(0), (a * b).sum(0), (b * b).sum(0))
    ours = jax.jit(Functional.energy_density)(functional, RHO[:spins], GRAD[:spins])
    np.testing.assert_allclose(ours, expected, rtol=1e-13)


def test_functions_of_scalars_only_or_arrays_only_work():
    weights = np.array([2.0, 3.0])
    for fn in (
        lambda up, down: jnp.stack([up, down]) @ weights,
        lambda up, down: jnp.hstack([up[:, None], down[:, None]]) @ weights,
    ):
        assert total(Functional(fn)) == pytest.approx(weights @ RHO.sum((1, 2)), rel=1e-13)


def test_own_hybrid_is_differentiable_in_its_fraction():
    assert Functional(Scaled(1.0), exact_exchange=0.25).is_hybrid
    assert jax.grad(lambda a: Functional(Scaled(1.0), exact_exchange=a).exact_exchange)(0.0) == 1


@pytest.mark.parametrize(
    "fn, cause",
    [
        (lambda rho: rho, "1 required positional"),
        (lambda *rho: rho[0], "0 required positional"),
        (lambda up, down: jnp.sum(up), "for each point"),
        (lambda up, down: (up, down), "for each point"),
        (lambda up, down: None, "for each point"),
        (lambda up, down: 1j * up, "complex128"),
        (lambda up, down: np.cbrt(up), "jax.numpy"),
        (lambda up, down: up if up > 0 else down, "cannot trace"),
    ],
)
def test_bad_function_is_refused_at_once(fn, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        resolve_functional(fn)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("spins", [1, 2])
def test_a_meta_gga_receives_tau_and_the_range(spins):
    def meta(up, down, uu, ud, dd, tau_up, tau_down, omega):
        return omega * (tau_up + 2 * tau_down)

    functional = Functional(meta, 0.2, long_range_exchange=0.8, omega=0.3)
    assert functional.needs_tau and functional.needs_gradient and functional.is_range_separated
    assert (functional.exact_exchange, functional.long_range_exchange) == (0.2, 0.8)
    tau = 100 * RHO[:spins]
    up, down = tau if spins == 2 else tau[[0, 0]] / 2
    ours = jax.jit(Functional.energy_density)(functional, RHO[:spins], GRAD[:spins], tau)
    np.testing.assert_allclose(ours, 0.3 * (up + 2 * down), rtol=1e-13)
    with pytest.raises(InputError, match="Pass tau"):
        functional.energy_density(RHO, GRAD)
    with pytest.raises(InputError, match="omega needs Functional"):
        Functional(meta)
