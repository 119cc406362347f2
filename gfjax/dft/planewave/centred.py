"""Functions f(|r - R|) Yₗₘ centred on atoms, as coefficients in the basis.

A real harmonic is even or odd along each axis. So a coefficient is a form factor, which does not
depend on R, times one cosine or sine of R per axis.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from gfjax.dft import waves
from gfjax.dft.planewave.basis import Basis
from gfjax.dft.pseudo.harmonics import solid_harmonics
from gfjax.dft.pseudo.potential import Shell


class CentredFunctions(eqx.Module):
    """Projectors or atomic orbitals. Atoms of one element share their form factors."""

    forms: Float[Array, "basis forms"]
    form: Int[Array, " functions"]
    atom: Int[Array, " functions"]
    parity: Int[Array, "functions 3"]
    weight: Float[Array, " functions"]

    @classmethod
    def build(
        cls, basis: Basis, symbols: Sequence[str], shells: Mapping[str, Sequence[Shell]]
    ) -> Self:
        """Every m of every shell on every atom, with NumPy leaves."""
        g = np.asarray(2 * np.pi * ((basis.modes + 1) // 2) / basis.lengths)
        direction = g / np.maximum(np.linalg.norm(g, axis=1, keepdims=True), 1e-300)
        forms: list[np.ndarray] = []
        rows = []
        for element, own_shells in shells.items():
            atoms = [index for index, symbol in enumerate(symbols) if symbol == element]
            for ell, radial, weight in own_shells:
                for harmonic, parity in _real_harmonics(ell, direction):
                    rows += [(len(forms), atom, parity, weight) for atom in atoms]
                    forms.append(radial * harmonic)
        if not forms:
            forms, rows = [np.zeros(len(g))], [(0, 0, (0, 0, 0), 0.0)]
        leaves: list = [np.stack(forms, axis=1), *map(np.array, zip(*rows, strict=True))]
        return cls(*leaves)

    def at(
        self, basis: Basis, positions: Float[Array, "atoms 3"]
    ) -> Float[Array, "basis functions"]:
        """The coefficients, each column up to a sign that does not depend on the positions."""
        columns = self.forms[:, self.form] * basis.mask[:, None]
        tables = waves.axis_values(basis.cube, basis.lengths, positions[self.atom], self.parity)
        for axis, table in enumerate(tables):
            columns = columns * table.T[basis.modes[:, axis]]
        return columns


def _real_harmonics(
    ell: int, direction: Float[np.ndarray, "points 3"]
) -> Iterator[tuple[Float[np.ndarray, " points"], tuple[int, int, int]]]:
    """Each normalised real Yₗₘ, with its parity along x, y and z."""
    x, y, z = direction.T
    for polynomial in solid_harmonics(ell):
        terms = [c * x**i * y**j * z**k for (i, j, k), c in polynomial.items()]
        i, j, k = next(iter(polynomial))
        yield np.sum(terms, axis=0), (i % 2, j % 2, k % 2)
