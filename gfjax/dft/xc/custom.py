"""A user's function as a pytree: a traced program, with all its parameters as array leaves."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float

from gfjax._support.errors import InputError
from gfjax._support.programs import Program, first_line, shapes_of
from gfjax._support.trees import cast
from gfjax.dft.xc.density import (
    FLOAT32_MIN_T,
    FLOAT32_THRESHOLD,
    MIN_T,
    THRESHOLD,
    Field,
    at_least,
    dot,
)

_SIGMA_FLOOR = 1e-40
_FLOAT32_SIGMA_FLOOR = 1e-24
_FORMS = (
    "fn(rho_up, rho_down), then sigma_uu, sigma_ud, sigma_dd for a GGA, then tau_up, tau_down for "
    "a meta-GGA; an argument called omega needs Functional(fn, omega=...)"
)


class CustomFunction(eqx.Module):
    """The function at one point. `parameters` holds what it closed over, then its own leaves."""

    parameters: tuple[Array, ...]
    program: Program = eqx.field(static=True)
    needs_gradient: bool = eqx.field(static=True)
    needs_tau: bool = eqx.field(static=True)
    takes_omega: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any], omega: float | None) -> None:
        self.name, arguments = _name_of(fn), _arguments_of(fn)
        self.takes_omega = omega is not None and arguments.pop("omega", None) is not None
        keywords = {"omega": omega} if self.takes_omega else {}
        count = _count_required(arguments.values(), self.name)
        self.needs_gradient, self.needs_tau = count >= 5, count == 7
        if type(fn) is functools.partial:
            fn = jax.tree_util.Partial(fn.func, *fn.args, **fn.keywords)
        numbers, rest = eqx.partition(fn, lambda x: eqx.is_array(x) or isinstance(x, float))
        numbers = jax.tree.map(_strongly_typed, numbers)
        shapes = shapes_of(numbers)

        def trace(shape: tuple[int, ...]) -> tuple[ClosedJaxpr, Any]:
            return jax.make_jaxpr(
                lambda leaves, *point: eqx.combine(leaves, rest)(*point, **keywords),
                return_shape=True,
            )(shapes, *[jax.ShapeDtypeStruct(shape, jnp.result_type(float))] * count)

        again = functools.partial(_trace_one_point, trace, self.name)
        self.program = Program(closed := again(), again)
        self.parameters = (*map(_strongly_typed, closed.consts), *jax.tree.leaves(numbers))

    def __call__(
        self,
        rho: Float[Array, "spin *points"],
        grad_rho: Float[Array, "spin 3 *points"] | None,
        tau: Float[Array, "spin *points"] | None,
    ) -> Field:
        arguments, is_occupied = _safe_arguments(rho, grad_rho, tau)
        energy = jax.vmap(self._at_point)(*(x.ravel() for x in arguments))
        return jnp.where(is_occupied, energy.reshape(rho.shape[1:]), 0).astype(rho.dtype)

    def _at_point(self, *point: Float[Array, ""]) -> Float[Array, ""]:
        values = [
            (x if x.dtype == traced.dtype else x.astype(traced.dtype)).reshape(traced.shape)
            for x, traced in zip((*self.parameters, *point), self.program.inputs, strict=True)
        ]
        return jnp.reshape(self.program(*values), ())


def _safe_arguments(
    rho: Float[Array, "spin *points"],
    grad_rho: Float[Array, "spin 3 *points"] | None,
    tau: Float[Array, "spin *points"] | None,
) -> tuple[list[Field], Array]:
    """Arguments at which the usual formulas are smooth, and the points that count."""
    threshold, sigma_floor, min_t = THRESHOLD, _SIGMA_FLOOR, MIN_T
    if rho.dtype != jnp.float64:
        threshold, sigma_floor, min_t = FLOAT32_THRESHOLD, _FLOAT32_SIGMA_FLOOR, FLOAT32_MIN_T
    # Always in float64: the derivative of a plain sigma / rho^(8/3) overflows float32.
    rho, grad_rho, tau = cast((rho, grad_rho, tau), float)
    share = len(rho) / 2
    up, down = share * rho[0], share * rho[-1]
    is_occupied = ~(up + down <= threshold)
    # Relative at high density, so that zeta never rounds to 1.
    floor = jnp.maximum(THRESHOLD * (up + down), threshold)
    arguments = [at_least(up, floor), at_least(down, floor)]
    if grad_rho is not None:
        g_up, g_down = share * grad_rho[0], share * grad_rho[-1]
        uu = at_least(dot(g_up, g_up), sigma_floor)
        dd = at_least(dot(g_down, g_down), sigma_floor)
        # Keeps the total uu + 2 ud + dd positive where the two gradients cancel.
        ud = at_least(dot(g_up, g_down), (1e-15 - 0.5) * (uu + dd))
        arguments += [uu, ud, dd]
    if tau is not None:
        for n, sigma, kinetic in zip(arguments[:2], (uu, dd), (tau[0], tau[-1]), strict=True):
            # Just above von Weizsäcker's tau, so that their difference is positive too.
            least = (1 + 1e-14) * sigma / (8 * n) + min_t * n ** (5 / 3)
            arguments.append(at_least(share * kinetic, least))
    return [jnp.where(is_occupied, x, 1) for x in arguments], is_occupied


def _trace_one_point(
    trace: Callable[[tuple[int, ...]], tuple[ClosedJaxpr, Any]], name: str
) -> ClosedJaxpr:
    """Check the function on several points, then trace it on one, as a scalar or an array."""
    traces, failure = {}, None
    for shape in ((7,), (), (1,)):
        try:
            traces[shape], output = trace(shape)
        except Exception as error:  # A function may suit only scalars, or only arrays.
            failure = failure or error
            continue
        if getattr(output, "shape", None) != shape or not jnp.issubdtype(output, jnp.floating):
            found = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", output)
            raise InputError(
                f"The functional {name} returned {found} for densities of shape {list(shape)}. "
                "Return one real energy per volume for each point."
            )
        if shape != (7,):
            return traces[shape]
    cause = first_line(failure)
    raise InputError(
        f"JAX cannot trace the functional {name} ({cause}). Write it point by point with jax.numpy."
    ) from failure


def _arguments_of(fn: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    try:
        return dict(inspect.signature(fn).parameters)
    except (TypeError, ValueError):
        return {}


def _count_required(parameters: Iterable[inspect.Parameter], name: str) -> int:
    count = sum(
        p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) and p.default is p.empty
        for p in parameters
    )
    if count not in (2, 5, 7):
        raise InputError(
            f"The functional {name} has {count} required positional arguments. Write {_FORMS}."
        )
    return count


def _name_of(fn: Any) -> str:
    while isinstance(fn, functools.partial):
        fn = fn.func
    return getattr(fn, "__name__", type(fn).__name__)


def _strongly_typed(x: Any) -> Array:
    """An array whose type is the same whether it came as a Python number or as an array."""
    array = jnp.asarray(x)
    return array.astype(array.dtype) if eqx.is_inexact_array(array) else array
