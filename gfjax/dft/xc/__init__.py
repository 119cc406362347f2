"""Exchange-correlation functionals, as pure functions of the density."""

from gfjax.dft.xc.functional import Functional, resolve_functional

__all__ = ["Functional", "resolve_functional"]
