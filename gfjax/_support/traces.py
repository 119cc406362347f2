"""What a traced function computes, as a key: its operations, constants and derivative rules.

`jit` knows a function by identity, so it cannot see that a global which the function reads has
changed. A fresh trace can.
"""

import dataclasses
import functools
import hashlib
import re
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_HIGHEST_ORDER = 3  # of the derivatives that a gradient through a step with curvature takes
_CONTAINERS = (tuple, list, dict, type(None))

Tokens = Iterator[str | bytes]


class TraceKey(NamedTuple):
    """Equal for two traces only if one compiled program serves both."""

    digest: str  # the same in every process with the same version of JAX
    live: tuple[Any, ...] = ()  # what only this process can compare, such as host callbacks
    is_partial: bool = False  # the digest misses a part of the code, such as a host callback


def unique_key() -> TraceKey:
    return TraceKey("", (object(),), is_partial=True)


def holds_user_code(tree: Any) -> bool:
    """Whether a pytree has a class or a function that gfjax does not define."""
    leaves, structure = jax.tree.flatten(tree)
    return _has_foreign_node(structure) or not all(map(is_ours, filter(callable, leaves)))


def is_ours(value: Any) -> bool:
    return (getattr(value, "__module__", None) or "").startswith("gfjax.")


@functools.lru_cache(maxsize=256)
def _has_foreign_node(structure: Any) -> bool:
    kind = (structure.node_data() or (dict,))[0]
    is_known = kind in _CONTAINERS or is_ours(kind)
    return not is_known or any(map(_has_foreign_node, structure.children()))


def trace_key(function: Callable[..., Any], *args: Any) -> TraceKey:
    """Trace `function` anew. Only the types of the arrays in `args` count, not their values."""
    traced, _, static = eqx.filter_make_jaxpr(lambda *given: function(*given))(*args)
    leaves = jax.tree.leaves_with_path(static, is_leaf=lambda x: x is None)
    return key_of(traced, [(jax.tree_util.keystr(path), x) for path, x in leaves])


def key_of(*parts: Any) -> TraceKey:
    """The key of jaxprs, with their constants."""
    walk = _Walk()
    return TraceKey(hashed(walk.value(parts, 0)), tuple(walk.live), walk.is_partial)


def hashed(tokens: Tokens) -> str:
    digest = hashlib.sha256()
    for token in tokens:
        digest.update(token if isinstance(token, bytes) else f"{token}\0".encode())
    return digest.hexdigest()[:20]


def array_tokens(array: Any) -> Tokens:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    yield from (f"{array.dtype}{array.shape}", np.asarray(array).tobytes())


class _Walk:
    """A printed jaxpr would not do: it leaves out large constants and derivative rules."""

    def __init__(self) -> None:
        self.live: list[Any] = []
        self.is_partial = False

    def value(self, value: Any, order: int) -> Tokens:
        if isinstance(value, ClosedJaxpr | Jaxpr):  # one class in JAX 0.12
            yield from self.value(getattr(value, "consts", ()), order)
            yield from self._jaxpr(getattr(value, "jaxpr", None) or value, order)
        elif isinstance(value, jax.core.Tracer):  # that a function or a rule closes over
            self._give_up()
        elif hasattr(value, "__array__") and not isinstance(value, type):
            yield from array_tokens(value)
        elif isinstance(value, tuple | list):
            yield f"({len(value)}"
            for entry in value:
                yield from self.value(entry, order)
        elif isinstance(value, set | frozenset):
            yield from sorted(map(repr, value))
        elif not callable(value) or isinstance(value, type):
            yield re.sub(" at 0x[0-9a-f]+", "", repr(value))

    def _give_up(self) -> None:
        self.live.append(object())
        self.is_partial = True

    def _jaxpr(self, jaxpr: Any, order: int) -> Tokens:
        numbers: dict[Any, int] = {}

        def named(variables: Any) -> Tokens:
            for x in variables:
                if isinstance(x, Literal):
                    yield from self.value((str(x.aval), np.asarray(x.val)), order)
                else:
                    yield f"{numbers.setdefault(x, len(numbers))}:{x.aval}"

        yield from named([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            name, parameters = equation.primitive.name, equation.params
            yield name
            yield from named([*equation.invars, *equation.outvars])
            is_custom = name.startswith(("custom_jvp", "custom_vjp"))
            for key, value in sorted(parameters.items()):
                if key == "callback":
                    self.live.append(_identity(value))
                    self.is_partial |= bool(equation.outvars)
                elif key != "name" and (not is_custom or isinstance(value, ClosedJaxpr | Jaxpr)):
                    yield from self.value((key, value), order)
            if is_custom and order < _HIGHEST_ORDER:
                try:
                    yield from self.value(_derivative_rules(jaxpr, equation), order + 1)
                except jax.errors.UnexpectedTracerError:
                    self._give_up()
        yield from named(jaxpr.outvars)


def _derivative_rules(jaxpr: Jaxpr, equation: JaxprEqn) -> list[ClosedJaxpr | None]:
    """Traces of what a custom rule computes. None stands for an input that it refuses."""
    inputs = list(dict.fromkeys(x for x in equation.invars if not isinstance(x, Literal)))
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])
    shapes: list[Any] = [x.aval for x in inputs]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in shapes]

    def derivative(chosen: list[bool], *values: Any) -> Any:
        moving, fixed = eqx.partition(list(values), chosen)

        def call(moving: Any) -> Any:
            outputs = jax.core.eval_jaxpr(alone, (), *eqx.combine(moving, fixed))
            return eqx.filter(outputs, eqx.is_inexact_array)

        if "jvp" in equation.primitive.name:
            return jax.jvp(call, (moving,), (jax.tree.map(jnp.sin, moving),))
        outputs, pull_back = jax.vjp(call, moving)
        return pull_back(jax.tree.map(jnp.sin, outputs))

    def traced(chosen: list[bool]) -> ClosedJaxpr | None:
        try:
            return jax.make_jaxpr(functools.partial(derivative, chosen))(*shapes)
        except jax.errors.UnexpectedTracerError:
            raise
        except Exception:
            return None

    given = equation.invars[equation.params.get("num_consts", 0) :]  # after what it closes over
    real = [
        x in given and bool(jnp.issubdtype(s.dtype, jnp.inexact))
        for x, s in zip(inputs, shapes, strict=True)
    ]
    if (whole := traced(real)) is not None:
        return [whole]
    return [traced([k == int(i) for k in range(len(real))]) for i in np.flatnonzero(real)]


def _identity(value: Any, depth: int = 6) -> Any:
    """JAX wraps a callback anew in each trace. Equal wrappers of the same objects are the same."""
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts: Any = (value.__code__, value.__defaults__, *cells)
    elif isinstance(value, functools.partial):
        parts = (value.func, *value.args, *value.keywords.items())
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = (type(value), *(getattr(value, x.name) for x in dataclasses.fields(value)))
    else:
        parts = value if isinstance(value, tuple) else None
    if parts is not None and depth:
        return tuple(_identity(part, depth - 1) for part in parts)
    try:
        return hash(value), value
    except TypeError:  # its compiled program keeps it alive, so no other object gets its id
        return None if isinstance(value, dict) and not value else id(value)
