"""Zeros that have a derivative in the positions.

The integrals of a problem are constants to JAX. Adding such a zero to whatever is made from them
restores its dependence on the nuclei, and costs nothing unless the positions are differentiated.

A `custom_jvp` cannot do this: its derivative in the orbitals would be a plain zero, and the mixed
second derivative would be lost. Here each derivative in another argument is again such a zero.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

Positions = Float[Array, "atoms 3"]
Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")
Change = Callable[..., Sequence[Array]]  # of (move, positions, *inputs), linear in the move

_vanishing = Primitive("nuclear_derivative")
_vanishing.multiple_results = True


def with_derivative(
    values: Outputs,
    change: Callable[[Positions, Positions, Inputs], Outputs],
    positions: Positions,
    inputs: Inputs,
) -> Outputs:
    """`values`, whose derivative along a `move` gains `change(move, positions, inputs)`.

    Every array that `change` reads must be in `inputs`.
    """
    leaves, structure = jax.tree.flatten(inputs)
    outputs, output_structure = jax.tree.flatten(values)

    def flat_change(move: Positions, positions: Positions, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(change(move, positions, jax.tree.unflatten(structure, leaves)))

    zeros = _bind([positions, *leaves], flat_change, outputs)
    return jax.tree.unflatten(output_structure, map(jnp.add, outputs, zeros))


def replaced(values: Sequence[Any], slots: Sequence[int], new: Sequence[Any]) -> list[Any]:
    by_slot = dict(zip(slots, new, strict=True))
    return [by_slot.get(slot, value) for slot, value in enumerate(values)]


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, ad.Zero) and tangent.dtype != jax.dtypes.float0


def _bind(arguments: Sequence[Any], change: Change, like: Sequence[Any]) -> list[Array]:
    shapes = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in like)
    return _vanishing.bind(*arguments, change=change, shapes=shapes)


def _zeros(*_: Any, change: Change, shapes: Sequence[Any]) -> list[Array]:
    return [jnp.zeros(x.shape, x.dtype) for x in shapes]


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], *, change: Change, shapes: Sequence[Any]
) -> tuple[Sequence[Array], Sequence[Array]]:
    zeros = _bind(primals, change, shapes)
    if is_moving(tangents[0]):  # the other tangents matter only at second order in the positions
        return zeros, change(tangents[0], *primals)
    slots, count = [i for i, tangent in enumerate(tangents) if is_moving(tangent)], len(primals)

    def along(move: Positions, *arguments: Array) -> Sequence[Array]:
        def of_moving(*moving: Array) -> Sequence[Array]:
            return change(move, *replaced(arguments[:count], slots, moving))

        return jax.jvp(of_moving, tuple(arguments[i] for i in slots), arguments[count:])[1]

    return zeros, _bind([*primals, *(tangents[i] for i in slots)], along, shapes)


def _transpose(
    cotangents: Sequence[Any], *arguments: Any, change: Change, shapes: Sequence[Any]
) -> list[Any]:
    slots = [i for i, argument in enumerate(arguments) if ad.is_undefined_primal(argument)]
    others, count = [i for i in range(len(arguments)) if i not in slots], len(arguments)
    linear = [arguments[i].aval for i in slots]

    def back(move: Positions, *given: Array) -> Sequence[Array]:
        known = replaced([None] * count, others, given[: len(others)])

        def of_linear(*values: Array) -> list[Array]:
            return list(change(move, *replaced(known, slots, values)))

        _, pull_back = jax.vjp(of_linear, *(jnp.zeros(x.shape, x.dtype) for x in linear))
        return pull_back(list(given[len(others) :]))

    given = [*(arguments[i] for i in others), *map(ad.instantiate_zeros, cotangents)]
    return replaced([None] * count, slots, _bind(given, back, linear))


def _batch(
    arguments: Sequence[Any], axes: Sequence[int | None], *, change: Change, shapes: Sequence[Any]
) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    stacked = [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in shapes]
    return _bind(arguments, jax.vmap(change, (axes[0], *axes)), stacked), [0] * len(shapes)


_vanishing.def_impl(_zeros)
_vanishing.def_abstract_eval(lambda *_, change, shapes: shapes)
mlir.register_lowering(_vanishing, mlir.lower_fun(_zeros))
ad.primitive_jvps[_vanishing] = _jvp
ad.primitive_transposes[_vanishing] = _transpose
batching.primitive_batchers[_vanishing] = _batch
