"""The Cayley step, through the Woodbury formula."""

import jax.numpy as jnp

from gfjax.manifold import Orbitals, Scalar


def cayley_step(u: Orbitals, v: Orbitals, r: Orbitals, dt: Scalar | float) -> Orbitals:
    """Solve (I + dt/2 A) U' = (I - dt/2 A) U, with A = R Vᵀ - V Rᵀ.

    With A = L Mᵀ, L = [R, V] and M = [V, -R], this is U' = U - dt L (I + dt/2 MᵀL)⁻¹ MᵀU. Adding an
    increment to U keeps the rounding error proportional to the step.
    """
    n = u.shape[-1]
    r = dt * r
    vv, vr, rr = v.mT @ v, v.mT @ r, r.mT @ r
    vu, ru = (vv, vr.mT) if v is u else (v.mT @ u, r.mT @ u)
    core = jnp.eye(2 * n, dtype=u.dtype) + jnp.block([[vr, vv], [-rr, -vr.mT]]) / 2
    weights = jnp.linalg.solve(core, jnp.concatenate([vu, -ru], axis=-2))
    return u - (r @ weights[..., :n, :] + v @ weights[..., n:, :])
