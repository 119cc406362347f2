"""Traces of a user's function that compare by content, so that jit tells them apart rightly."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from gfjax._support.errors import InputError
from gfjax._support.pickling import ByValue
from gfjax._support.traces import key_of
from gfjax._support.trees import full_precision, is_traced


class Program:
    """A jaxpr that equals any other trace of the same computation, so jit reuses its code.

    Its inputs are the constants of the trace, then the arguments. A jaxpr cannot be pickled, so
    `trace`, which gave it, travels in its place and is called again on arrival.
    """

    def __init__(self, traced: ClosedJaxpr, trace: Callable[[], ClosedJaxpr]) -> None:
        self._trace = None if is_traced(traced.consts) else trace  # or tracers would leak
        inputs = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        self.inputs: list[Any] = [variable.aval for variable in inputs]
        self._jaxpr = traced.jaxpr.replace(constvars=[], invars=inputs)
        self.key = key_of(self._jaxpr)

    def __call__(self, *inputs: Array) -> Array:
        (output,) = jax.core.eval_jaxpr(self._jaxpr, (), *inputs)
        return output

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._trace is None:
            raise InputError(
                "This function was given under jit, vmap or grad, and cannot be pickled; build the "
                "problem again outside them."
            )
        _retraced(self._trace, self.key.digest)
        return _retraced, (ByValue(self._trace), self.key.digest)

    def __deepcopy__(self, _: Any) -> "Program":
        return self

    def __repr__(self) -> str:
        return f"<{len(self._jaxpr.eqns)} operations>"


def _retraced(trace: Callable[[], ClosedJaxpr], digest: str) -> Program:
    program = Program(trace(), trace)
    if program.key.digest != digest:
        raise InputError(
            "A function of yours reads a value that has changed since the problem or functional "
            "was built, or JAX is of another version; build it again."
        )
    return program


def shapes_of(arrays: Any) -> Any:
    """All that a trace needs of arrays."""
    return jax.eval_shape(lambda: arrays)


class Snapshot(eqx.Module):
    """A function as it was when it was traced, with the values that it read from outside.

    jit knows a function by identity, and would reuse old code after one of those had changed.
    """

    constants: tuple[Array, ...]
    program: Program = eqx.field(static=True)

    def __call__(self, fn: Callable[..., Array], *inputs: Any) -> Array:
        if not self.fits(fn, *inputs):  # another precision or shape
            return fn(*inputs)
        return self.program(*self.constants, *_arrays((fn, inputs)))

    def fits(self, *inputs: Any) -> bool:
        traced = self.program.inputs[len(self.constants) :]
        return [(x.shape, x.dtype) for x in _arrays(inputs)] == [(x.shape, x.dtype) for x in traced]


def _arrays(tree: Any) -> list[Array]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_array))


def frozen(
    fn: Callable[..., Any], inputs: tuple[Any, ...], form: str, shape: tuple[int, ...], wanted: str
) -> tuple[Callable[..., Any], Snapshot]:
    """`fn` as a pytree, and its snapshot. It must return real numbers of this `shape`."""
    name = form.partition("(")[0]

    def trace(tree: Callable[..., Any]) -> Snapshot:
        arrays, rest = eqx.partition((tree, *inputs), eqx.is_array)

        shapes = shapes_of(arrays)
        try:
            closed, value = _traced(rest, shapes)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"JAX cannot trace {name} ({first_line(error)}). Write {form} with jax.numpy."
            ) from error
        if getattr(value, "shape", None) != shape or jnp.issubdtype(value, jnp.complexfloating):
            found = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", value)
            raise InputError(f"{name} returns {found}; make it return {wanted}.")
        return Snapshot(
            tuple(map(jnp.asarray, closed.consts)),
            Program(closed, lambda: _traced(rest, shapes)[0]),
        )

    tree = jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn
    if not is_traced(snapshot := trace(tree)):
        return tree, snapshot
    # Traced values that fn closes over must become leaves, for derivatives to reach them.
    tree = eqx.filter_closure_convert(fn, *inputs)
    return tree, trace(tree)


@full_precision
def _traced(rest: Any, shapes: Any) -> tuple[ClosedJaxpr, Any]:
    def call(arrays: Any) -> Any:
        function, *given = eqx.combine(arrays, rest)
        return function(*given)

    return jax.make_jaxpr(call, return_shape=True)(shapes)


def first_line(error: Exception | None) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0].rstrip(".")
