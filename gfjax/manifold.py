"""Grassmann and Stiefel geometry, and the Cayley step.

After Edelman, Arias and Smith, SIAM J. Matrix Anal. Appl. 20, 303 (1998). Leading axes are spin
blocks. Zero columns are padding, and every function here keeps them zero.

Example:
    >>> import jax.numpy as jnp
    >>> from gfjax import manifold
    >>> u, d = jnp.eye(3, 1), jnp.eye(3, 1, k=-1)
    >>> print(f"{manifold.geodesic_distance(u, manifold.geodesic(u, d, 0.3)):.3f}")
    0.300
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gfjax._support.lapack import solve, svd

Orbitals = Float[Array, "*spin basis orbitals"]
Square = Float[Array, "*spin orbitals orbitals"]
Scalar = Float[Array, ""]

__all__ = [
    "cayley_step",
    "chordal_distance",
    "geodesic",
    "geodesic_distance",
    "orthogonality_error",
    "parallel_transport",
    "principal_angles",
    "project",
]


def cayley_step(u: Orbitals, v: Orbitals, r: Orbitals, dt: Scalar | float) -> Orbitals:
    """Solve (I + dt/2 A) U' = (I - dt/2 A) U, with A = R Vᵀ - V Rᵀ.

    Args:
        u: The orbitals that the step leaves.
        v: The auxiliary point. It need not be orthonormal.
        r: The gradient at `v`, or a direction made from it.
        dt: The length of the step.

    Returns:
        U', which is as orthonormal as `u` whatever the other arguments are.

    Example:
        >>> import jax.numpy as jnp
        >>> from gfjax import manifold
        >>> u, r = jnp.eye(2, 1), jnp.eye(2, 1, k=-1)
        >>> print(manifold.cayley_step(u, u, r, 1.0).ravel())
        [ 0.6 -0.8]
    """
    return u + cayley_increment(u, v, r, dt)


def cayley_increment(u: Orbitals, v: Orbitals, r: Orbitals, dt: Scalar | float) -> Orbitals:
    """U' - U = -dt L (I + dt/2 MᵀL)⁻¹ MᵀU, by Woodbury's formula for A = L Mᵀ.

    Here L = [R, V] and M = [V, -R]. The rounding error is proportional to the step.
    """
    n = u.shape[-1]
    r = dt * r
    vv, vr, rr = v.mT @ v, v.mT @ r, r.mT @ r
    vu, ru = (vv, vr.mT) if v is u else (v.mT @ u, r.mT @ u)
    core = jnp.eye(2 * n, dtype=u.dtype) + jnp.block([[vr, vv], [-rr, -vr.mT]]) / 2
    weights = solve(core, jnp.concatenate([vu, -ru], axis=-2))
    return -(r @ weights[..., :n, :] + v @ weights[..., n:, :])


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


def skew_part(s: Square) -> Square:
    return (s - s.mT) / 2


def occupied(u: Orbitals) -> Bool[Array, "*spin orbitals"]:
    """Which columns are orbitals and not padding."""
    return jnp.sum(u * u, axis=-2) > 0.25


def orthogonality_error(u: Orbitals) -> Scalar:
    """How far the columns are from orthonormal.

    Args:
        u: Orbitals, whose zero columns do not count.

    Returns:
        ‖UᵀU - I‖ in the Frobenius norm.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> print(gfjax.manifold.orthogonality_error(2 * jnp.eye(3, 1)))
        3.0
    """
    # On a large grid, the product's running sums would add 1e-15 of their own to each length.
    excess = jnp.sum(u * u, axis=-2) - occupied(u)
    return norm(jnp.where(jnp.eye(u.shape[-1], dtype=bool), excess[..., None], u.mT @ u))


def project(u: Orbitals, x: Float[Array, "*spin basis k"]) -> Float[Array, "*spin basis k"]:
    """The part of X that is tangent to the Grassmann manifold at U.

    Args:
        u: Orthonormal orbitals.
        x: Any columns.

    Returns:
        (I - U Uᵀ) X. Of the Euclidean gradient, this is the Grassmann gradient.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> print(gfjax.manifold.project(jnp.eye(2, 1), jnp.ones((2, 1))).ravel())
        [0. 1.]
    """
    return x - u @ (u.mT @ x)


def hessian_product(u: Orbitals, lagrange: Square, euclidean: Orbitals, d: Orbitals) -> Orbitals:
    """The Grassmann Hessian on a tangent D, given Λ = Uᵀ∇E and `euclidean` = ∇²E[D]."""
    return project(u, euclidean - d @ lagrange)


def geodesic(u: Orbitals, d: Orbitals, t: float | Scalar = 1.0) -> Orbitals:
    """Follow a geodesic of the Grassmann manifold.

    Args:
        u: Where it starts.
        d: Its velocity there, with UᵀD = 0.
        t: The time.

    Returns:
        Orthonormal orbitals that span the point at time t.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> u, d = jnp.eye(2, 1), jnp.eye(2, 1, k=-1)
        >>> print(gfjax.manifold.geodesic(u, d, jnp.pi / 6).ravel().round(3))
        [0.866 0.5  ]
    """
    a, s, bt = svd(d)
    angle = t * s[..., None, :]
    return u + (u @ bt.mT * (jnp.cos(angle) - 1) + a * jnp.sin(angle)) @ bt


def parallel_transport(u: Orbitals, d: Orbitals, x: Orbitals, t: float | Scalar = 1.0) -> Orbitals:
    """Carry a tangent along a geodesic.

    Args:
        u: Where the geodesic starts.
        d: Its velocity there.
        x: A tangent at `u`.
        t: The time.

    Returns:
        The tangent at `geodesic(u, d, t)`.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> u, d = jnp.eye(2, 1), jnp.eye(2, 1, k=-1)
        >>> print(gfjax.manifold.parallel_transport(u, d, d, jnp.pi / 6).ravel().round(3))
        [-0.5    0.866]
    """
    a, s, bt = svd(d)
    angle = t * s[..., None, :]
    return x + (a * (jnp.cos(angle) - 1) - u @ bt.mT * jnp.sin(angle)) @ (a.mT @ x)


def principal_angles(u: Orbitals, w: Orbitals) -> Float[Array, "*spin orbitals"]:
    """The angles Θ between two subspaces.

    Args:
        u: Orthonormal orbitals.
        w: Others of the same shape.

    Returns:
        The angles, ascending. Padding gives zeros.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> print(gfjax.manifold.principal_angles(jnp.eye(3, 2), jnp.eye(3, 2, k=-1)).round(3))
        [0.    1.571]
    """
    overlap = u.mT @ w + jnp.eye(u.shape[-1], dtype=u.dtype) * ~occupied(u)[..., None]
    cosines = svd(overlap)[1]
    # Cosines alone would lose every angle below 1e-8.
    sines = svd(project(u, w))[1][..., ::-1]
    return jnp.arctan2(sines, cosines)


def geodesic_distance(u: Orbitals, w: Orbitals) -> Scalar:
    """The length of the shortest path between two subspaces.

    Args:
        u: Orthonormal orbitals.
        w: Others of the same shape.

    Returns:
        ‖Θ‖, with Θ the principal angles.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> print(gfjax.manifold.geodesic_distance(jnp.eye(2, 1), jnp.eye(2, 1, k=-1)).round(3))
        1.571
    """
    return norm(principal_angles(u, w))


def chordal_distance(u: Orbitals, w: Orbitals) -> Scalar:
    """The least ‖U - W P‖ over orthogonal P.

    Args:
        u: Orthonormal orbitals.
        w: Others of the same shape.

    Returns:
        ‖2 sin(Θ/2)‖, with Θ the principal angles.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> print(gfjax.manifold.chordal_distance(jnp.eye(2, 1), jnp.eye(2, 1, k=-1)).round(3))
        1.414
    """
    return norm(2 * jnp.sin(principal_angles(u, w) / 2))
