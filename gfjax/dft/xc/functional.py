"""A functional: named parts or a user's function, and what it needs beyond one point's density."""

import math
import numbers
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from gfjax._support.errors import InputError
from gfjax._support.warn import warn
from gfjax.dft.xc.custom import CustomFunction
from gfjax.dft.xc.dispersion import Dispersion, find_dispersion
from gfjax.dft.xc.names import Expansion, expand, find_vv10, readable, without_suffix
from gfjax.dft.xc.parts import PARTS, weighted_sum


class Functional(eqx.Module):
    """An exchange-correlation functional. Every leaf is an array.

    Args:
        xc: A name, which means what it means in PySCF, or a JAX function that returns the energy
            per volume at a point. Its arguments are `rho_up, rho_down` for an LDA, then
            `sigma_uu, sigma_ud, sigma_dd` for a GGA, then `tau_up, tau_down` for a meta-GGA.
        exact_exchange: A fraction of Hartree-Fock exchange to add. It scales nothing else.
        long_range_exchange: A further fraction, with the interaction erf(omega r) / r.
        omega: The range parameter, in 1/bohr. It replaces that of a name, and is passed to a
            function that has an argument called `omega`. It is a constant to JAX.
        nlc: As in PySCF: "vv10" adds non-local correlation, and False drops that of a name.
        disp: As in PySCF: a dispersion correction such as "d3bj", or "d4:pbe" for the parameters
            of another functional. False drops that of a name.

    Returns:
        A pytree to pass as `xc`. Its `description` spells it out, and `on_host` says whether a
        part is left to libxc.

    Example:
        >>> import gfjax
        >>> gfjax.Functional("pbe0").description
        '0.25 HF + 0.75 GGA_X_PBE + GGA_C_PBE'
        >>> gfjax.Functional("wb97x", omega=0.25).description
        '0.157706 HF + 0.842294 LR_HF + HYB_GGA_XC_WB97X, omega 0.25'
    """

    exact_exchange: Float[Array, ""]
    weights: Float[Array, " parts"]
    custom: CustomFunction | None
    long_range_exchange: Float[Array, ""] | None
    short_range_exchange: Float[Array, ""] | None  # only if no exchange has the long range
    parts: tuple[str, ...] = eqx.field(static=True)
    # Static, since integrals are computed with it: a derivative would miss their share.
    omega: float = eqx.field(static=True)
    host_omega: float | None = eqx.field(static=True)
    vv10: tuple[tuple[float, float, float], ...] = eqx.field(static=True)  # weight, b and C
    dispersion: Dispersion | None = eqx.field(static=True)
    needs_gradient: bool = eqx.field(static=True)
    needs_tau: bool = eqx.field(static=True)
    needs_grid: bool = eqx.field(static=True)
    is_hybrid: bool = eqx.field(static=True)  # it has exact exchange of the full range
    description: str = eqx.field(static=True)
    pyscf_name: str | None = eqx.field(static=True)

    def __init__(
        self,
        xc: str | Callable[..., Any],
        exact_exchange: ArrayLike = 0.0,
        *,
        long_range_exchange: ArrayLike = 0.0,
        omega: float | None = None,
        nlc: str | bool | None = None,
        disp: str | bool | None = None,
    ) -> None:
        omega = _checked_omega(omega)
        if isinstance(xc, str):
            name, custom = readable(xc.strip()), None
            expansion = expand(name, omega)
        elif callable(xc):
            name, custom = None, CustomFunction(xc, omega)
            expansion = Expansion(0.0, {}, omega=omega or 0.0)
        else:
            raise InputError(
                f"A functional cannot be of type {type(xc).__name__}. "
                "Pass a name such as 'pbe', or a JAX function."
            )
        given = {"exact_exchange": exact_exchange, "long_range_exchange": long_range_exchange}
        full, long = (_checked_fraction(value, key) for key, value in given.items())
        # An array counts even at zero, so that the structure does not depend on its value.
        added = [key for key, x in given.items() if not (isinstance(x, int | float) and x == 0)]
        adds_long_range = "long_range_exchange" in added
        if added and any(expansion._replace(weights={}).terms.values()):
            raise InputError(
                f"The functional {xc!r} already has exact exchange. "
                f"Drop {added[0]}, or name only the other parts, as in '0.7*pbe, pbe'."
            )
        if adds_long_range and not expansion.omega:
            raise InputError("long_range_exchange needs a range. Pass omega too, such as 0.3.")
        uses_omega = custom.takes_omega if custom else omega and expand(name or "").omega
        if omega and not (uses_omega or adds_long_range):
            raise InputError(
                f"omega is {omega}, but the functional is not range-separated. Drop omega, or use "
                "a functional such as 'wb97x'."
            )

        # Through NumPy where possible: each eager JAX operation would be compiled.
        self.exact_exchange = jax.device_put(full + expansion.exact_exchange)
        self.weights = jax.device_put(np.array(list(expansion.weights.values()), float))
        self.custom = custom
        self.long_range_exchange = self.short_range_exchange = None
        if adds_long_range or expansion.long_range_exchange:
            self.long_range_exchange = jax.device_put(long + expansion.long_range_exchange)
        if expansion.short_range_exchange:
            self.short_range_exchange = jax.device_put(np.array(expansion.short_range_exchange))
        self.parts = tuple(expansion.weights)
        self.omega, self.host_omega = expansion.omega, expansion.host_omega
        self.vv10, self.dispersion = find_vv10(name, nlc), find_dispersion(name, disp)
        self.needs_gradient = custom.needs_gradient if custom else "GGA" in str(self.parts)
        self.needs_tau = custom.needs_tau if custom else "MGGA" in str(self.parts)
        self.needs_grid = custom is not None or bool(self.parts)
        self.is_hybrid = "exact_exchange" in added or expansion.exact_exchange != 0
        self.description = self._described(added, custom.name if custom else str(expansion))
        self.pyscf_name = name.lower() if name and not added else None
        if self.pyscf_name == "hf" and self.vv10:
            self.pyscf_name = "hf,"  # which asks for a Kohn-Sham object, with its grids
        self._warn_of_missing_parts(xc, nlc, disp)

    def _warn_of_missing_parts(self, xc: Any, nlc: Any, disp: Any) -> None:
        """Where libxc has a name, but neither gfjax nor PySCF has all that was published by it."""
        parts = str(self.parts)
        if self.dispersion is None and disp is None and re.search(r"_D3?'", parts):
            warn(
                f"The functional {xc!r} was fitted together with a dispersion correction, which "
                "its name does not add here or in PySCF. Pass disp to add one, or disp=False."
            )
        if self.vv10 and "RVV10" in parts:
            warn(
                f"The functional {xc!r} is defined with the rVV10 kernel, but is evaluated with "
                "that of VV10, as in PySCF, so it is not the published one. Use one that was "
                "fitted with VV10, such as 'scan_vv10' or 'b97m-v'."
            )
        if "VDW" in parts and nlc in (None, "") and self.dispersion is None:
            warn(
                f"The functional {xc!r} was fitted together with the non-local correlation of "
                "vdW-DF, which is left out here and in PySCF. Use one with VV10, such as 'b97m-v', "
                "or pass nlc=False."
            )

    def _described(self, added: list[str], semilocal: str) -> str:
        kinds = {"exact_exchange": "HF", "long_range_exchange": "LR_HF"}
        words = [*(f"{key} {kinds[key]}" for key in added), semilocal]
        for weight, b, c in self.vv10:
            words.append(f"{weight:.12g} " * (weight != 1) + f"VV10(b={b:g}, C={c:g})")
        if self.dispersion is not None:
            words.append(str(self.dispersion))
        return " + ".join(words) + f", omega {self.omega:.12g}" * bool(self.omega)

    @property
    def is_range_separated(self) -> bool:
        """Whether it has exact exchange with a screened interaction."""
        return self.long_range_exchange is not None or self.short_range_exchange is not None

    @property
    def has_exact_exchange(self) -> bool:
        """Whether it has exact exchange of any range."""
        return self.is_hybrid or self.is_range_separated

    @property
    def has_vv10(self) -> bool:
        """Whether it has non-local correlation."""
        return bool(self.vv10)

    @property
    def on_host(self) -> bool:
        """Whether libxc evaluates a part through a callback, so that it leaves an accelerator."""
        return any(part not in PARTS for part in self.parts)

    @property
    def guess_name(self) -> str:
        """A PySCF name with no screened exchange, which will do for a first Fock matrix."""
        if self.pyscf_name is None:
            return "lda,vwn"
        if self.is_range_separated:
            return "pbe0" if self.is_hybrid else "pbe"
        return without_suffix(self.pyscf_name)[0]

    def require_semilocal(self, where: str) -> None:
        """Refuse all that `energy_density` leaves out.

        Args:
            where: The discretisation that has nothing else, for the message.

        Returns:
            Nothing, or it raises `InputError`.

        Example:
            >>> import gfjax
            >>> gfjax.Functional("r2scan").require_semilocal("plane waves")
        """
        features = {
            "range-separated exact exchange": self.is_range_separated,
            "exact exchange": self.is_hybrid,
            "non-local (VV10) correlation": self.has_vv10,
            "a dispersion correction": self.dispersion is not None,
        }
        if feature := next((text for text, is_present in features.items() if is_present), None):
            raise InputError(
                f"The functional {self.pyscf_name or self.description!r} has {feature}, which "
                f"gfjax does not have for {where}; use a semilocal one, such as 'pbe' or 'r2scan', "
                "or a Gaussian basis."
            )

    def energy_density(
        self,
        rho: Float[Array, "spin *points"],
        grad_rho: Float[Array, "spin 3 *points"] | None = None,
        tau: Float[Array, "spin *points"] | None = None,
    ) -> Float[Array, "*points"]:
        """The semilocal energy per volume: no exact exchange, VV10 or dispersion.

        Args:
            rho: The total density of an unpolarised system, or up and down, along the first axis.
            grad_rho: Its gradient, which is read if `needs_gradient`.
            tau: ½ Σ |∇ψ|² over the electrons of each entry, which is read if `needs_tau`.

        Returns:
            The energy per volume at each point, in the dtype of `rho`.

        Example:
            >>> import gfjax, numpy as np
            >>> print(f"{gfjax.Functional('lda').energy_density(np.ones((1, 1)))[0]:.4f}")
            -0.7386
        """
        rho = jnp.asarray(rho)
        if rho.shape[:1] not in ((1,), (2,)) or not jnp.issubdtype(rho.dtype, jnp.floating):
            raise InputError(
                f"rho is {rho.dtype}{list(rho.shape)}. "
                "Pass floats with a first axis of length 1 (total) or 2 (up and down)."
            )

        def checked(x: Any, name: str, kind: str, shape: tuple[int, ...]) -> Array:
            if x is None or x.shape != shape:
                raise InputError(f"{self.description} is a {kind}. Pass {name} of shape {shape}.")
            return jnp.asarray(x, rho.dtype)

        vector = (len(rho), 3, *rho.shape[1:])
        grad_rho = checked(grad_rho, "grad_rho", "GGA", vector) if self.needs_gradient else None
        tau = checked(tau, "tau", "meta-GGA", rho.shape) if self.needs_tau else None
        if self.custom is not None:
            return self.custom(rho, grad_rho, tau)
        weights = self.weights.astype(rho.dtype)
        return weighted_sum(self.parts, self.omega, self.host_omega, weights, rho, grad_rho, tau)


def _checked_omega(omega: Any) -> float | None:
    if isinstance(omega, jax.core.Tracer):
        raise InputError(
            "omega cannot be traced or differentiated, since PySCF computes integrals with it. "
            "Build one problem for each value."
        )
    if omega is None:
        return None
    value = omega.item() if eqx.is_array(omega) and omega.ndim == 0 else omega
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        shown = " ".join(repr(omega).split())
        raise InputError(f"omega is {shown}. Pass a positive number in 1/bohr, such as 0.3.")
    return float(value)


def _checked_fraction(value: Any, name: str) -> Float[Array | np.ndarray, ""]:
    is_number = isinstance(value, int | float) or eqx.is_array(value)
    if is_number and jnp.ndim(value) == 0 and not jnp.iscomplexobj(value):
        if isinstance(value, jax.core.Tracer):
            return jnp.asarray(value, jnp.result_type(float))
        if np.isfinite(value):
            return np.asarray(value, float)
    shown = " ".join(repr(value).split())
    raise InputError(f"{name} is {shown}. Pass one finite number, such as 0.25.")


def resolve_functional(xc: str | Callable[..., Any] | Functional) -> Functional:
    """Turn a name or a JAX function into a `Functional`; one passes through unchanged."""
    return xc if isinstance(xc, Functional) else Functional(xc)
