"""The Kohn-Sham energy on a real-space grid."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from gfjax._support.errors import InputError
from gfjax._support.facts import Facts
from gfjax._support.trees import full_precision, is_traced
from gfjax.dft.kohn_sham import spin_blocks, spin_densities
from gfjax.dft.pseudo.moves import Charges, Lengths
from gfjax.dft.pseudo.preconditioner import orbital_depths
from gfjax.dft.pseudo.problem import Positions, PseudopotentialProblem, Settings
from gfjax.dft.realspace.coulomb import Cell, Modes
from gfjax.dft.realspace.grid import Columns, Grid
from gfjax.dft.realspace.ions import Ions
from gfjax.dft.realspace.preconditioner import precondition
from gfjax.dft.realspace.quadrature import xc_energy
from gfjax.dft.xc import Functional
from gfjax.manifold import Orbitals, Scalar, Square

_LONGEST_MOVE = 0.25  # of the radius


class RealSpaceProblem(PseudopotentialProblem):
    """An isolated molecule on the points near its atoms, as `real_space_problem` builds it.

    The terms of the energy are `kinetic`, `local`, `nonlocal`, `hartree`, `xc` and
    `nuclear_repulsion`.

    Example:
        >>> import gfjax
        >>> problem = gfjax.real_space_problem("H2", spacing=0.5, radius=3)
        >>> problem.initial_orbitals.shape == (len(problem.points), 1)
        True
    """

    initial_orbitals: Orbitals
    occupation: Scalar
    positions: Positions  # bohr
    grid: Grid
    near: Cell
    far: Cell
    ions: Ions
    functional: Functional
    facts: Facts[Settings]

    @full_precision
    def energy_terms(self, u: Orbitals) -> dict[str, Scalar]:
        grid, ions, cells, blocks = self.grid, self.ions, (self.near, self.far), spin_blocks(u)
        positions = self._positions_on_grid() - grid.origin
        densities = self._densities_at_points(blocks)
        charges = grid.to_box(grid.volume_element * sum(densities[1:], densities[0]))
        rho = [cell.coefficients(charges) for cell in cells]
        potential = ions.local_potential(*cells, positions)
        kinetic = jnp.stack([grid.kinetic_energy(block) for block in blocks])
        return {
            "kinetic": self.occupation * jnp.sum(kinetic),
            "local": _paired(potential, rho),
            "nonlocal": self.occupation * ions.nonlocal_energy(grid, positions, blocks),
            "hartree": _paired([self.near.kernel * rho[0], self.far.kernel * rho[1]], rho) / 2,
            "xc": xc_energy(self.functional, grid, ions, positions, blocks, self.occupation),
            "nuclear_repulsion": ions.repulsion(positions),
        }

    def term_names(self) -> tuple[str, ...]:
        return ("hartree", "kinetic", "local", "nonlocal", "nuclear_repulsion", "xc")

    @property
    def basis_mask(self) -> Bool[Array, " basis"]:
        return self.grid.mask

    @property
    def spacing(self) -> Scalar:
        """The distance between neighbouring points, in bohr."""
        return self.grid.spacing

    @property
    def origin(self) -> Float[Array, "3"]:
        """Where point (0, 0, 0) of `density` and `orbital_values` lies, in bohr."""
        return self.grid.origin

    @property
    def points(self) -> Float[Array, "basis 3"]:
        """Where each row of U lies, in bohr. The row holds ψ there, times `spacing ** 1.5`."""
        return self.grid.origin + self.grid.offsets

    @full_precision
    def precondition(self, u: Orbitals, lagrange: Square, x: Orbitals) -> Orbitals:
        pairs = zip(spin_blocks(orbital_depths(u, lagrange)), spin_blocks(x), strict=True)
        return jnp.stack([precondition(self.grid, *pair) for pair in pairs]).reshape(x.shape)

    def with_positions(self, positions: ArrayLike) -> Self:
        """The same atoms moved, on the same points and with the same initial orbitals.

        It works under `jit`, `vmap` and `grad`. An atom may move a quarter of `radius` from where
        the problem was built. A longer move is refused, as are atoms within 0.1 Å of each other.
        Under `jit` and `vmap` they give NaN.

        Args:
            positions: An array of shape (atoms, 3), in bohr.

        Returns:
            The moved problem.

        Example:
            >>> import gfjax
            >>> problem = gfjax.real_space_problem("H2", spacing=0.5, radius=3)
            >>> problem.with_positions(problem.positions + 0.1).positions.shape
            (2, 3)
        """
        moved = super().with_positions(positions)
        if not is_traced(strayed := moved._has_strayed()) and strayed:
            raise InputError(
                "An atom has moved more than a quarter of the radius from where the grid was "
                "built; build a new problem there."
            )
        return moved

    @eqx.filter_jit
    @full_precision
    def dipole(self, u: Orbitals) -> Float[Array, "3"]:
        """The dipole moment of ions and valence electrons.

        Args:
            u: The orbitals.

        Returns:
            Three components in atomic units, about the origin of the coordinates.

        Example:
            >>> import gfjax
            >>> problem = gfjax.real_space_problem("H2", spacing=0.5, radius=3)
            >>> bool(abs(problem.dipole(problem.initial_orbitals)).max() < 1e-3)
            True
        """
        density = jnp.sum(self._densities_at_points(spin_blocks(u)), axis=0)
        ions = self.ions.charges @ self._positions_on_grid()
        return ions - self.grid.volume_element * density @ self.points

    def _charges_and_cell(self) -> tuple[Charges, Lengths]:
        return self.ions.charges, None

    def _positions_on_grid(self) -> Positions:
        """A traced move cannot be refused, so one that leaves the grid behind gives NaN."""
        return self.positions * jnp.where(self._has_strayed(), jnp.nan, 1)

    def _has_strayed(self) -> Bool[Array, ""]:
        squares = jnp.sum((self.positions - self.grid.centres) ** 2, axis=-1)
        return jnp.any(
            (squares > (_LONGEST_MOVE * self.grid.radius) ** 2) & (self.ions.charges > 0)
        )

    def _densities_at_points(self, blocks: Orbitals) -> Float[Array, "spin points"]:
        squares = jnp.stack([jnp.sum(u * u, axis=1) for u in blocks])
        return spin_densities(squares, self.occupation) / self.grid.volume_element

    def _spin_densities(self, u: Orbitals) -> Float[Array, "spin x y z"]:
        return jnp.stack([self.grid.to_box(d) for d in self._densities_at_points(spin_blocks(u))])

    def _on_grid(self, u: Columns) -> Float[Array, "orbitals x y z"]:
        return jnp.moveaxis(self.grid.to_box(u), -1, 0) / self.spacing**1.5

    def _grid_offsets(self, position: np.ndarray) -> list[np.ndarray]:
        first = np.asarray(self.origin) - position
        steps = (float(self.spacing) * np.arange(n) for n in self.grid.rows.shape)
        return [start + along for start, along in zip(first, steps, strict=True)]


def _paired(potential: Sequence[Modes], density: Sequence[Modes]) -> Scalar:
    """∫ V ρ, from the coefficients in the near cell and in the far one."""
    # Line by line: in one running sum, float32 would drop the many faint waves.
    lines = [jnp.sum(v * rho, axis=-1) for v, rho in zip(potential, density, strict=True)]
    near, far = jax.lax.optimization_barrier(lines)
    return jnp.sum(near) + jnp.sum(far)
