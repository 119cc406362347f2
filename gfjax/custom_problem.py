"""`from_energy`: the problem of any function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from gfjax._support.checks import check_invariance, check_orthonormal, require_float64
from gfjax._support.errors import InputError
from gfjax._support.pickling import ByValue
from gfjax._support.programs import Snapshot, frozen
from gfjax._support.trees import cast, is_traced
from gfjax._support.warn import warn
from gfjax.manifold import Orbitals, Scalar, Square
from gfjax.problem import Problem


class CustomProblem(Problem):
    """`fn(U, args)`, whose gradient is plain `jax.grad`."""

    # Checkpoints know such a problem by a digest of its arrays, in this order.
    fn: Callable[[Orbitals, Any], Scalar]
    args: Any
    initial_orbitals: Orbitals
    snapshot: Snapshot
    preconditioner: tuple[Callable[[Orbitals, Orbitals, Any], Orbitals], Snapshot] | None
    verdict: Bool[Array, ""] | None  # of a traced check of invariance
    invariant: bool = eqx.field(static=True)  # type: ignore[misc]
    rank: int = eqx.field(static=True)  # of one member's orbitals

    def energy_terms(self, u: Orbitals) -> dict[str, Scalar]:
        return {"energy": jnp.asarray(self.snapshot(self.fn, u, self.args), u.dtype)}

    def precondition(self, u: Orbitals, lagrange: Square, x: Orbitals) -> Orbitals:
        if self.preconditioner is None:
            return x
        fn, snapshot = self.preconditioner
        return _padded_like(u, snapshot(fn, u, x, self.args).astype(x.dtype))

    def euclidean_gradient(self, u: Orbitals) -> tuple[Orbitals, dict[str, Scalar]]:
        gradient, terms = super().euclidean_gradient(u)
        return _padded_like(u, gradient), terms

    def term_names(self) -> tuple[str, ...]:
        return ("energy",)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"fn": ByValue(self.fn), "preconditioner": ByValue(self.preconditioner)}

    @property
    def runs_user_code(self) -> bool:
        return not self.snapshot.fits(self.fn, self.initial_orbitals, self.args)

    @property
    def has_preconditioner(self) -> bool:
        return self.preconditioner is not None

    @property
    def passed_invariance_check(self) -> Bool[Array, ""] | bool:
        return True if self.verdict is None else self.verdict

    @property
    def is_stack(self) -> bool:
        return self.initial_orbitals.ndim > self.rank


def _padded_like(u: Orbitals, x: Orbitals) -> Orbitals:
    """X with zeros in the columns where U has them, whatever a user's function put there."""
    return jnp.where(jnp.any(u != 0, axis=-2, keepdims=True), x, 0)


def from_energy(
    fn: Callable[[Orbitals, Any], Scalar],
    u0: ArrayLike,
    args: Any = None,
    *,
    precondition: Callable[[Orbitals, Orbitals, Any], Orbitals] | None = None,
    invariant: bool = True,
) -> Problem:
    """The problem of minimising any JAX function over orthonormal columns.

    Args:
        fn: The energy, `fn(U, args)`. Anything else that it reads is taken as it is now.
        u0: Orthonormal columns to start from, or a stack of such blocks, one for each spin. A
            column of zeros is padding and stays zero, as in the orbitals of an open shell.
        args: Any pytree. Its arrays can be vmapped over and differentiated.
        precondition: `precondition(U, X, args)`, a positive definite guess at the inverse Hessian
            applied to X. The flow projects the result.
        invariant: Whether `fn(U Q, args) == fn(U, args)` for every orthogonal Q, which is checked.
            Give False for an energy of the columns themselves, on the Stiefel manifold.

    Returns:
        A problem for `solve`, `unroll` or `search`.

    Example:
        >>> import gfjax, jax.numpy as jnp
        >>> levels = jnp.arange(1.0, 101)[:, None] ** 2
        >>> problem = gfjax.from_energy(
        ...     lambda u, levels: jnp.sum(levels * u**2),
        ...     jnp.full((100, 1), 0.1),
        ...     levels,
        ...     precondition=lambda u, x, levels: x / levels,
        ... )
        >>> print(gfjax.solve(problem).energy.round(6))
        1.0
    """
    require_float64()
    if not callable(fn):
        raise InputError(f"fn is a {type(fn).__name__}; give a function fn(U, args).")
    if not (precondition is None or callable(precondition)):
        kind = type(precondition).__name__
        raise InputError(f"precondition is a {kind}; give a function precondition(U, X, args).")
    if not isinstance(invariant, bool | np.bool_):
        raise InputError(f"invariant is {invariant!r}; give True or False.")
    u = _checked_start(u0)
    args, invariant = cast(args, u.dtype), bool(invariant)
    fn, snapshot = frozen(fn, (u, args), "fn(U, args)", (), "one real number")
    preconditioner = None
    if precondition is not None:
        form, wanted = "precondition(U, X, args)", "a real array shaped like X"
        preconditioner = frozen(precondition, (u, u, args), form, u.shape, wanted)
    verdict = check_invariance(lambda v: snapshot(fn, v, args), u, invariant)
    return CustomProblem(
        fn=fn,
        args=args,
        initial_orbitals=u,
        snapshot=snapshot,
        preconditioner=preconditioner,
        verdict=verdict,
        invariant=invariant,
        rank=u.ndim,
    )


def _checked_start(u0: ArrayLike) -> Orbitals:
    u = jnp.asarray(u0)
    if u.ndim not in (2, 3) or not 0 < u.shape[-1] <= u.shape[-2]:
        raise InputError(f"u0 has shape {u.shape}; give a tall matrix with one orbital a column.")
    if u.dtype == jnp.float32:
        message = "u0 is float32, so the problem is too. Give a float64 array for full accuracy."
        warn(message)
    elif not jnp.iscomplexobj(u):
        u = u.astype(jnp.float64)
    if not is_traced(u):
        columns = np.any(np.asarray(u) != 0, axis=-2)
        if not columns.any():
            raise InputError("u0 is all zeros; give orthonormal columns.")
        check_orthonormal(u, columns, u.dtype)
    return u
