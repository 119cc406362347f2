"""The Kohn-Sham energy in plane waves."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gfjax._support.facts import Facts
from gfjax._support.trees import full_precision, is_traced
from gfjax.dft.kohn_sham import spin_blocks, spin_densities
from gfjax.dft.planewave.basis import Basis
from gfjax.dft.planewave.dipole import dipole_moment
from gfjax.dft.planewave.ions import Ions
from gfjax.dft.pseudo import preconditioner
from gfjax.dft.pseudo.moves import Charges, Lengths
from gfjax.dft.pseudo.problem import Positions, PseudopotentialProblem, Settings
from gfjax.dft.xc import Functional
from gfjax.manifold import Orbitals, Scalar, Square


class PlaneWaveProblem(PseudopotentialProblem):
    """Real orbitals at the Γ point of an orthorhombic cell, as `plane_wave_problem` builds them.

    The terms of the energy are `kinetic`, `local`, `nonlocal`, `hartree`, `xc` and `ewald`.

    Example:
        >>> import gfjax
        >>> gfjax.plane_wave_problem("H2", ecut=3, vacuum=3).term_names()
        ('ewald', 'hartree', 'kinetic', 'local', 'nonlocal', 'xc')
    """

    initial_orbitals: Orbitals
    occupation: Scalar
    positions: Positions  # bohr
    basis: Basis
    ions: Ions
    functional: Functional
    facts: Facts[Settings]

    @full_precision
    def energy_terms(self, u: Orbitals) -> dict[str, Scalar]:
        basis, ions, blocks = self.basis, self.ions, spin_blocks(u)
        densities = self._spin_densities(u)
        rho = basis.density_coefficients(sum(densities[1:], densities[0]))
        return {
            "kinetic": self.occupation * jnp.sum(basis.kinetic[:, None] * blocks**2),
            "local": jnp.sum(ions.local_potential(basis, self.positions) * rho),
            "nonlocal": self.occupation * ions.nonlocal_energy(basis, self.positions, blocks),
            "hartree": jnp.sum(basis.coulomb * rho**2) / 2,
            "xc": self._xc_energy(blocks, densities),
            "ewald": ions.ewald_energy(basis.lengths, self.positions),
        }

    def term_names(self) -> tuple[str, ...]:
        return ("ewald", "hartree", "kinetic", "local", "nonlocal", "xc")

    @property
    def basis_mask(self) -> Bool[Array, " basis"]:
        return self.basis.mask

    def shared_settings(self) -> dict[str, Any]:
        if is_traced(lengths := self.basis.lengths):
            return {}
        setting = "cell (build both from ase.Atoms with the same one)"
        return {setting: np.round(np.asarray(lengths), 8).tolist()}

    @full_precision
    def precondition(self, u: Orbitals, lagrange: Square, x: Orbitals) -> Orbitals:
        depth = preconditioner.orbital_depths(u, lagrange)
        return preconditioner.kinetic_inverse(self.basis.kinetic, depth, x)

    @eqx.filter_jit
    @full_precision
    def dipole(self, u: Orbitals) -> Float[Array, "3"]:
        """The dipole moment, over a box whose faces cut the widest gaps between atoms.

        Args:
            u: The orbitals.

        Returns:
            Three components in atomic units. An ion's dipole is about the origin of the cell.

        Example:
            >>> import gfjax
            >>> problem = gfjax.plane_wave_problem("H2", ecut=3, vacuum=3)
            >>> bool(abs(problem.dipole(problem.initial_orbitals)).max() < 1e-3)
            True
        """
        return dipole_moment(self.basis, self.density(u), self.ions.charges, self.positions)

    def _charges_and_cell(self) -> tuple[Charges, Lengths]:
        return self.ions.charges, self.basis.lengths

    def _spin_densities(self, u: Orbitals) -> Float[Array, "spin x y z"]:
        squares = jnp.stack([self.basis.sum_of_squares(block) for block in spin_blocks(u)])
        return spin_densities(squares, self.occupation)

    def _on_grid(self, u: Float[Array, "basis orbitals"]) -> Float[Array, "orbitals x y z"]:
        return self.basis.to_grid(u)

    def _grid_offsets(self, position: np.ndarray) -> list[np.ndarray]:
        """To the nearest image."""
        axes = zip(np.asarray(self.basis.lengths), self.basis.grid, position, strict=True)
        return [((np.arange(n) / n - x / side + 0.5) % 1 - 0.5) * side for side, n, x in axes]

    def _xc_energy(self, blocks: Orbitals, densities: Float[Array, "spin x y z"]) -> Scalar:
        basis, gradients, tau = self.basis, None, None
        densities = densities + self.ions.core_density(basis, self.positions) / len(densities)
        if self.functional.needs_gradient:
            gradients = jnp.stack([basis.gradient(density) for density in densities])
        if self.functional.needs_tau:
            slopes = jnp.stack([basis.sum_of_squared_slopes(block) for block in blocks])
            tau = spin_densities(slopes / 2, self.occupation)
        per_volume = self.functional.energy_density(densities, gradients, tau)
        return basis.volume_element * jnp.sum(per_volume)
