"""A problem from any energy function."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gfjax.errors import GfjaxWarning, InputError
from gfjax.manifold import Orbitals, Scalar
from gfjax.problem import Problem, check_orthonormal, require_float64
from gfjax.trees import cast, is_traced


class CustomProblem(Problem):
    """`fn(U, args)`, whose gradient is plain `jax.grad`."""

    # Checkpoints know such a problem by a digest of its arrays, in this order.
    fn: Callable[[Orbitals, Any], Scalar]
    args: Any
    initial_orbitals: Orbitals

    def energy_terms(self, u: Orbitals) -> dict[str, Scalar]:
        return {"energy": jnp.asarray(self.fn(u, self.args), u.dtype)}


def from_energy(fn: Callable[[Orbitals, Any], Scalar], u0: ArrayLike, args: Any = None) -> Problem:
    """Minimise `fn(U, args)` over orthonormal U, starting from `u0`.

    `fn` must be JAX code with `fn(U Q, args) == fn(U, args)` for every orthogonal Q. `args` is any
    pytree; its arrays can be vmapped over and differentiated.
    """
    require_float64()
    if not callable(fn):
        raise InputError(f"fn is a {type(fn).__name__}; give a function fn(U, args).")
    u = jnp.asarray(u0)
    if u.ndim not in (2, 3) or not 0 < u.shape[-1] <= u.shape[-2]:
        raise InputError(f"u0 has shape {u.shape}; give a tall matrix with one orbital a column.")
    if u.dtype == jnp.float32:
        message = "u0 is float32, so the problem is too. Give a float64 array for full accuracy."
        warnings.warn(message, GfjaxWarning, stacklevel=2)
    elif not jnp.iscomplexobj(u):
        u = u.astype(jnp.float64)
    if not is_traced(u):
        check_orthonormal(u, np.ones(u.shape[:-2] + u.shape[-1:], bool), u.dtype)
    args = cast(args, u.dtype)
    value = fn(u, args)
    if jnp.shape(value) != () or jnp.iscomplexobj(value):
        raise InputError(
            f"fn returns {jnp.result_type(value)} of shape {jnp.shape(value)}; "
            "make it return one real number."
        )
    if is_traced(value):
        # Traced values that fn closes over must become leaves, for derivatives to reach them.
        fn = eqx.filter_closure_convert(fn, u, args)
    else:
        _check_invariance(lambda v: float(fn(jnp.asarray(v, u.dtype), args)), np.asarray(u))
    is_plain_function = jax.tree_util.all_leaves([fn])
    tree = jax.tree_util.Partial(fn) if is_plain_function else fn
    return CustomProblem(fn=tree, args=args, initial_orbitals=u)


def _check_invariance(energy: Callable[[np.ndarray], float], u: np.ndarray) -> None:
    if not np.isfinite(energy(u)):
        raise InputError(f"fn(u0, args) is {energy(u)}; start where the energy is finite.")
    random = np.random.default_rng(0)
    rotation = np.linalg.qr(random.normal(size=(u.shape[-1],) * 2))[0]
    rotation[:, 0] *= -np.sign(np.linalg.det(rotation))  # so that one column also gets a sign flip
    # u0 alone may be too symmetric to show the fault.
    nearby = np.linalg.qr(u + 0.3 * random.normal(size=u.shape) / u.shape[-2] ** 0.5)[0]
    before, after = np.array([(energy(v), energy(v @ rotation)) for v in (u, nearby)]).T
    change = np.nanmax(np.abs(after - before))
    if change > np.finfo(u.dtype).eps ** 0.5 * np.nanmax(np.abs(before)):
        raise InputError(
            f"fn is not invariant under rotations of the orbitals: fn(U Q) - fn(U) = {change:.2e}. "
            "Write it in terms of U Uᵀ, such as a trace or a density."
        )
