"""Derivatives of the dispersion and solvent energies, from the libraries that define them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from gfjax.dft.gaussian.nuclear.forms import Form
from gfjax.dft.gaussian.nuclear.frame import Frame
from gfjax.dft.gaussian.solvent import built_cavity

# The density matrix, and a matrix whose first entry multiplies the nuclear charges
Solute = Float[np.ndarray, "2 functions functions"]

_STEP = 1e-4  # bohr


@dataclasses.dataclass(frozen=True)
class DispersionGradient(Form):
    model: Any
    axes = ("a.",)

    def fill(self, frame: Frame, slot: int, operands: Sequence[np.ndarray]) -> None:
        operands[0][:] = self.model.evaluate(frame.mol)[1]


class SolventMotion(Form):
    """Half the derivative, along a move, of one solute's energy in the other's reaction field."""

    axes = ("a.", ".ff", ".ff")

    def fill(self, frame: Frame, slot: int, operands: Sequence[np.ndarray]) -> None:
        move, a, b = operands
        if slot > 0:  # PySCF has no derivative of the reaction field as a matrix
            step, other = _STEP / np.abs(move).max(), operands[3 - slot]
            ends = (Frame(frame.origin, frame.mol.atom_coords() + h * move) for h in (step, -step))
            ahead, behind = (_reaction_field(built_cavity(end.mean_field), other) for end in ends)
            operands[slot][0] = (ahead - behind) / (4 * step)
            return
        cavity = built_cavity(frame.mean_field)
        if np.array_equal(a, b):
            move[:] = _gradient(cavity, a)
        else:
            move[:] = (_gradient(cavity, a + b) - _gradient(cavity, a - b)) / 4


def _gradient(cavity: Any, solute: Solute) -> Float[np.ndarray, "atoms 3"]:
    """A quadratic form in the solute. PySCF gives it where the nuclei count once."""

    def of(density: np.ndarray) -> np.ndarray:
        cavity._get_vind(density)
        return cavity.grad(density)

    density, nuclei = (solute[0] + solute[0].T) / 2, solute[1, 0, 0]
    if nuclei:
        return nuclei**2 * of(density / nuclei)
    return (of(density) + of(-density)) / 2 - of(0 * density)


def _reaction_field(cavity: Any, solute: Solute) -> Float[np.ndarray, "functions functions"]:
    density, nuclei = (solute[0] + solute[0].T) / 2, solute[1, 0, 0]
    return cavity._get_vind(density)[1] + (nuclei - 1) * cavity._get_vind(0 * density)[1]
