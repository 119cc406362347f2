"""Further terms of the energy in a Gaussian basis. New physics is a new `Term`."""

import abc
from typing import ClassVar

import equinox as eqx

from gfjax.dft.gaussian.repulsion import Coefficients
from gfjax.dft.xc import Functional
from gfjax.manifold import Scalar


class Term(eqx.Module):
    """Every leaf is an array, and trailing zeros in any leaf leave the energy unchanged."""

    name: ClassVar[str]  # its key in `energy_terms`

    @abc.abstractmethod
    def __call__(self, c: Coefficients, occupation: Scalar, functional: Functional) -> Scalar:
        """The energy of the density `occupation` C Cᵀ of each spin block."""
