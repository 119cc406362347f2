"""Every factorisation that gfjax's JAX code makes, so that none reaches LAPACK as a batch.

On a CPU, jaxlib hands a batch of matrices to XLA's thread pool and waits for it, in one of that
pool's own threads. If as many such calls run at once as the pool has threads, all wait for ever. A
single matrix never goes to the pool, so here a batch is a loop, whether it comes from spins or from
`vmap`. JAX's own derivatives would make batches again, so each routine has a rule that makes none.
They are primitives, as JAX drops a `custom_jvp` when it hoists work out of a differentiated loop.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

Matrix = Float[Array, "*batch n n"]
Columns = Float[Array, "*batch n k"]
Spectrum = tuple[Float[Array, "*batch n"], Matrix]
SingularTriplets = tuple[Columns, Float[Array, "*batch k"], Float[Array, "*batch k k"]]
Routine = Callable[..., Sequence[Array]]


def solve(a: Matrix, b: Columns) -> Columns:
    """A⁻¹ B, for A and B with the same leading axes."""
    return _solve.bind(*_inexact(a, b))[0]


def inverse_cholesky(matrix: Matrix) -> Matrix:
    """W = L⁻¹, where L Lᵀ is the symmetric part of A. So W A Wᵀ = I, and A⁻¹ = Wᵀ W."""
    return _inverse_cholesky.bind(*_inexact(matrix))[0]


def eigh(matrix: Matrix) -> Spectrum:
    """The eigenvalues, ascending, and the eigenvectors of the symmetric part of a matrix."""
    values, vectors = _eigh.bind(*_inexact(matrix))
    return values, vectors


def svd(matrix: Columns) -> SingularTriplets:
    """U, s and Vᵀ of a tall matrix. U and V have no derivative where two singular values agree."""
    u, s, vt = _svd.bind(*_inexact(matrix))
    return u, s, vt


def solve_by_qr(a: Matrix, b: Columns) -> Columns:
    """For a TPU, whose compiler has no LU in float64."""
    q, r = jnp.linalg.qr(a)
    rotated = jnp.matmul(q.mT, b, precision="highest")  # no caller's setting reaches a lowering
    return jax.lax.linalg.triangular_solve(r, rotated, left_side=True, lower=False)


def _inverse_factor(a: Matrix) -> tuple[Matrix]:
    identity = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)
    lower = jnp.linalg.cholesky(a)
    return (jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True),)


def _solve_jvp(a: Matrix, b: Columns, da: Matrix, db: Columns) -> tuple[Any, Any]:
    x = solve(a, b)
    return [x], [solve(a, db - da @ x)]


def _solve_transpose(cotangents: list[Any], a: Matrix, _: Any) -> list[Columns | None]:
    return [None, solve(a.mT, ad.instantiate_zeros(cotangents[0]))]


def _inverse_cholesky_jvp(a: Matrix, da: Matrix) -> tuple[Any, Any]:
    """dW L is lower triangular, and it and its transpose add up to -W dA Wᵀ."""
    w = inverse_cholesky(a)
    change = w @ da @ w.mT
    lower = (np.tri(w.shape[-1]) - np.eye(w.shape[-1]) / 2).astype(w.dtype)
    return [w], [-(lower * (change + change.mT) / 2) @ w]


def _eigh_jvp(a: Matrix, da: Matrix) -> tuple[Any, Any]:
    """Perturbation theory, less the coupling within a degenerate set, which cancels in its sum."""
    values, vectors = eigh(a)
    coupling = vectors.mT @ (da + da.mT) @ vectors / 2
    gaps, eps = values[..., None, :] - values[..., None], jnp.finfo(a.dtype).eps
    size = jnp.linalg.norm(jax.lax.stop_gradient(values), axis=-1)[..., None, None]
    apart = jnp.abs(gaps) > eps ** (2 / 3) * size + eps
    turning = jnp.where(apart, coupling / jnp.where(apart, gaps, 1), 0)
    return [values, vectors], [jnp.diagonal(coupling, axis1=-2, axis2=-1), vectors @ turning]


def _svd_jvp(a: Columns, da: Columns) -> tuple[Any, Any]:
    """After Townsend, "Differentiating the singular value decomposition" (2016)."""
    u, s, vt = svd(a)
    change = da @ vt.mT
    inside, row, column = u.mT @ change, s[..., None], s[..., None, :]
    identity = jnp.eye(s.shape[-1], dtype=s.dtype)
    mixing = 1 / (column**2 - row**2 + identity) - identity
    du = u @ (mixing * (inside * column + inside.mT * row))
    du += (change - u @ inside) * (column > 0) / jnp.where(column > 0, column, 1)
    dvt = (mixing * (inside * row + inside.mT * column)).mT @ vt
    return [u, s, vt], [du, jnp.diagonal(inside, axis1=-2, axis2=-1), dvt]


def _inexact(*arrays: Any) -> list[Array]:
    dtype = jnp.result_type(*arrays, float)
    return [jnp.asarray(x, dtype) for x in arrays]


def _in_a_loop(routine: Routine, *arrays: Array) -> Sequence[Array]:
    batch = arrays[0].shape[:-2]
    if math.prod(batch) <= 1:
        return routine(*arrays)
    rows = [x.reshape(-1, *x.shape[-2:]) for x in arrays]
    results = jax.lax.map(lambda matrices: list(routine(*matrices)), rows)
    return [x.reshape(*batch, *x.shape[1:]) for x in results]


def _primitive(
    name: str,
    routine: Routine,
    results: Callable[..., list[tuple[int, ...]]],
    jvp: Callable[..., tuple[Any, Any]],
) -> Primitive:
    """`results` gives the shapes for one matrix, from the shape of the last argument."""

    def abstract(*inputs: Any) -> list[Any]:
        *batch, n, k = inputs[-1].shape
        return [inputs[-1].update(shape=(*batch, *x), weak_type=False) for x in results(n, k)]

    def batched(arrays: Sequence[Array], axes: Sequence[int | None]) -> tuple[Any, list[int]]:
        size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
        stacks = [batching.bdim_at_front(*pair, size) for pair in zip(arrays, axes, strict=True)]
        outputs = primitive.bind(*stacks)
        return outputs, [0] * len(outputs)

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(jax.jit(primitive.bind))
    primitive.def_abstract_eval(abstract)
    mlir.register_lowering(primitive, mlir.lower_fun(routine))
    mlir.register_lowering(primitive, mlir.lower_fun(functools.partial(_in_a_loop, routine)), "cpu")
    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = lambda x, dx: jvp(*x, *map(ad.instantiate_zeros, dx))
    return primitive


_solve = _primitive(
    "dense_solve", lambda a, b: [jnp.linalg.solve(a, b)], lambda n, k: [(n, k)], _solve_jvp
)
mlir.register_lowering(_solve, mlir.lower_fun(lambda a, b: [solve_by_qr(a, b)]), "tpu")
ad.primitive_transposes[_solve] = _solve_transpose
_inverse_cholesky = _primitive(
    "inverse_cholesky", _inverse_factor, lambda n, _: [(n, n)], _inverse_cholesky_jvp
)
_eigh = _primitive("symmetric_eigh", jnp.linalg.eigh, lambda n, _: [(n,), (n, n)], _eigh_jvp)
_svd = _primitive(
    "thin_svd",
    functools.partial(jnp.linalg.svd, full_matrices=False),
    lambda n, k: [(n, k), (k,), (k, k)],
    _svd_jvp,
)
