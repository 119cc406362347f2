"""Checks of what every problem assumes: float64, orthonormal columns, an energy of their span."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from gfjax._support import lapack
from gfjax._support.errors import InputError
from gfjax._support.trees import full_precision, is_traced

Columns = Float[Array, "*spin basis orbitals"]


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "JAX's float64 was switched off after gfjax was imported. Switch it on with "
            "jax.config.update('jax_enable_x64', True); for float32, use problem.astype."
        )


def orthonormal_within(dtype: DTypeLike) -> float:
    """The largest ‖UᵀU - I‖ that a start may have."""
    return 1e-9 if np.dtype(dtype) == np.float64 else 1e-4


def check_orthonormal(
    u: Columns | np.ndarray, columns: np.ndarray, dtype: DTypeLike, advice: str = ""
) -> None:
    """Refuse orbitals unless the given columns are orthonormal and the others zero."""
    values = np.asarray(u)
    if np.iscomplexobj(values):
        raise InputError("The initial orbitals are complex; gfjax works with real orbitals.")
    if not np.isfinite(values).all():
        raise InputError("The initial orbitals hold NaN or infinity; give finite numbers.")
    values = values.astype(np.float64)
    error = np.linalg.norm(values.mT @ values - np.eye(u.shape[-1]) * columns[..., None])
    if error > orthonormal_within(dtype):
        advice = advice or "Orthonormalise them first, for example with numpy.linalg.qr."
        if not columns.all():  # QR would fill them, which adds electrons
            advice += " Leave out the zero columns, which are padding and must stay zero."
        raise InputError(
            f"The initial orbitals are not orthonormal (‖UᵀU - I‖ = {error:.1e}), and the flow "
            f"would keep that error. {advice}"
        )


@full_precision
def check_invariance(
    energy: Callable[[Columns], Float[Array, ""]], u: Columns, claimed: bool
) -> Bool[Array, ""] | None:
    """Refuse an energy that belies the claim of invariance. If traced, return the verdict."""
    at_start = energy(u)
    if not is_traced((u, at_start)) and not np.isfinite(at_start):
        raise InputError(f"fn(u0, args) is {at_start}; start where the energy is finite.")
    if not claimed:
        return None
    xp: Any = jnp if is_traced((u, at_start)) else np
    start = xp.asarray(jax.lax.stop_gradient(u))
    nearby, rotation = _probes(start, xp)  # u0 alone may be too symmetric to show the fault
    points = [start, nearby, start @ rotation, nearby @ rotation, 1.1 * start]
    points = xp.stack(points).astype(u.dtype)
    if xp is np:
        values = np.array([float(energy(jnp.asarray(v))) for v in points])
    else:
        values = jax.lax.map(lambda v: jax.lax.stop_gradient(energy(v)), points)
    change = xp.nanmax(xp.abs(values[2:4] - values[:2]))
    # Judged against how much fn varies, so that neither a large constant nor a zero misleads.
    variation = xp.nan_to_num(xp.abs(values[1::3] - values[0]), posinf=0).max()
    eps = float(np.finfo(u.dtype).eps)
    changes = change > eps**0.5 * variation + eps**0.75 * xp.nanmax(xp.abs(values[:2]))
    if xp is jnp:
        return ~changes
    if changes:
        raise InputError(
            f"fn is not invariant under rotations of the orbitals: fn(U Q) - fn(U) = {change:.2e}. "
            "Write it in terms of U Uᵀ, such as a trace or a density, or give invariant=False."
        )
    return None


def _probes(u: Any, xp: Any) -> tuple[Any, Any]:
    """Other orbitals near U, and an orthogonal matrix of determinant -1 that mixes U's columns.

    Both are Cayley transforms, and both leave the padding alone.
    """
    solve = np.linalg.solve if xp is np else lapack.solve
    random, (rows, n) = np.random.default_rng(0), u.shape[-2:]
    is_orbital, identity = xp.any(u != 0, axis=-2, keepdims=True), np.eye(n)
    d = 0.15 * random.normal(size=u.shape) / rows**0.5 * is_orbital
    d -= u @ (u.mT @ d)
    nearby = 2 * solve(identity + d.mT @ d, (u + d).mT).mT - u
    skew = np.tril(random.normal(size=(n, n)), -1) / n**0.5 * is_orbital * is_orbital.mT
    skew -= skew.mT
    is_first = is_orbital & (xp.cumsum(is_orbital, axis=-1) == 1)
    return nearby, solve(identity + skew, identity - skew) * xp.where(is_first, -1, 1)
