"""Any other libxc functional, evaluated on the host, with libxc's derivatives as JAX rules.

One callback gives all derivatives up to some order with respect to libxc's variables (rho, sigma,
tau). The rule for differentiating that array asks for the next order. It is a primitive and not a
`custom_jvp`, whose rule JAX drops when it hoists work out of a differentiated loop.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from gfjax._support.errors import InputError
from gfjax.dft.xc.density import Field, dot

Inputs = Float[Array, "spin components points"]  # PySCF's layout: rho, its gradient, tau
Derivatives = Float[Array, "derivatives points"]


class _Request(NamedTuple):
    part: str  # libxc's name
    omega: float | None  # None leaves libxc's own
    order: int


def host_energy_density(
    part: str,
    omega: float | None,
    rho: Float[Array, "spin *points"],
    grad_rho: Float[Array, "spin 3 *points"] | None,
    tau: Float[Array, "spin *points"] | None,
) -> Field:
    """The energy per volume of the libxc functional named `part`, in float64."""
    from pyscf.dft import libxc

    given = [rho[:, None], grad_rho, None if tau is None else tau[:, None]]
    needed = given[: 1 + ("LDA", "GGA", "MGGA").index(libxc.xc_type(part))]
    inputs = jnp.concatenate(needed, axis=1)  # type: ignore[arg-type]
    inputs = inputs.reshape(*inputs.shape[:2], -1)
    return _derivatives.bind(inputs, request=_Request(part, omega, 0))[0].reshape(rho.shape[1:])


def _variables(inputs: Inputs) -> list[Field]:
    """libxc's variables, in its order."""
    variables = list(inputs[:, 0])
    if inputs.shape[1] > 1:
        pairs = itertools.combinations_with_replacement(inputs[:, 1:4], 2)
        variables += itertools.starmap(dot, pairs)
    if inputs.shape[1] > 4:
        variables += list(inputs[:, 4])
    return variables


def _rows(inputs: Any, order: int) -> list[tuple[int, ...]]:
    """The variables by which each row of PySCF's `eval_xc1` is differentiated."""
    spins, components, _ = inputs.shape
    count = spins + (2 * spins - 1) * (components > 1) + spins * (components > 4)
    orders = (itertools.combinations_with_replacement(range(count), k) for k in range(order + 1))
    return list(itertools.chain(*orders))


def _shape(inputs: Any, *, request: _Request) -> Any:
    return jax.core.ShapedArray((len(_rows(inputs, request.order)), inputs.shape[-1]), inputs.dtype)


def _evaluate(inputs: Any, *, request: _Request) -> Float[np.ndarray, "derivatives points"]:
    from pyscf.dft import libxc

    inputs = np.asarray(inputs)
    values = libxc.eval_xc1(request.part, inputs, len(inputs) - 1, request.order, request.omega)
    values[0] *= inputs[:, 0].sum(axis=0)  # libxc's energy is per electron
    return values


def _call_back(inputs: Inputs, *, request: _Request) -> Derivatives:
    evaluate = functools.partial(_evaluate, request=request)
    return jax.pure_callback(evaluate, _shape(inputs, request=request), inputs)


def _jvp(
    primals: tuple[Inputs], tangents: tuple[Inputs], *, request: _Request
) -> tuple[Derivatives, Derivatives]:
    from pyscf.dft import libxc

    (inputs,), order = primals, request.order + 1
    if order > (highest := libxc.max_deriv_order(request.part)):
        raise InputError(
            f"This needs derivative {order} of {request.part}, but libxc has only {highest}. "
            "Use a functional that gfjax has in JAX, or write this one in JAX."
        )
    higher = _derivatives.bind(inputs, request=request._replace(order=order))
    rows, position = _rows(inputs, request.order), _rows(inputs, order).index
    changes = jax.jvp(_variables, (inputs,), (ad.instantiate_zeros(tangents[0]),))[1]
    terms = (
        jnp.stack([higher[position(tuple(sorted((*row, k))))] for row in rows]) * change
        for k, change in enumerate(changes)
    )
    return higher[: len(rows)], functools.reduce(jnp.add, terms)


def _batched(arguments: tuple[Array], axes: tuple[int], *, request: _Request) -> tuple[Array, int]:
    """A batch is more points."""
    inputs = jnp.moveaxis(arguments[0], axes[0], 2)
    values = _derivatives.bind(inputs.reshape(*inputs.shape[:2], -1), request=request)
    return values.reshape(-1, *inputs.shape[2:]), 1


_derivatives = Primitive("libxc")
_derivatives.def_impl(lambda inputs, request: jnp.asarray(_evaluate(inputs, request=request)))
_derivatives.def_abstract_eval(_shape)
mlir.register_lowering(_derivatives, mlir.lower_fun(_call_back, False), cacheable=False)
ad.primitive_jvps[_derivatives] = _jvp
batching.primitive_batchers[_derivatives] = _batched
