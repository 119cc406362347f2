"""libxc behind a callback: its rules under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import dft

from gfjax._support.blocks import sum_over_blocks
from gfjax._support.errors import InputError
from gfjax._support.trees import cast
from gfjax.dft.xc import Functional

U = np.random.default_rng(0).uniform(0.1, 0.3, (2, 5, 6)) + np.array([0.5, 0, 0, 0, 1])[:, None]
V = np.random.default_rng(1).normal(size=U.shape)


def total(functional, u):
    return functional.energy_density(u[:, 0], u[:, 1:4], u[:, 4]).sum()


def along(function):
    return lambda u: jax.jvp(function, (u,), (V,))[1]


def test_third_derivative_in_reverse_mode_matches_libxc():
    functional = Functional("scan")
    slope = jax.grad(lambda u: total(functional, u))
    curvature = jax.grad(lambda u: jnp.vdot(slope(u), V))
    third = jax.jit(jax.grad(lambda u: jnp.vdot(curvature(u), V)))(U)
    expected = dft.numint.NumInt().eval_xc_eff("scan", U, deriv=3, spin=1)[3]
    np.testing.assert_allclose(third, np.einsum("aibjckp,bjp,ckp->aip", expected, V, V), 1e-9)


def test_an_order_that_libxc_lacks_is_an_error():
    functional = Functional("hse06")
    second = along(along(lambda u: total(functional, u)))
    assert jax.eval_shape(second, U).shape == ()
    with pytest.raises(InputError, match="derivative 3 of HYB_GGA_XC_HSE06, but libxc has only 2"):
        jax.eval_shape(along(second), U)


def test_vmap_float32_and_weights():
    functional, batch = Functional("revscan"), np.stack([U, 2 * U, 0 * U])
    both = jax.value_and_grad(total)
    energies, slopes = jax.jit(jax.vmap(both, (None, 0)))(functional, batch)
    reference = dft.numint.NumInt().eval_xc_eff
    expected = [reference("revscan", u, deriv=0, spin=1)[0] @ u[:, 0].sum(0) for u in batch]
    np.testing.assert_allclose(energies, expected, rtol=1e-13)
    np.testing.assert_allclose(slopes.weights.sum(axis=1), expected, rtol=1e-13)
    narrow = jax.jit(total)(*cast((functional, U), np.float32))
    assert narrow.dtype == np.float32 and narrow == pytest.approx(expected[0], rel=1e-6)


def test_a_nan_density_is_not_hidden():
    assert np.isnan(Functional("lda_c_hl").energy_density(np.array([[np.nan]]))).all()


def test_the_rule_survives_a_differentiated_loop():
    functional = Functional("olyp")

    def looped(u):
        return sum_over_blocks(lambda x, i: total(functional, x * (1 + i)), u, 2)

    def unrolled(u):
        return total(functional, u) + total(functional, 2 * u)

    found, expected = (jax.jit(along(jax.grad(energy)))(U) for energy in (looped, unrolled))
    np.testing.assert_allclose(found, expected, rtol=1e-12)
