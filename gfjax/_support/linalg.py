"""Functions of small symmetric matrices, with derivatives that survive degenerate eigenvalues."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gfjax._support.lapack import Matrix, eigh

Function = Callable[[Array], Array]  # elementwise


def eigenvalues(matrix: Matrix) -> Float[Array, "*batch n"]:
    """Of the symmetric part. Second derivatives stay finite where they are degenerate."""
    return eigh((matrix + matrix.mT) / 2)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def trace_of(function: Function, matrix: Matrix) -> Float[Array, ""]:
    """Σ f(λ) over symmetric matrices. Its second derivative is right where they are degenerate."""
    return jnp.sum(function(eigh(matrix)[0]))


@trace_of.defjvp
def _trace_of_jvp(
    function: Function, primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[Array, Array]:
    slope = matrix_function(_derivative(function), *primals)
    return trace_of(function, *primals), jnp.sum(slope * tangents[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_function(function: Function, matrix: Matrix) -> Matrix:
    """f(A) of the symmetric part of A."""
    values, vectors = eigh(matrix)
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
