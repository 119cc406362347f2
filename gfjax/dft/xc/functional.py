"""A functional: named parts or a user's function, and a fraction of exact exchange."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from gfjax._support.errors import InputError
from gfjax.dft.xc.custom import CustomFunction
from gfjax.dft.xc.density import make_density
from gfjax.dft.xc.names import PARTS, Expansion, expand


class Functional(eqx.Module):
    """An exchange-correlation functional. Every leaf is an array.

    `xc` is a name, which means what it means in PySCF, or a JAX function that returns the
    energy per volume at each point: `fn(rho_up, rho_down)` for an LDA, or
    `fn(rho_up, rho_down, sigma_uu, sigma_ud, sigma_dd)` for a GGA.

    `exact_exchange` adds that fraction of Hartree-Fock exchange. It scales nothing else.
    """

    exact_exchange: Float[Array, ""]
    weights: Float[Array, " parts"]
    custom: CustomFunction | None
    parts: tuple[str, ...] = eqx.field(static=True)
    needs_gradient: bool = eqx.field(static=True)
    needs_tau: bool = eqx.field(static=True)
    needs_grid: bool = eqx.field(static=True)
    is_hybrid: bool = eqx.field(static=True)
    description: str = eqx.field(static=True)
    pyscf_name: str | None = eqx.field(static=True)

    def __init__(self, xc: str | Callable[..., Any], exact_exchange: ArrayLike = 0.0) -> None:
        if isinstance(xc, str):
            expansion, custom = expand(xc.strip()), None
        elif callable(xc):
            expansion, custom = Expansion(0.0, {}), CustomFunction(xc)
        else:
            raise InputError(
                f"A functional cannot be of type {type(xc).__name__}. "
                "Pass a name such as 'pbe', or a JAX function."
            )
        added = _checked_fraction(exact_exchange)
        # An array counts even at zero, so that the structure does not depend on its value.
        adds_exchange = not (isinstance(exact_exchange, int | float) and exact_exchange == 0)
        if adds_exchange and expansion.exact_exchange:
            raise InputError(
                f"The functional {xc!r} already has exact exchange. "
                "Drop exact_exchange, or name only the other parts, as in '0.7*pbe, pbe'."
            )
        # Through NumPy where possible: each eager JAX operation would be compiled.
        self.exact_exchange = jax.device_put(added + expansion.exact_exchange)
        self.weights = jax.device_put(np.array(list(expansion.weights.values()), float))
        self.custom = custom
        self.parts = tuple(expansion.weights)
        self.needs_gradient = (
            custom.needs_gradient if custom else any(p.startswith("GGA") for p in self.parts)
        )
        self.needs_tau = False
        self.needs_grid = custom is not None or bool(self.parts)
        self.is_hybrid = adds_exchange or expansion.exact_exchange != 0
        base = custom.name if custom else str(expansion)
        self.description = f"exact_exchange HF + {base}" if adds_exchange else base
        self.pyscf_name = xc.strip().lower() if isinstance(xc, str) and not adds_exchange else None

    def energy_density(
        self,
        rho: Float[Array, "spin *points"],
        grad_rho: Float[Array, "spin 3 *points"] | None = None,
        tau: Float[Array, "spin *points"] | None = None,
    ) -> Float[Array, "*points"]:
        """The energy per volume, without exact exchange, in the dtype of `rho`.

        The spin axis holds the total density of an unpolarised system, or up and down.
        `tau` is ½ Σ |∇ψ|² over the electrons of each entry, and is read if `needs_tau`.
        """
        rho = jnp.asarray(rho)
        if rho.shape[:1] not in ((1,), (2,)) or not jnp.issubdtype(rho.dtype, jnp.floating):
            raise InputError(
                f"rho is {rho.dtype}{list(rho.shape)}. "
                "Pass floats with a first axis of length 1 (total) or 2 (up and down)."
            )
        if self.needs_gradient:
            expected = (len(rho), 3, *rho.shape[1:])
            if grad_rho is None or grad_rho.shape != expected:
                raise InputError(f"{self.description} is a GGA. Pass grad_rho of shape {expected}.")
            grad_rho = jnp.asarray(grad_rho, rho.dtype)
        else:
            grad_rho = None
        if self.custom is not None:
            return self.custom(rho, grad_rho)
        return _weighted_sum(self.parts, self.weights.astype(rho.dtype), rho, grad_rho)


# Jitted so that the formulas are traced and differentiated once for each shape.
@functools.partial(jax.jit, static_argnums=0)
def _weighted_sum(
    parts: tuple[str, ...],
    weights: Float[Array, " parts"],
    rho: Float[Array, "spin *points"],
    grad_rho: Float[Array, "spin 3 *points"] | None,
) -> Float[Array, "*points"]:
    density = make_density(rho, grad_rho)
    terms = (weights[i] * PARTS[part](density) for i, part in enumerate(parts))
    return sum(terms, jnp.zeros_like(rho[0]))


def _checked_fraction(value: Any) -> Float[Array | np.ndarray, ""]:
    is_number = isinstance(value, int | float) or eqx.is_array(value)
    if is_number and jnp.ndim(value) == 0 and not jnp.iscomplexobj(value):
        if isinstance(value, jax.core.Tracer):
            return jnp.asarray(value, jnp.result_type(float))
        if np.isfinite(value):
            return np.asarray(value, float)
    shown = " ".join(repr(value).split())
    raise InputError(f"exact_exchange is {shown}. Pass one finite number, such as 0.25.")


def resolve_functional(xc: str | Callable[..., Any] | Functional) -> Functional:
    """Turn a name or a JAX function into a `Functional`; one passes through unchanged."""
    return xc if isinstance(xc, Functional) else Functional(xc)
