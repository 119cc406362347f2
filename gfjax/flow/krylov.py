"""A learned mapping, whose stages follow the spectrum that they find.

Molecular spectra come in clusters, core and valence. Chebyshev's polynomial is small on the whole
gap between them; one that is built on Ritz values spends no roots there.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gfjax._support.linalg import eigenvalues, matrix_function, solve
from gfjax._support.parameters import count
from gfjax._support.trees import ratio
from gfjax.flow.chebyshev import Secant
from gfjax.flow.field import Field
from gfjax.flow.learned import Layer, apply_layers, new_layers
from gfjax.flow.mappings import Mapping
from gfjax.flow.policies import Backtracking
from gfjax.flow.scheme import Flow
from gfjax.manifold import Orbitals, Scalar, norm

_FEATURES, _OUTPUTS = 8, 3

Vectors = Float[Array, "stages *spin basis orbitals"]
Hessenberg = Float[Array, "stages+1 stages"]


class Krylov(Mapping):
    """V = U + Q y, where Q spans the Krylov space of R and y minimises a model of the energy.

    The step dt R(V) reaches one vector beyond Q, where the model's curvature is not known. From the
    Ritz values, a network sets that curvature, a shift of the whole model, and a penalty on ‖y‖,
    which keeps V where R is linear. Stored flows depend on every line here.
    """

    layers: list[Layer]
    stages: int = eqx.field(static=True)

    def __init__(self, stages: int = 8, width: int = 16, seed: int = 0) -> None:
        self.stages = count(stages, "stages", 2, 100)
        self.layers = new_layers((_FEATURES, count(width, "width", 1, 4096), _OUTPUTS), seed)

    def __call__(self, field: Field, dt: Scalar) -> Orbitals:
        m, size = self.stages, norm(field.r)
        q, h = _arnoldi(field, m)
        ritz = jnp.abs(eigenvalues(h[:m])) + 1e-3 / dt
        edges = [ritz[0], ritz[1], ritz[m // 2], ritz[-1], jnp.abs(h[m - 1, m - 1]), h[m, m - 1]]
        features = jnp.stack(
            [*(dt * x + 1e-3 for x in edges), h[1, 0] * dt + 1e-3, dt * size + 1e-5]
        )
        beyond, shift, penalty = jnp.exp(apply_layers(self.layers, jnp.log(features) / 3))

        # Under negative curvature the model has no minimum, so it takes the absolute value.
        known = matrix_function(lambda x: jnp.sqrt(x**2 + 1e-4), dt * h[:m])
        coupling = dt * h[m]
        corner = coupling @ solve(known, coupling[:, None])[:, 0] + beyond * dt * ritz[-1] / 4
        model = jnp.block([[known, coupling[:, None]], [coupling, corner]])
        model += 0.01 * shift * jnp.eye(m + 1, dtype=dt.dtype)
        # In units of dt ‖R‖ the step is p = e₁ + dt H y, and the model is ½ pᵀ M p - p₁.
        reach = dt * h
        stiffness = 1e-3 * penalty * (dt * size + 1e-3)
        normal = reach.T @ model @ reach + stiffness * jnp.eye(m, dtype=dt.dtype)
        y = solve(normal, (reach[0] - model[0] @ reach)[:, None])[:, 0]
        return field.u + jnp.tensordot(dt * size * y, q[:m], 1)


def untrained(stages: int = 8, width: int = 16, seed: int = 0) -> Flow:
    return Flow(
        Krylov(stages, width, seed), Backtracking(Secant(factor=2.5, initial=2.0, theta=4.0))
    )


def _arnoldi(field: Field, stages: int) -> tuple[Vectors, Hessenberg]:
    """Orthonormal Q with H Qₘ = Qₘ₊₁ h. Each product with H is a difference of R: one gradient."""
    u, eps = field.u, jnp.finfo(field.u.dtype).eps
    length = eps**0.45

    def extend(
        carry: tuple[Vectors, Hessenberg, Int[Array, ""]],
    ) -> tuple[Vectors, Hessenberg, Int[Array, ""]]:
        q, h, k = carry
        w = field.problem.project(u, field(u + length * q[k]) - field.r) / length
        scale, column = norm(w), jnp.zeros_like(h[:, 0])
        for _ in range(2):  # the second pass removes what rounding left of the first
            overlaps = jnp.tensordot(q, w, w.ndim)
            w, column = w - jnp.tensordot(overlaps, q, 1), column + overlaps
        rest = jnp.where(norm(w) > eps ** (1 / 3) * scale, norm(w), 0)  # or the space is spent
        return (
            q.at[k + 1].set(w * ratio(1, rest, 0)),
            h.at[:, k].set(column.at[k + 1].set(rest)),
            k + 1,
        )

    first = field.problem.project(u, field.r)
    q = jnp.zeros((stages + 1, *u.shape), u.dtype).at[0].set(first * ratio(1, norm(first), 0))
    start = (q, jnp.zeros((stages + 1, stages), u.dtype), jnp.int32(0))
    return field.repeat(stages, extend, start)[:2]
