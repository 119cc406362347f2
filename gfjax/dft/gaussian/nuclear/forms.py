"""Contractions with integrals that exist only on the host, a block at a time.

A form is a number Σ Tᵢⱼₖ aᵢ bⱼ cₖ, for a tensor T of integrals or their derivatives. JAX asks for
it with one slot left open. Every derivative of that is the same form with other operands or another
open slot, so forms can be differentiated to any order and in either mode, but not in the positions.
"""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, UInt32

from gfjax._support.errors import InputError
from gfjax.dft.gaussian.nuclear.frame import Frame, frame_at
from gfjax.dft.gaussian.nuclear.vanishing import Positions, is_moving, replaced

Shape = tuple[int, ...]

_form = Primitive("host_integrals")


class Place(NamedTuple):
    """All that the host needs to find a problem's PySCF objects."""

    positions: Positions
    key: UInt32[Array, "4"]


@dataclasses.dataclass(frozen=True)
class Form(abc.ABC):
    # The axes of each slot: atoms, functions, points, or "." for one that is never padded
    axes: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def fill(self, frame: Frame, slot: int, operands: Sequence[np.ndarray]) -> None:
        """Write the derivative with respect to one slot into that operand, which holds zeros."""

    def sizes(self, frame: Frame) -> dict[str, int]:
        return {"a": frame.mol.natm, "f": frame.mol.nao_nr()}

    def __call__(self, place: Place, *operands: Array | Shape) -> Array:
        """The form with one slot open, for which `operands` holds its shape."""
        (slot,) = (i for i, operand in enumerate(operands) if isinstance(operand, tuple))
        given = (operand for i, operand in enumerate(operands) if i != slot)
        return _form.bind(*place, *given, form=self, slot=slot, shape=operands[slot])


def factored(
    density: Float[np.ndarray, "functions functions"],
) -> tuple[Float[np.ndarray, "functions rank"], Float[np.ndarray, " rank"]]:
    """L and s, with L diag(s) Lᵀ the symmetric part of a matrix of low rank."""
    values, vectors = np.linalg.eigh((density + density.T) / 2)
    kept = np.abs(values) > 1e-14 * np.abs(values).max()
    return vectors[:, kept], values[kept]


def refuse_second_derivative() -> NoReturn:
    raise InputError(
        "Second derivatives in the positions are not available in a Gaussian basis; take "
        "differences of forces, as gfjax.vibrations does."
    )


def _on_host(positions: Any, key: Any, *given: Any, form: Form, slot: int, shape: Shape) -> Any:
    operands = [np.asarray(operand, np.float64) for operand in given]
    result = np.zeros(shape)
    if not all(np.isfinite(x).all() for x in (np.asarray(positions), *operands)):
        result += np.nan  # from a solve that failed
    elif all(operand.any() for operand in operands):
        frame = frame_at(key, positions)
        sizes = form.sizes(frame)
        operands.insert(slot, result)
        unpadded = [
            operand[tuple(slice(sizes.get(axis)) for axis in axes)]
            for operand, axes in zip(operands, form.axes, strict=True)
        ]
        form.fill(frame, slot, unpadded)
    return result.astype(positions.dtype)


def _by_callback(positions: Array, *arguments: Array, form: Form, slot: int, shape: Shape) -> Array:
    on_host = functools.partial(_on_host, form=form, slot=slot, shape=shape)
    result = jax.ShapeDtypeStruct(shape, positions.dtype)
    return jax.pure_callback(on_host, result, positions, *arguments)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **settings: Any) -> tuple[Array, Array]:
    if is_moving(tangents[0]):
        refuse_second_derivative()
    parts = [
        _form.bind(*replaced(primals, [i], [tangent]), **settings)
        for i, tangent in enumerate(tangents)
        if is_moving(tangent)
    ]
    return _form.bind(*primals, **settings), functools.reduce(jnp.add, parts)


def _transpose(
    cotangent: Any, positions: Array, key: Array, *given: Any, form: Form, slot: int, shape: Shape
) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None] * (2 + len(given))
    operands = [x.aval.shape if ad.is_undefined_primal(x) else x for x in given]
    result = form(Place(positions, key), *operands[:slot], cotangent, *operands[slot:])
    return [None, None, *(result if ad.is_undefined_primal(x) else None for x in given)]


def _batch(arguments: Sequence[Any], axes: Sequence[int | None], **settings: Any) -> Any:
    """One member at a time, so that the memory does not grow with the batch."""
    stacked = {i: jnp.moveaxis(arguments[i], a, 0) for i, a in enumerate(axes) if a is not None}

    def one(members: list[Array]) -> Array:
        return _form.bind(*replaced(arguments, list(stacked), members), **settings)

    return jax.lax.map(one, list(stacked.values())), 0


_form.def_impl(lambda *arguments, **settings: jax.device_put(_on_host(*arguments, **settings)))
_form.def_abstract_eval(lambda r, *_, form, slot, shape: jax.core.ShapedArray(shape, r.dtype))
mlir.register_lowering(_form, mlir.lower_fun(_by_callback, multiple_results=False))
ad.primitive_jvps[_form] = _jvp
ad.primitive_transposes[_form] = _transpose
batching.primitive_batchers[_form] = _batch
