"""The ions on the grid. Nothing here is stored for particular positions."""

import functools
import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gfjax.dft import waves
from gfjax.dft.pseudo.potential import Pseudopotential, Radial, Shell
from gfjax.dft.pseudo.problem import Positions
from gfjax.dft.pseudo.valence import Valence
from gfjax.dft.realspace.centred import CentredFunctions, low_pass
from gfjax.dft.realspace.coulomb import Cell, Modes, far_transform
from gfjax.dft.realspace.grid import Grid
from gfjax.manifold import Scalar


class Ions(eqx.Module):
    """Everything about the ions but where they are. Positions count from the grid's origin."""

    charges: Float[Array, " atoms"]
    membership: Float[Array, "elements atoms"]  # 1 where the atom is of that element
    near_forms: Float[Array, "elements a b c"]  # the local potentials, less their far parts
    projectors: CentredFunctions  # with the coupling matrices diagonalised into their weights
    cores: CentredFunctions
    patched: Int[Array, " patches"]  # one more than the number of each atom that has a patch

    @classmethod
    def build(cls, grid: Grid, near: Cell, valence: Valence, patched: np.ndarray) -> Self:
        """The ions with NumPy leaves. `patched` numbers the atoms that get a patch."""
        spacing, symbols = float(grid.spacing), valence.molecule.symbols
        potentials = valence.potentials.by_element

        def near_form(potential: Pseudopotential) -> np.ndarray:
            def transform(g: Radial) -> Radial:
                short = potential.local_transform(g) + potential.charge * far_transform(g)
                return short * low_pass(g, spacing)

            return waves.radial_form(transform, near.kernel.shape, np.asarray(near.lengths))

        projectors = {element: p.projector_shells for element, p in potentials.items()}
        cores = {element: functools.partial(_core, p) for element, p in potentials.items()}
        leaves: list = [
            valence.charges,
            valence.membership,
            np.stack([near_form(potential) for potential in potentials.values()]),
            CentredFunctions.build(spacing, symbols, projectors),
            CentredFunctions.build(spacing, symbols, cores),
            patched.astype(np.int32) + 1,
        ]
        return cls(*leaves)

    def local_potential(self, near: Cell, far: Cell, positions: Positions) -> tuple[Modes, Modes]:
        """Its coefficients in the two cells."""
        points = waves.structure_factor(far.kernel.shape, far.lengths, positions, self.charges)
        short = waves.superpose(self.near_forms, self.membership, near.lengths, positions)
        return short, -far.kernel * points

    def nonlocal_energy(
        self, grid: Grid, positions: Positions, u: Float[Array, "spin points orbitals"]
    ) -> Scalar:
        """Σᵢ ⟨uᵢ|V|uᵢ⟩."""
        projectors = self.projectors.at(grid.offsets, positions) * grid.mask[:, None]
        overlaps = jnp.stack([projectors.T @ block for block in u])
        return grid.volume_element * jnp.sum(self.projectors.weight[:, None] * overlaps**2)

    def core_density(self, grid: Grid, positions: Positions) -> Float[Array, " points"]:
        return self.cores.at(grid.offsets, positions) @ self.cores.weight * grid.mask

    def repulsion(self, positions: Positions) -> Scalar:
        z = self.charges
        products = z[:, None] * z * (1 - jnp.eye(len(z), dtype=z.dtype))
        squares = jnp.sum((positions[:, None] - positions) ** 2, axis=-1)
        return jnp.sum(products / jnp.sqrt(jnp.where(products > 0, squares, 1))) / 2


def _core(potential: Pseudopotential, g: Radial) -> list[Shell]:
    """The weight undoes Y₀₀."""
    return [(0, potential.core_transform(g), math.sqrt(4 * np.pi))] if potential.has_core else []
