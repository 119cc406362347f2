"""Traces of a user's function that compare by content, so that jit tells them apart rightly."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array


class Program:
    """A jaxpr that equals any other trace of the same computation, so jit reuses its code.

    Its inputs are the constants of the trace, then the arguments.
    """

    def __init__(self, traced: ClosedJaxpr) -> None:
        inputs = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        self.inputs: list[Any] = [variable.aval for variable in inputs]
        self._jaxpr = jaxpr = traced.jaxpr.replace(constvars=[], invars=inputs)
        self._key = (str(jaxpr), tuple(np.asarray(x).tobytes() for x in _embedded_values(jaxpr)))

    def __call__(self, *inputs: Array) -> Array:
        (output,) = jax.core.eval_jaxpr(self._jaxpr, (), *inputs)
        return output

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"<{len(self._jaxpr.eqns)} operations>"


def _embedded_values(node: Any) -> Iterator[Any]:
    """The numbers fixed inside a jaxpr, which its printed form may leave out."""
    if isinstance(node, ClosedJaxpr | Jaxpr):  # one class in JAX 0.12
        yield from getattr(node, "consts", ())
        for equation in node.eqns:
            yield from _embedded_values([*equation.invars, *equation.params.values()])
    elif isinstance(node, Literal):
        yield node.val
    elif isinstance(node, tuple | list):
        for child in node:
            yield from _embedded_values(child)


def first_line(error: Exception | None) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0].rstrip(".")
