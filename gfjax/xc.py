"""`gfjax.xc.Functional`, another name for `gfjax.Functional`."""

from gfjax.dft.xc import Functional

__all__ = ["Functional"]
