"""The functionals that gfjax has in JAX, by libxc's names, and weighted sums of any parts."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gfjax._support.trees import cast
from gfjax.dft.xc import correlation, exchange, fitted, meta
from gfjax.dft.xc.density import Density, Field, make_density
from gfjax.dft.xc.host import host_energy_density

# Descriptions list parts in the order of these tables, so a part never moves.
_ANY_PRECISION: dict[str, Callable[[Density], Field]] = {
    "LDA_X": exchange.slater,
    "GGA_X_PBE": exchange.pbe,
    "GGA_X_PBE_SOL": exchange.pbesol,
    "GGA_X_B88": exchange.b88,
    "LDA_C_VWN": correlation.vwn5,
    "LDA_C_VWN_RPA": correlation.vwn_rpa,
    "LDA_C_PZ": correlation.pz81,
    "LDA_C_PZ_MOD": correlation.pz81_modified,
    "LDA_C_PW": correlation.pw92,
    "LDA_C_PW_MOD": correlation.pw92_modified,
    "GGA_C_PBE": correlation.pbe,
    "GGA_C_PBE_SOL": correlation.pbesol,
    "GGA_C_LYP": correlation.lyp,
}
# The others run in float64 even in a float32 problem, where their intermediates would overflow.
WITH_OMEGA: dict[str, Callable[[Density, float], Field]] = {
    "GGA_X_ITYH": exchange.short_range_b88,
    "HYB_GGA_XC_WB97X": fitted.wb97x,
    "HYB_GGA_XC_WB97X_V": fitted.wb97x_v,
    "HYB_MGGA_XC_WB97M_V": fitted.wb97m_v,
}
PARTS: dict[str, Callable[..., Field]] = {
    **_ANY_PRECISION,
    "GGA_C_P86": correlation.p86,
    "MGGA_X_TPSS": meta.tpss_exchange,
    "MGGA_C_TPSS": meta.tpss_correlation,
    "MGGA_X_R2SCAN": meta.r2scan_exchange,
    "MGGA_C_R2SCAN": meta.r2scan_correlation,
    "HYB_MGGA_X_M06_2X": fitted.m06_2x_exchange,
    "MGGA_C_M06_2X": fitted.m06_2x_correlation,
    **WITH_OMEGA,
}
_B3LYP = {"LDA_X": 0.08, "GGA_X_B88": 0.72, "GGA_C_LYP": 0.81}
# The semilocal share of hybrids that are sums of PARTS
MIXTURES = {
    "HYB_GGA_XC_PBEH": {"GGA_X_PBE": 0.75, "GGA_C_PBE": 1.0},
    "HYB_GGA_XC_B3LYP": _B3LYP | {"LDA_C_VWN_RPA": 0.19},
    "HYB_GGA_XC_B3LYP5": _B3LYP | {"LDA_C_VWN": 0.19},
    "HYB_GGA_XC_BHANDHLYP": {"GGA_X_B88": 0.5, "GGA_C_LYP": 1.0},
    "HYB_MGGA_XC_TPSSH": {"MGGA_X_TPSS": 0.9, "MGGA_C_TPSS": 1.0},
    # Yanai, Tew and Handy, Chem. Phys. Lett. 393, 51 (2004)
    "HYB_GGA_XC_CAM_B3LYP": {
        "GGA_X_B88": 0.35,
        "GGA_X_ITYH": 0.46,
        "LDA_C_VWN": 0.19,
        "GGA_C_LYP": 0.81,
    },
}


# Jitted so that the formulas are traced and differentiated once for each shape.
@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def weighted_sum(
    parts: tuple[str, ...],
    omega: float,
    host_omega: float | None,
    weights: Float[Array, " parts"],
    rho: Float[Array, "spin *points"],
    grad_rho: Float[Array, "spin 3 *points"] | None,
    tau: Float[Array, "spin *points"] | None,
) -> Field:
    """Parts that are not in PARTS go to libxc, with its own range unless `host_omega` is given."""
    inputs = (rho, grad_rho, tau)
    if not all(part in _ANY_PRECISION for part in parts):
        inputs = cast(inputs, float)
    density = make_density(*inputs, is_float32=rho.dtype != jnp.float64)

    def energy(part: str) -> Field:
        if part not in PARTS:
            return jnp.where(density.exceeds(0), host_energy_density(part, host_omega, *inputs), 0)
        return PARTS[part](density, omega) if part in WITH_OMEGA else PARTS[part](density)

    terms = (weights[i] * energy(part) for i, part in enumerate(parts))
    return sum(terms, jnp.zeros_like(rho[0])).astype(rho.dtype)
