"""A learned mapping, whose stages follow the spectrum that they find.

Molecular spectra come in clusters, core and valence. Chebyshev's polynomial is small on the whole
gap between them; one that is built on Ritz values spends no roots there.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gfjax._support.lapack import solve
from gfjax._support.linalg import eigenvalues, matrix_function
from gfjax._support.parameters import count
from gfjax._support.trees import ratio
from gfjax.flow.chebyshev import Secant
from gfjax.flow.field import Field
from gfjax.flow.learned import Layer, apply_layers, new_layers
from gfjax.flow.mappings import Mapping
from gfjax.flow.policies import Backtracking
from gfjax.flow.scheme import Flow
from gfjax.manifold import Orbitals, Scalar, inner, norm

_FEATURES, _OUTPUTS = 10, 4
_REMEMBERED = 3  # steps; more gain nothing

Vectors = Float[Array, "_count *spin basis orbitals"]
Hessenberg = Float[Array, "stages+1 stages"]


class _Past(NamedTuple):
    """The latest steps, newest first. Those not yet taken are zero."""

    v: Vectors  # their auxiliary points
    d: Vectors  # R there
    images: Vectors  # H d
    u: Orbitals  # where the step that is under way started,
    g: Orbitals  # the gradient there,
    aim: Orbitals  # and its auxiliary point
    dt: Scalar


class Krylov(Mapping):
    """V = U + B y, where y minimises a quadratic model of the energy after the step.

    B holds a basis Q of the Krylov space of R, and the moves to the latest auxiliary points. At
    those R is known from the steps that were taken, so they give momentum at no cost.

    The step dt R(V) reaches one vector beyond Q, where the model's curvature is not known. From the
    Ritz values, a network sets that curvature, a shift of the whole model, and penalties on the two
    parts of y, which keep V where R is linear. Stored flows depend on every line here.
    """

    layers: list[Layer]
    stages: int = eqx.field(static=True)

    def __init__(self, stages: int = 8, width: int = 16, seed: int = 0) -> None:
        self.stages = count(stages, "stages", 2, 100)
        self.layers = new_layers((_FEATURES, count(width, "width", 1, 4096), _OUTPUTS), seed)

    def empty_memory(self, u: Orbitals) -> _Past:
        steps, zero = jnp.zeros((_REMEMBERED, *u.shape), u.dtype), jnp.zeros_like(u)
        return _Past(steps, steps, steps, zero, zero, zero, jnp.zeros((), u.dtype))

    def __call__(self, field: Field, dt: Scalar) -> Orbitals:
        # Directions are in units of ‖R‖, moves in units of dt ‖R‖, and curvatures in units of 1/dt.
        m, k, size = self.stages, _REMEMBERED, _length(field.r, field.g)
        q, duals, h = _arnoldi(field, m)
        past = _with_last_step(field)
        lengths = jax.vmap(norm)(past.d)
        moves = jax.vmap(lambda v: field.problem.project(field.u, v - field.u))(past.v)
        distances = jax.vmap(norm)(moves) * (lengths > 0)
        d, images = (_scaled(x, ratio(1, lengths, 0)) for x in (past.d, past.images))

        ritz = dt * jnp.abs(eigenvalues(h[:m]))
        h *= dt
        seen = [ritz[0], ritz[1], ritz[m // 2], ritz[-1], jnp.abs(h[m - 1, m - 1]), h[m, m - 1]]
        seen += [h[1, 0], ratio(norm(field.g), norm(past.g), 1)]
        features = [*(x + 1e-3 for x in seen), dt * size + 1e-5, distances[0] + 1e-5]
        outputs = apply_layers(self.layers, jnp.log(jnp.stack(features)) / 3)
        # Bounded, since a spectrum unlike those of the training may give any outputs.
        beyond, shift, penalty, staleness = jnp.exp(jnp.tanh(outputs))

        # The model ½ pᵀ M p - slopesᵀ p, of a step p in the basis (Q, past steps, the next vector).
        # Under negative curvature it has no minimum, so it takes the absolute value.
        across, among = dt * _overlaps(q, images), dt * _overlaps(d, images)
        known = jnp.block([[h[:m], across[:m]], [across[:m].T, among]])
        known = matrix_function(lambda x: jnp.sqrt(x**2 + 1e-4), known)
        coupling = jnp.concatenate([h[m], across[m]])
        corner = coupling @ solve(known, coupling[:, None])[:, 0] + beyond * (ritz[-1] + 1e-3) / 4
        model = jnp.block([[known, coupling[:, None]], [coupling, corner]])
        model += 0.01 * shift * jnp.eye(m + k + 1, dtype=dt.dtype)
        first = jnp.eye(m + k + 1, dtype=dt.dtype)[0]
        slopes = first.at[m:-1].set(_overlaps(d, duals[:1])[:, 0])

        # R(V) is the step p = first + reach y. The whole move to a past point gives its step.
        to_past = jnp.eye(m + k + 1, k, -m, dt.dtype) * lengths - first[:, None] * size
        to_stages = jnp.insert(h, m, jnp.zeros((k, m), dt.dtype), axis=0)
        reach = jnp.hstack([to_stages, to_past * ratio(dt, distances, 0)])
        stiffness = 1e-3 * jnp.concatenate([jnp.full(m, penalty), jnp.full(k, staleness)])
        normal = reach.T @ model @ reach + jnp.diag(stiffness)
        y = solve(normal, (reach.T @ (slopes - model[0]))[:, None])[:, 0]
        basis = jnp.concatenate([q[:m], _scaled(moves, ratio(1, distances, 0))])
        v = field.u + jnp.tensordot(dt * size * y, basis, 1)
        field.memory = past._replace(u=field.u, g=field.g, aim=v, dt=dt)
        return v


def untrained(stages: int = 8, width: int = 16, seed: int = 0) -> Flow:
    step = Backtracking(Secant(factor=2.5, initial=2.0, theta=4.0))
    return Flow(Krylov(stages, width, seed), step)


def _with_last_step(field: Field) -> _Past:
    """The step that reached U shows R at its auxiliary point, and the change of g its image."""
    past, rate = field.memory, ratio(1, field.memory.dt, 0)

    def pushed(new: Orbitals, old: Vectors) -> Vectors:
        return jnp.concatenate([new[None], old[:-1]])

    tangent = jax.vmap(lambda x: field.problem.project(field.u, x))
    return past._replace(
        v=pushed(past.aim, past.v),
        d=tangent(pushed(rate * (past.u - field.u), past.d)),
        images=tangent(pushed(rate * (past.g - field.g), past.images)),
    )


def _scaled(vectors: Vectors, factors: Float[Array, " _count"]) -> Vectors:
    return jax.vmap(jnp.multiply)(vectors, factors)


def _overlaps(a: Vectors, b: Vectors) -> Float[Array, "_a _b"]:
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T


def _length(x: Orbitals, dual: Orbitals) -> Scalar:
    """Of x = P dual, in the metric of P⁻¹."""
    square = inner(x, dual)
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def _arnoldi(field: Field, stages: int) -> tuple[Vectors, Vectors, Hessenberg]:
    """Q = P Z with QᵀZ = I and H Qₘ = Zₘ₊₁ h, where R = P g. For the plain gradient, Z is Q.

    Each product with H is a difference of gradients, and costs one.
    """
    u, eps = field.u, jnp.finfo(field.u.dtype).eps
    Carry = tuple[Vectors, Vectors, Hessenberg, Int[Array, ""]]

    def extend(carry: Carry) -> Carry:
        q, duals, h, k = carry
        length = ratio(eps**0.45, norm(q[k]), 1)
        w = field.problem.project(u, field.gradient(u + length * q[k]) - field.g) / length
        column = jnp.zeros_like(h[:, 0])
        for _ in range(2):  # the second pass removes what rounding left of the first
            overlaps = jnp.tensordot(q, w, w.ndim)
            w, column = w - jnp.tensordot(overlaps, duals, 1), column + overlaps
        rest = _length(new := field.direction(w), w)
        rest = jnp.where(rest > eps ** (1 / 3) * norm(column), rest, 0)  # or the space is spent
        q, duals = (xs.at[k + 1].set(x * ratio(1, rest, 0)) for xs, x in ((q, new), (duals, w)))
        return q, duals, h.at[:, k].set(column.at[k + 1].set(rest)), k + 1

    empty, scale = (
        jnp.zeros((stages + 1, *u.shape), u.dtype),
        ratio(1, _length(field.r, field.g), 0),
    )
    q, duals = (empty.at[0].set(scale * field.problem.project(u, x)) for x in (field.r, field.g))
    start = (q, duals, jnp.zeros((stages + 1, stages), u.dtype), jnp.int32(0))
    return field.repeat(stages, extend, start)[:3]
