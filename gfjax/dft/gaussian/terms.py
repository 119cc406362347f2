"""The terms that a PySCF mean-field object asks for, beyond the Kohn-Sham core."""

from typing import Any, ClassVar

import numpy as np
from pyscf import gto

from gfjax._support.buffers import adopt
from gfjax._support.devices import Share
from gfjax.dft.gaussian.repulsion import Coefficients
from gfjax.dft.gaussian.screened import build_screened_exchange
from gfjax.dft.gaussian.solvent import build_solvent, describe_solvent
from gfjax.dft.gaussian.term import Term
from gfjax.dft.gaussian.vv10 import build_vv10
from gfjax.dft.xc import Functional
from gfjax.manifold import Scalar


class DispersionTerm(Term):
    """D3 or D4, which depends on the nuclei alone."""

    name: ClassVar[str] = "dispersion"
    energy: Scalar

    def __call__(self, c: Coefficients, occupation: Scalar, functional: Functional) -> Scalar:
        return self.energy


def build_terms(
    mf: Any, auxmol: gto.Mole | None, functional: Functional, share: Share
) -> tuple[Term, ...]:
    terms: list[Term] = []
    if functional.is_range_separated:
        terms.append(build_screened_exchange(mf, auxmol, functional, share))
    if functional.has_vv10:
        terms.append(build_vv10(mf))
    if functional.dispersion is not None:
        energy, _ = functional.dispersion.evaluate(mf.mol)
        terms.append(DispersionTerm(adopt(np.array(energy))))
    if _is_solvated(mf):
        terms.append(build_solvent(mf))
    return tuple(terms)


def describe_terms(mf: Any, functional: Functional) -> dict[str, Any]:
    """What the terms add to a problem's settings, as JSON values: nothing if there are none."""
    settings: dict[str, Any] = {}
    if functional.has_vv10:
        settings["vv10_grid_level"] = int(mf.nlcgrids.level)
    if _is_solvated(mf):
        settings["solvent"] = describe_solvent(mf)
    return settings


def _is_solvated(mf: Any) -> bool:
    # Not getattr: asked for what it lacks, a mean-field object imports all of PySCF.
    return vars(mf).get("with_solvent") is not None
