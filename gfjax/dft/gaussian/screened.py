"""Exact exchange with a screened interaction, for range-separated hybrids."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from pyscf import gto

from gfjax._support.devices import Share
from gfjax.dft.gaussian.integrals import build_repulsion
from gfjax.dft.gaussian.repulsion import Coefficients, Repulsion
from gfjax.dft.gaussian.term import Term
from gfjax.dft.xc import Functional
from gfjax.manifold import Scalar


class ScreenedExchange(Term):
    repulsion: Repulsion
    omega: float = eqx.field(static=True)  # with PySCF's sign: erf if positive, else erfc

    @abc.abstractmethod
    def fraction(self, functional: Functional) -> Any: ...

    def __call__(self, c: Coefficients, occupation: Scalar, functional: Functional) -> Scalar:
        return self.fraction(functional) * self.repulsion(c, occupation)[1]


class LongRangeExchange(ScreenedExchange):
    name: ClassVar[str] = "long_range_exchange"

    def fraction(self, functional: Functional) -> Any:
        return functional.long_range_exchange


class ShortRangeExchange(ScreenedExchange):
    name: ClassVar[str] = "short_range_exchange"

    def fraction(self, functional: Functional) -> Any:
        return functional.short_range_exchange


def build_screened_exchange(
    mf: Any, auxmol: gto.Mole | None, functional: Functional, share: Share
) -> ScreenedExchange:
    is_long = functional.long_range_exchange is not None
    omega = functional.omega if is_long else -functional.omega
    repulsion = build_repulsion(mf, auxmol, True, omega=omega, share=share)
    return (LongRangeExchange if is_long else ShortRangeExchange)(repulsion, omega)
