"""Grassmann geometry, after Edelman, Arias and Smith, SIAM J. Matrix Anal. Appl. 20, 303 (1998).

Leading axes are spin blocks. Zero columns are padding, and every function here keeps them zero.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Orbitals = Float[Array, "*spin basis orbitals"]
Square = Float[Array, "*spin orbitals orbitals"]
Scalar = Float[Array, ""]


def inner(a: Float[Array, "*shape"], b: Float[Array, "*shape"]) -> Scalar:
    """The Frobenius inner product, summed over spin blocks."""
    return jnp.sum(a * b)


def norm(a: Float[Array, "*shape"]) -> Scalar:
    """The Frobenius norm, with derivative zero (not NaN) at zero."""
    square = inner(a, a)
    is_zero = square == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, square)))


def symmetric_part(s: Square) -> Square:
    return (s + s.mT) / 2


def occupied(u: Orbitals) -> Bool[Array, "*spin orbitals"]:
    """Which columns are orbitals and not padding."""
    return jnp.sum(u * u, axis=-2) > 0.25


def orthogonality_error(u: Orbitals) -> Scalar:
    """‖UᵀU - I‖ over the occupied columns."""
    identity = jnp.eye(u.shape[-1], dtype=u.dtype) * occupied(u)[..., None]
    return norm(u.mT @ u - identity)


def project(u: Orbitals, x: Float[Array, "*spin basis k"]) -> Float[Array, "*spin basis k"]:
    """(I - U Uᵀ) X. Of the Euclidean gradient, this is the Grassmann gradient."""
    return x - u @ (u.mT @ x)


def hessian_product(u: Orbitals, lagrange: Square, euclidean: Orbitals, d: Orbitals) -> Orbitals:
    """The Grassmann Hessian on a tangent D, given Λ = Uᵀ∇E and `euclidean` = ∇²E[D]."""
    return project(u, euclidean - d @ lagrange)


def geodesic(u: Orbitals, d: Orbitals, t: float | Scalar = 1.0) -> Orbitals:
    """The point at time t on the geodesic that leaves U with velocity D."""
    a, s, bt = jnp.linalg.svd(d, full_matrices=False)
    angle = t * s[..., None, :]
    return u + (u @ bt.mT * (jnp.cos(angle) - 1) + a * jnp.sin(angle)) @ bt


def parallel_transport(u: Orbitals, d: Orbitals, x: Orbitals, t: float | Scalar = 1.0) -> Orbitals:
    """Carry the tangent X from U to `geodesic(u, d, t)`."""
    a, s, bt = jnp.linalg.svd(d, full_matrices=False)
    angle = t * s[..., None, :]
    return x + (a * (jnp.cos(angle) - 1) - u @ bt.mT * jnp.sin(angle)) @ (a.mT @ x)


def principal_angles(u: Orbitals, w: Orbitals) -> Float[Array, "*spin orbitals"]:
    """The angles between two subspaces, ascending. Padding gives zeros."""
    overlap = u.mT @ w + jnp.eye(u.shape[-1], dtype=u.dtype) * ~occupied(u)[..., None]
    cosines = jnp.linalg.svd(overlap, compute_uv=False)
    # Cosines alone would lose every angle below 1e-8.
    sines = jnp.linalg.svd(project(u, w), compute_uv=False)[..., ::-1]
    return jnp.arctan2(sines, cosines)


def geodesic_distance(u: Orbitals, w: Orbitals) -> Scalar:
    """‖Θ‖, the length of the shortest path."""
    return norm(principal_angles(u, w))


def chordal_distance(u: Orbitals, w: Orbitals) -> Scalar:
    """‖2 sin(Θ/2)‖, the least ‖U - W P‖ over orthogonal P."""
    return norm(2 * jnp.sin(principal_angles(u, w) / 2))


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
