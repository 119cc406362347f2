"""Small dense linear algebra that every platform compiles and every derivative survives."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrix = Float[Array, "*batch n n"]
Columns = Float[Array, "*batch n k"]
Function = Callable[[Array], Array]  # elementwise
Spectrum = tuple[Float[Array, "*batch n"], Matrix]


@jax.custom_jvp
def solve(a: Matrix, b: Columns) -> Columns:
    """A⁻¹ B: by LU, or by QR on a TPU, whose compiler has no LU in float64."""
    return _solve(a, b)


@solve.defjvp
def _solve_jvp(
    primals: tuple[Matrix, Columns], tangents: tuple[Matrix, Columns]
) -> tuple[Columns, Columns]:
    (a, b), (da, db) = primals, tangents
    x = solve(a, b)
    dx = jax.lax.custom_linear_solve(
        lambda y: a @ y, db - da @ x, lambda _, y: _solve(a, y), lambda _, y: _solve(a.mT, y)
    )
    return x, dx


@jax.jit
def _solve(a: Matrix, b: Columns) -> Columns:
    return jax.lax.platform_dependent(a, b, tpu=solve_by_qr, default=jnp.linalg.solve)


def solve_by_qr(a: Matrix, b: Columns) -> Columns:
    q, r = jnp.linalg.qr(a)
    return jax.lax.linalg.triangular_solve(r, q.mT @ b, left_side=True, lower=False)


def eigenvalues(matrix: Matrix) -> Float[Array, "*batch n"]:
    """Of the symmetric part. Second derivatives stay finite where they are degenerate."""
    return eigh((matrix + matrix.mT) / 2)[0]


@jax.custom_jvp
def eigh(matrix: Matrix) -> Spectrum:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@eigh.defjvp
def _eigh_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Spectrum, Spectrum]:
    """Perturbation theory, less the coupling within a degenerate set, which cancels in its sum."""
    values, vectors = eigh(*primals)
    coupling = vectors.mT @ tangents[0] @ vectors
    gaps = values[..., None, :] - values[..., None]
    apart = jnp.abs(gaps) > jnp.finfo(gaps.dtype).eps ** (2 / 3) * jnp.linalg.norm(values.ravel())
    turning = jnp.where(apart, coupling / jnp.where(apart, gaps, 1), 0)
    return (values, vectors), (jnp.diagonal(coupling, axis1=-2, axis2=-1), vectors @ turning)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def trace_of(function: Function, matrix: Matrix) -> Float[Array, ""]:
    """Σ f(λ) over symmetric matrices. Its second derivative is right where they are degenerate."""
    return jnp.sum(function(jnp.linalg.eigvalsh(matrix)))


@trace_of.defjvp
def _trace_of_jvp(
    function: Function, primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[Array, Array]:
    slope = matrix_function(_derivative(function), *primals)
    return trace_of(function, *primals), jnp.sum(slope * tangents[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_function(function: Function, matrix: Matrix) -> Matrix:
    """f(A) of the symmetric part of A."""
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * function(values)[..., None, :] @ vectors.mT


@matrix_function.defjvp
def _matrix_function_jvp(
    function: Function, primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[Matrix, Matrix]:
    """The formula of Daleckii and Krein: divided differences, in the eigenvectors."""
    matrix, change = ((x + x.mT) / 2 for x in (*primals, *tangents))
    values, vectors = eigh(matrix)
    a, b = values[..., None], values[..., None, :]
    apart = jnp.abs(a - b) > 1e-5 * (jnp.abs(a) + jnp.abs(b)) + 100 * jnp.finfo(a.dtype).eps
    quotient = (function(a) - function(b)) / jnp.where(apart, a - b, 1)
    slopes = jnp.where(apart, quotient, _derivative(function)((a + b) / 2))
    rotated = slopes * (vectors.mT @ change @ vectors)
    return matrix_function(function, *primals), vectors @ rotated @ vectors.mT


def _derivative(function: Function) -> Function:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]
