"""Kohn-Sham ground states by orthogonality-preserving gradient flow, in JAX."""

import importlib
import os
import sys
from typing import Any

from gfjax._support import cores as _cores

__version__ = "0.2.0"

# Names load on first use, so that `gfjax --help` does not wait for JAX and PySCF.
_PUBLIC = {
    "dft.constructors": ("gaussian_problem", "plane_wave_problem", "real_space_problem"),
    "dft.vibrations": ("vibrations",),
    "interop.calculator": ("Calculator",),
    "problem": ("Problem",),
    "custom_problem": ("from_energy",),
    "_support.errors": ("ConvergenceWarning", "GfjaxWarning", "InputError"),
    "flow.chebyshev": ("Chebyshev", "gf_chebyshev"),
    "flow.directions": ("Direction", "Gradient", "LBFGS", "Preconditioned"),
    "flow.learned": ("LearnedPolicy", "NetworkPolicy", "Schedule"),
    "flow.mappings": (
        "ApproximateMidpoint",
        "CayleyExtrapolated",
        "Extrapolated",
        "ImplicitMapping",
        "Linear",
        "Mapping",
        "Verlet",
    ),
    "flow.policies": ("Backtracking", "BarzilaiBorwein", "Fixed", "StepPolicy", "Zeta"),
    "flow.scheme": ("Flow", "gf_ex"),
    "flow.search": ("search",),
    "flow.solution": ("Solution",),
    "flow.solve": ("solve",),
    "flow.spectrum": ("hessian_extremes",),
    "flow.stepping": ("init", "step"),
    "flow.unroll": ("unroll",),
    "interop.handover": ("to_pyscf",),
    "interop.mirror": ("from_pyscf",),
    "interop.export": ("write_cube", "write_molden"),
    "runs.policy": ("load_policy", "save_policy"),
    "sweeps.sweep_folder": ("load_sweep",),
    "plot.convergence": ("plot_convergence",),
    "batch.many": ("solve_many",),
    "batch.stacks": ("stack",),
    "batch.sharding": ("shard",),
    "sweeps.driver": ("sweep",),
    "learn.training": ("train",),
    "plot.sweeps": ("plot_sweep",),
    "dft.xc": ("Functional",),
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}
_PUBLIC_MODULES = ("manifold",)
__all__ = sorted([*_HOME, *_PUBLIC_MODULES])

# Float64 must be on before the caller makes an array, whether or not JAX is loaded yet.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"
_cores.ask_for_cpu_devices()


def __getattr__(name: str) -> Any:
    if name in (*_PUBLIC_MODULES, "errors", "xc"):
        return importlib.import_module(f"gfjax.{name}")
    if name not in _HOME:
        raise AttributeError(f"module 'gfjax' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"gfjax.{_HOME[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
