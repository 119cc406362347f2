"""A problem from any energy function."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from gfjax._support.errors import GfjaxWarning, InputError
from gfjax._support.programs import Program, first_line
from gfjax._support.trees import cast, full_precision, is_traced
from gfjax.manifold import Orbitals, Scalar
from gfjax.problem import Problem, check_orthonormal, require_float64


class _Snapshot(eqx.Module):
    """`fn` as it was when the problem was built, with the values that it read from outside.

    jit knows a function by identity, and would reuse old code after one of those had changed.
    """

    constants: tuple[Array, ...]
    program: Program = eqx.field(static=True)

    def fits(self, arrays: list[Array]) -> bool:
        traced = self.program.inputs[len(self.constants) :]
        return [(x.shape, x.dtype) for x in arrays] == [(x.shape, x.dtype) for x in traced]


class CustomProblem(Problem):
    """`fn(U, args)`, whose gradient is plain `jax.grad`."""

    # Checkpoints know such a problem by a digest of its arrays, in this order.
    fn: Callable[[Orbitals, Any], Scalar]
    args: Any
    initial_orbitals: Orbitals
    snapshot: _Snapshot
    rank: int = eqx.field(static=True)  # of one member's orbitals

    @property
    def is_stack(self) -> bool:
        return self.initial_orbitals.ndim > self.rank

    def energy_terms(self, u: Orbitals) -> dict[str, Scalar]:
        snapshot = self.snapshot
        arrays = jax.tree.leaves(eqx.filter((self.fn, u, self.args), eqx.is_array))
        if snapshot.fits(arrays):
            value = snapshot.program(*snapshot.constants, *arrays)
        else:  # another precision or shape
            value = self.fn(u, self.args)
        return {"energy": jnp.asarray(value, u.dtype)}


def from_energy(fn: Callable[[Orbitals, Any], Scalar], u0: ArrayLike, args: Any = None) -> Problem:
    """Minimise `fn(U, args)` over orthonormal U, starting from `u0`.

    `fn` must be JAX code with `fn(U Q, args) == fn(U, args)` for every orthogonal Q. `args` is any
    pytree; its arrays can be vmapped over and differentiated. Anything else that `fn` reads is
    taken as it is now.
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
    tree = jax.tree_util.Partial(fn) if jax.tree_util.all_leaves([fn]) else fn
    snapshot = _trace(tree, u, args)
    if is_traced(snapshot):
        # Traced values that fn closes over must become leaves, for derivatives to reach them.
        tree = eqx.filter_closure_convert(fn, u, args)
        snapshot = _trace(tree, u, args)
    elif not is_traced((u, fn(u, args))):
        _check_invariance(lambda v: float(fn(jnp.asarray(v, u.dtype), args)), np.asarray(u))
    return CustomProblem(fn=tree, args=args, initial_orbitals=u, snapshot=snapshot, rank=u.ndim)


@full_precision
def _trace(fn: Callable[[Orbitals, Any], Scalar], u: Orbitals, args: Any) -> _Snapshot:
    arrays, rest = eqx.partition((fn, u, args), eqx.is_array)

    def call(arrays: Any) -> Any:
        function, *inputs = eqx.combine(arrays, rest)
        return function(*inputs)

    try:
        closed, value = jax.make_jaxpr(call, return_shape=True)(arrays)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"JAX cannot trace fn ({first_line(error)}). Write it as fn(U, args), with jax.numpy."
        ) from error
    if getattr(value, "shape", None) != () or jnp.issubdtype(value, jnp.complexfloating):
        found = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", value)
        raise InputError(f"fn returns {found}; make it return one real number.")
    return _Snapshot(tuple(map(jnp.asarray, closed.consts)), Program(closed))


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
    # Judged against how much fn varies, so that neither a large constant nor a zero misleads.
    variation = np.nan_to_num(np.abs([before[1], energy(1.1 * u)] - before[0]), posinf=0).max()
    eps = np.finfo(u.dtype).eps
    if change > eps**0.5 * variation + eps**0.75 * np.nanmax(np.abs(before)):
        raise InputError(
            f"fn is not invariant under rotations of the orbitals: fn(U Q) - fn(U) = {change:.2e}. "
            "Write it in terms of U Uᵀ, such as a trace or a density."
        )
