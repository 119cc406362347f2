"""Any other libxc functional, evaluated on the host, with libxc's derivatives as JAX rules.

One callback gives all derivatives up to some order with respect to libxc's variables (rho, sigma,
tau). The rule for differentiating that array asks for the next order.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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
    return _derivatives(_Request(part, omega, 0), inputs)[0].reshape(rho.shape[1:])


def _variables(inputs: Inputs) -> list[Field]:
    """libxc's variables, in its order."""
    variables = list(inputs[:, 0])
    if inputs.shape[1] > 1:
        pairs = itertools.combinations_with_replacement(inputs[:, 1:4], 2)
        variables += itertools.starmap(dot, pairs)
    if inputs.shape[1] > 4:
        variables += list(inputs[:, 4])
    return variables


def _rows(inputs: Inputs, order: int) -> list[tuple[int, ...]]:
    """The variables by which each row of PySCF's `eval_xc1` is differentiated."""
    variables = range(len(jax.eval_shape(_variables, inputs)))
    orders = (itertools.combinations_with_replacement(variables, k) for k in range(order + 1))
    return list(itertools.chain(*orders))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivatives(request: _Request, inputs: Inputs) -> Derivatives:
    from pyscf.dft import libxc

    if request.order > (highest := libxc.max_deriv_order(request.part)):
        raise InputError(
            f"This needs derivative {request.order} of {request.part}, but libxc has only "
            f"{highest}. Use a functional that gfjax has in JAX, or write this one in JAX."
        )
    shape = jax.ShapeDtypeStruct((len(_rows(inputs, request.order)), inputs.shape[-1]), float)
    return jax.pure_callback(_evaluator(request), shape, inputs, vmap_method="expand_dims")


@_derivatives.defjvp
def _derivatives_jvp(
    request: _Request, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[Derivatives, Derivatives]:
    (inputs,) = primals
    higher = _derivatives(request._replace(order=request.order + 1), inputs)
    rows, position = _rows(inputs, request.order), _rows(inputs, request.order + 1).index
    changes = jax.jvp(_variables, primals, tangents)[1]
    terms = (
        higher[np.array([position(tuple(sorted((*row, k)))) for row in rows])] * change
        for k, change in enumerate(changes)
    )
    return higher[: len(rows)], functools.reduce(jnp.add, terms)


@functools.cache  # the same callback each time, so that equal programs are compiled once
def _evaluator(request: _Request) -> functools.partial[np.ndarray]:
    return functools.partial(_evaluate, request)


def _evaluate(
    request: _Request, inputs: Float[np.ndarray, "*batch spin components points"]
) -> np.ndarray:
    from pyscf.dft import libxc

    *batch, spins, components, points = inputs.shape
    flat = np.moveaxis(np.asarray(inputs, float), (-3, -2), (0, 1)).reshape(spins, components, -1)
    values = libxc.eval_xc1(request.part, flat, spins - 1, request.order, request.omega)
    values[0] *= flat[:, 0].sum(axis=0)  # libxc's energy is per electron
    return np.moveaxis(values.reshape(-1, *batch, points), 0, -2)
