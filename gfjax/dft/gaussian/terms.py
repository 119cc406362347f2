"""The terms that a PySCF mean-field object asks for, beyond the Kohn-Sham core."""

from typing import Any

from pyscf import gto

from gfjax.dft.gaussian.term import Term
from gfjax.dft.xc import Functional


def build_terms(mf: Any, auxmol: gto.Mole | None, functional: Functional) -> tuple[Term, ...]:
    return ()
