"""A sum over blocks whose value and gradient are taken together, one block at a time.

Plain reverse mode would stream every intermediate array through memory twice. Here each block is
differentiated (by autodiff) while it is still in cache. The sum is a JAX primitive whose
derivatives are again sums over blocks. So every mode and order goes through it, none stores
anything for a block, and the number of blocks may be traced.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int

Scalar = Float[Array, ""]
Index = Int[Array, ""]
Inputs = TypeVar("Inputs")
BlockTerm = Callable[[Inputs, Index], Scalar]
Count = int | Index


def blocks_fit_cache() -> bool:
    """A CPU is fastest on blocks that stay in its cache, an accelerator on a few large ones."""
    return jax.default_backend() == "cpu"


def unfused(arrays: Inputs) -> Inputs:
    """Kept whole in memory on a CPU, where XLA makes scalar code of a fusion that also slices."""
    return jax.lax.optimization_barrier(arrays) if blocks_fit_cache() else arrays


def sum_over_blocks(
    term: BlockTerm[Inputs], inputs: Inputs, count: Count, one_pass: bool = False
) -> Scalar:
    """Σ term(inputs, i) for i below `count`. Every array that `term` reads must be in `inputs`.

    Under `vmap`, members with a `count` of their own take turns, and each stops at its own. With
    `one_pass`, the gradient and its `jax.jvp` share a loop, which reverse mode cannot take apart.
    """
    return _fused_sum(inputs, count, term=term, one_pass=one_pass)


@eqx.filter_custom_jvp
def _fused_sum(inputs: Any, count: Count, *, term: BlockTerm[Any], one_pass: bool) -> Scalar:
    return _accumulate(lambda index, x: _value(term, x, index), count, inputs)


@_fused_sum.def_jvp
def _fused_sum_jvp(
    primals: tuple[Any, Count], tangents: tuple[Any, None], *, term: BlockTerm[Any], one_pass: bool
) -> tuple[Scalar, Scalar]:
    (inputs, count), (tangent, _) = primals, tangents
    is_moving = jax.tree.map(lambda _, t: t is not None, inputs, tangent)
    parts = eqx.partition(inputs, is_moving)
    value, gradient = _accumulate(
        lambda i, x: _value_and_grad(term, x[0], x[1], i), count, parts, one_pass
    )
    pairs = zip(jax.tree.leaves(gradient), jax.tree.leaves(tangent), strict=True)
    return value, sum((jnp.sum(g * t).real for g, t in pairs), jnp.zeros_like(value))


# These two are jitted so that all copies of an energy in a program share one trace.
@eqx.filter_jit
def _value(term: BlockTerm[Any], inputs: Any, index: Index) -> Scalar:
    return term(inputs, index)


@eqx.filter_jit
def _value_and_grad(term: BlockTerm[Any], moving: Any, fixed: Any, index: Index) -> Any:
    return jax.value_and_grad(lambda x: term(eqx.combine(x, fixed), index))(moving)


def _accumulate(
    function: Callable[[Index, Any], Any], count: Count, inputs: Any, one_pass: bool = False
) -> Any:
    """Σ function(i, inputs), leaf by leaf."""
    arrays, static = eqx.partition(inputs, eqx.is_array)
    trace = jax.make_jaxpr(lambda i, x: function(i, eqx.combine(x, static)), return_shape=True)
    body, shapes = trace(np.int32(0), arrays)
    limit = np.int32(count) if isinstance(count, int) else count.astype(jnp.int32)
    totals = _sum_p.bind(limit, *jax.tree.leaves(arrays), body=body, one_pass=one_pass)
    return jax.tree.unflatten(jax.tree.structure(shapes), totals)


def _loop(count: Index, *args: Array, body: ClosedJaxpr, **_: bool) -> list[Array]:
    def add(index: Index, totals: list[Array]) -> list[Array]:
        return list(map(jnp.add, totals, jaxpr_as_fun(body)(jnp.int32(index), *args)))

    zero = [jnp.zeros(aval.shape, aval.dtype) for aval in body.out_avals]
    return jax.lax.fori_loop(np.int32(0), count, add, zero)


def _split(args: Sequence[Any], chosen: Sequence[bool]) -> tuple[list[Any], list[Any]]:
    """Those chosen and the others, each with None in the remaining places."""
    pairs = list(zip(args, chosen, strict=True))
    return [x if c else None for x, c in pairs], [None if c else x for x, c in pairs]


def _in_terms_of_chosen(body: ClosedJaxpr, index: Index, others: list[Any]) -> Callable[..., Any]:
    return lambda chosen: jaxpr_as_fun(body)(index, *eqx.combine(chosen, others))


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, body: ClosedJaxpr, one_pass: bool
) -> Any:
    count, *args = primals
    is_moving = [type(t) is not ad.Zero and t.dtype != jax.dtypes.float0 for t in tangents[1:]]

    def both(index: Index, inputs: Any) -> Any:
        moving, fixed, directions = inputs
        return jax.jvp(_in_terms_of_chosen(body, index, fixed), (moving,), (directions,))

    inputs = (*_split(args, is_moving), _split(tangents[1:], is_moving)[0])
    if one_pass:
        return _accumulate(both, count, inputs)
    # The tangent has a loop of its own, so that a linearisation keeps only the inputs.
    tangent = _accumulate(lambda *given: both(*given)[1], count, inputs)
    return _sum_p.bind(*primals, body=body, one_pass=False), tangent


def _transpose(
    cotangents: Sequence[Any], count: Index, *args: Any, body: ClosedJaxpr, **_: bool
) -> Any:
    linear, known = _split(args, list(map(ad.is_undefined_primal, args)))
    shapes = [x and jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in linear]

    def transposed(index: Index, inputs: Any) -> Any:
        fixed, given = inputs
        return jax.linear_transpose(_in_terms_of_chosen(body, index, fixed), shapes)(given)[0]

    given = list(map(ad.instantiate_zeros, cotangents))
    return None, *_accumulate(transposed, count, (known, given))


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, body: ClosedJaxpr, one_pass: bool
) -> Any:
    leading = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)
    ]
    members, shared = _split(leading, [axis is not None for axis in axes])

    def together(index: Index, inputs: Any) -> Any:
        return jax.vmap(_in_terms_of_chosen(body, index, inputs[1]))(inputs[0])

    if axes[0] is None:
        totals = _accumulate(together, operands[0], (members[1:], shared[1:]), one_pass)
    else:
        bind = functools.partial(_sum_p.bind, body=body, one_pass=one_pass)
        totals = jax.lax.map(lambda x: bind(*eqx.combine(x, shared)), members)
    return totals, [0] * len(totals)


_sum_p = Primitive("sum_over_blocks")
_sum_p.multiple_results = True
_sum_p.def_impl(_loop)
_sum_p.def_effectful_abstract_eval(lambda *_, body, one_pass: (body.out_avals, body.effects))
ad.primitive_jvps[_sum_p] = _jvp
ad.primitive_transposes[_sum_p] = _transpose
batching.primitive_batchers[_sum_p] = _batch
mlir.register_lowering(_sum_p, mlir.lower_fun(_loop, multiple_results=True))
