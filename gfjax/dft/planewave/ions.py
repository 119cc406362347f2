"""The ions: their local and non-local potentials, and their Ewald energy.

Nothing here is stored for particular positions. Structure factors separate by axis, which makes
them cheap enough to form at every call.
"""

import math
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from gfjax.dft import waves
from gfjax.dft.planewave.basis import Basis
from gfjax.dft.planewave.centred import CentredFunctions
from gfjax.dft.pseudo.problem import Positions
from gfjax.dft.pseudo.valence import Valence
from gfjax.manifold import Scalar

_EWALD_RANGE = 5.8  # both sums stop where their terms have fallen by exp(-5.8²), or 2e-15


class Ions(eqx.Module):
    """Everything about the ions but where they are."""

    charges: Float[Array, " atoms"]
    membership: Float[Array, "elements atoms"]  # 1 where the atom is of that element
    local_forms: Float[Array, "elements a b c"]
    projectors: CentredFunctions  # with the coupling matrices diagonalised into their weights
    core_membership: Float[Array, "cores atoms"]  # of the elements that have a core density
    core_forms: Float[Array, "cores a b c"]
    ewald_splitting: Scalar
    ewald_kernel: Float[Array, "i j k"]

    @classmethod
    def build(cls, basis: Basis, valence: Valence) -> Self:
        """The ions with NumPy leaves."""
        lengths = np.asarray(basis.lengths)
        g = np.sqrt(2 * np.asarray(basis.kinetic))
        potentials = valence.potentials.by_element
        shells = {element: p.projector_shells(g) for element, p in potentials.items()}
        cores = [basis.radial_form(p.core_transform) for p in potentials.values() if p.has_core]
        # So short a range that the real-space sum needs only the nearest image.
        splitting = 2 * _EWALD_RANGE / lengths.min()
        modes = [2 * math.ceil(splitting * _EWALD_RANGE * length / np.pi) + 1 for length in lengths]
        g2 = waves.squared_wavenumbers(modes, lengths)
        g2[0, 0, 0] = np.inf
        leaves: list = [
            valence.charges,
            valence.membership,
            np.stack([basis.radial_form(p.local_transform) for p in potentials.values()]),
            CentredFunctions.build(basis, valence.molecule.symbols, shells),
            valence.membership[[p.has_core for p in potentials.values()]],
            np.reshape(cores, (len(cores), *basis.coulomb.shape)),
            np.asarray(splitting),
            4 * np.pi * np.exp(-g2 / (4 * splitting**2)) / g2,
        ]
        return cls(*leaves)

    def local_potential(self, basis: Basis, positions: Positions) -> Float[Array, "a b c"]:
        return waves.superpose(self.local_forms, self.membership, basis.lengths, positions)

    def core_density(self, basis: Basis, positions: Positions) -> Float[Array, "x y z"] | float:
        if not len(self.core_forms):
            return 0.0
        core = waves.superpose(self.core_forms, self.core_membership, basis.lengths, positions)
        return waves.transform(core, basis.density_waves)

    def nonlocal_energy(
        self, basis: Basis, positions: Positions, u: Float[Array, "spin basis orbitals"]
    ) -> Scalar:
        """Σᵢ ⟨uᵢ|V|uᵢ⟩."""
        projectors = self.projectors.at(basis, positions)
        overlaps = jnp.stack([projectors.T @ block for block in u])
        return jnp.sum(self.projectors.weight[:, None] * overlaps**2)

    def ewald_energy(self, lengths: Float[Array, "3"], positions: Positions) -> Scalar:
        """The energy of point ions in a uniform neutralising background."""
        z, eta = self.charges, self.ewald_splitting
        products = z[:, None] * z * (1 - jnp.eye(len(z), dtype=z.dtype))
        offsets = positions[:, None] - positions
        offsets = offsets - lengths * jnp.round(offsets / lengths)
        distances = jnp.sqrt(jnp.where(products > 0, jnp.sum(offsets**2, axis=-1), 1))
        near = jnp.sum(products * erfc(eta * distances) / distances) / 2
        factor = waves.structure_factor(self.ewald_kernel.shape, lengths, positions, z)
        far = jnp.sum(self.ewald_kernel * factor**2) / 2
        own = eta / math.sqrt(math.pi) * jnp.sum(z**2)
        background = math.pi * jnp.sum(z) ** 2 / (2 * eta**2 * jnp.prod(lengths))
        return near + far - own - background
