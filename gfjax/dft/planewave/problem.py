"""The Kohn-Sham energy in plane waves."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from gfjax._support.errors import InputError
from gfjax._support.facts import Facts
from gfjax._support.trees import full_precision, is_traced
from gfjax.dft.kohn_sham import KohnShamProblem, spin_blocks, spin_densities
from gfjax.dft.planewave import preconditioner
from gfjax.dft.planewave.basis import Basis
from gfjax.dft.planewave.dipole import dipole_moment
from gfjax.dft.planewave.ions import Ions, Positions
from gfjax.dft.xc import Functional
from gfjax.geometry.molecule import Molecule
from gfjax.manifold import Orbitals, Scalar, Square


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the problem was built from."""

    molecule: Molecule
    ecut: float
    table: str


class PlaneWaveProblem(KohnShamProblem):
    """Real orbitals at the Γ point of an orthorhombic cell, with GTH pseudopotentials."""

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
            "xc": self._xc_energy(densities),
            "ewald": ions.ewald_energy(basis.lengths, self.positions),
        }

    def term_names(self) -> tuple[str, ...]:
        return ("ewald", "hartree", "kinetic", "local", "nonlocal", "xc")

    @property
    def basis_mask(self) -> Bool[Array, " basis"]:
        return self.basis.mask

    @full_precision
    def precondition(self, u: Orbitals, lagrange: Square, x: Orbitals) -> Orbitals:
        depth = preconditioner.orbital_depths(u, lagrange)
        return preconditioner.kinetic_inverse(self.basis.kinetic, depth, x)

    def with_positions(self, positions: ArrayLike) -> Self:
        """The same atoms moved (bohr), in the same cell and with the same initial orbitals."""
        old, new = self.positions, jnp.asarray(positions)
        if new.shape != old.shape:
            raise InputError(f"The positions have shape {new.shape}; give {old.shape}, in bohr.")
        if jnp.iscomplexobj(new) or not (is_traced(new) or np.isfinite(np.asarray(new)).all()):
            raise InputError("The positions are not all finite and real; give them in bohr.")
        return eqx.tree_at(lambda p: p.positions, self, new.astype(old.dtype))

    @eqx.filter_jit
    def forces(self, u: Orbitals) -> Positions:
        """-∂E/∂R in Ha/bohr: the forces on the atoms, if U is converged."""
        return -jax.grad(lambda r: self.with_positions(r).energy(u))(self.positions)

    @eqx.filter_jit
    @full_precision
    def density(self, u: Orbitals) -> Float[Array, "x y z"]:
        """Valence electrons per bohr³. Point (i, j, k) lies at (i, j, k) / shape of the cell."""
        return jnp.sum(self._spin_densities(u), axis=0)

    @eqx.filter_jit
    @full_precision
    def orbital_values(self, u: Orbitals) -> Float[Array, "*spin orbitals x y z"]:
        """The columns of U on the density's grid."""
        values = jnp.stack([self.basis.to_grid(block) for block in spin_blocks(u)])
        return values if u.ndim == 3 else values[0]

    @eqx.filter_jit
    @full_precision
    def dipole(self, u: Orbitals) -> Float[Array, "3"]:
        return dipole_moment(self.basis, self.density(u), self.ions.charges, self.positions)

    @property
    def molecule(self) -> Molecule:
        """The atoms where they are now, with their cell. Not for traced code."""
        built = self.facts.read().molecule
        positions = np.array(self.positions, np.float64)[: len(built.symbols)]
        return dataclasses.replace(built, positions=positions)

    def describe(self) -> dict[str, Any]:
        settings, molecule = self.facts.read(), self.molecule
        return {
            "discretisation": "plane_wave",
            "symbols": list(molecule.symbols),
            "positions_bohr": molecule.positions.tolist(),
            "cell_bohr": np.asarray(molecule.cell).tolist(),
            "charge": molecule.charge,
            "spin": molecule.spin,
            "unrestricted": self.unrestricted,
            "xc": self.functional.pyscf_name,
            "functional": self.functional.description,
            "pseudopotential": settings.table,
            "ecut": settings.ecut,
            "fft_shape": list(self.basis.grid),
            "basis_functions": int(np.sum(self.basis.mask)),
            "dtype": str(self.positions.dtype),
        }

    def _spin_densities(self, u: Orbitals) -> Float[Array, "spin x y z"]:
        squares = jnp.stack([self.basis.sum_of_squares(block) for block in spin_blocks(u)])
        return spin_densities(squares, self.occupation)

    def _xc_energy(self, densities: Float[Array, "spin x y z"]) -> Scalar:
        gradients = None
        if self.functional.needs_gradient:
            gradients = jnp.stack([self.basis.gradient(density) for density in densities])
        per_volume = self.functional.energy_density(densities, gradients)
        return self.basis.volume_element * jnp.sum(per_volume)
