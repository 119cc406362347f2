"""What problems have in common whose basis stays put while pseudo-atoms move in it."""

import abc
import copy
import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from gfjax._support.facts import Facts
from gfjax._support.parameters import positions_of_shape
from gfjax._support.trees import full_precision, is_traced, stop_gradient
from gfjax.dft.kohn_sham import KohnShamProblem, Populations, spin_blocks
from gfjax.dft.pseudo.atom import solve_atom
from gfjax.dft.pseudo.moves import Charges, Lengths, check_positions, is_impossible
from gfjax.dft.pseudo.valence import Valence
from gfjax.dft.xc import Functional
from gfjax.geometry.molecule import Molecule
from gfjax.manifold import Orbitals

Positions = Float[Array, "atoms 3"]


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the problem was built from."""

    valence: Valence
    discretisation: dict[str, Any]  # its part of `describe()`
    start_is_given: bool = False


class PseudopotentialProblem(KohnShamProblem):
    """Valence orbitals in a basis that does not depend on the atoms, and a grid for the density."""

    positions: eqx.AbstractVar[Positions]  # bohr
    functional: eqx.AbstractVar[Functional]
    facts: eqx.AbstractVar[Facts[Settings]]

    def with_positions(self, positions: ArrayLike) -> Self:
        """The same atoms moved, in the same basis and with the same initial orbitals.

        It works under `jit`, `vmap` and `grad`. After a large move, build a new problem. Atoms
        within 0.1 Å of each other or of an image are refused, or give NaN under `jit` and `vmap`.

        Args:
            positions: An array of shape (atoms, 3), in bohr.

        Returns:
            The moved problem.

        Example:
            >>> import gfjax
            >>> problem = gfjax.plane_wave_problem("H2", ecut=3, vacuum=3)
            >>> problem.with_positions(problem.positions + 0.1).positions.shape
            (2, 3)
        """
        new = positions_of_shape(positions, self.positions.shape)
        moved = jnp.asarray(new, self.positions.dtype)
        # Under grad, unlike jit and vmap, the values are known.
        known = jax.tree.map(
            lambda x: stop_gradient(x) if is_traced(x) else x, (new, *self._charges_and_cell())
        )
        if is_traced(known):
            is_bad = is_impossible(stop_gradient(moved), *known[1:])
            moved = moved * jnp.where(is_bad, jnp.nan, 1)[..., None, None]
        else:
            check_positions(*jax.tree.map(lambda x: np.asarray(x, float), known))
        return eqx.tree_at(lambda p: p.positions, self, moved)

    @eqx.filter_jit
    @full_precision
    def forces(self, u: Orbitals) -> Positions:
        """-∂E/∂R by autodiff: the forces on the atoms, if U is converged.

        Args:
            u: The orbitals, such as `solution.orbitals`.

        Returns:
            An array of shape (atoms, 3), in Ha/bohr.

        Example:
            >>> import gfjax
            >>> problem = gfjax.plane_wave_problem("H2", ecut=3, vacuum=3)
            >>> problem.forces(problem.initial_orbitals).shape
            (2, 3)
        """
        return -jax.grad(lambda r: self.with_positions(r).energy(u))(self.positions)

    @eqx.filter_jit
    @full_precision
    def density(self, u: Orbitals) -> Float[Array, "x y z"]:
        """The valence density on the grid.

        In plane waves, point (i, j, k) lies at the fractions (i, j, k) / shape of the cell. On the
        real-space grid it lies at `origin + spacing * (i, j, k)`.

        Args:
            u: The orbitals.

        Returns:
            Electrons per bohr³, of both spins together.

        Example:
            >>> import gfjax
            >>> problem = gfjax.plane_wave_problem("H2", ecut=3, fft_shape=12, vacuum=3)
            >>> problem.density(problem.initial_orbitals).shape
            (12, 12, 12)
        """
        return jnp.sum(self._spin_densities(u), axis=0)

    @eqx.filter_jit
    @full_precision
    def orbital_values(self, u: Orbitals) -> Float[Array, "*spin orbitals x y z"]:
        """The columns of U on the grid of `density`.

        Args:
            u: The orbitals.

        Returns:
            An array of shape ([spin,] orbitals, x, y, z), in bohr^(-3/2).

        Example:
            >>> import gfjax
            >>> problem = gfjax.plane_wave_problem("H2", ecut=3, fft_shape=12, vacuum=3)
            >>> problem.orbital_values(problem.initial_orbitals).shape
            (1, 12, 12, 12)
        """
        values = jnp.stack([self._on_grid(block) for block in spin_blocks(u)])
        return values if u.ndim == 3 else values[0]

    def populations(self, u: Orbitals) -> Populations:
        """Hirshfeld's: each point is shared in proportion to the densities of the lone atoms."""
        valence, positions = self.facts.read().valence, self.molecule.positions
        orbitals = self.orbitals_by_spin(u).astype(self.positions.dtype)
        densities = np.stack([np.asarray(self.density(block), float) for block in orbitals])
        offsets = [self._grid_offsets(position) for position in positions]

        def lone_atoms() -> Iterator[np.ndarray]:
            for potential, (x, y, z) in zip(valence.atoms, offsets, strict=True):
                r = np.sqrt(x[:, None, None] ** 2 + y[:, None] ** 2 + z**2)
                yield solve_atom(potential).density_at(r)

        densities *= np.sum(orbitals**2, dtype=float) / densities.sum() / sum(lone_atoms())
        electrons = np.stack([np.tensordot(densities, atom, 3) for atom in lone_atoms()], axis=1)
        return Populations("Hirshfeld", valence.charges, electrons)

    @property
    def molecule(self) -> Molecule:
        """The atoms where they are now, with their cell if they have one. Not for traced code."""
        built = self.facts.read().valence.molecule
        positions = np.array(self.positions, np.float64)[: len(built.symbols)]
        return dataclasses.replace(built, positions=positions)

    def describe(self) -> dict[str, Any]:
        """The settings that define this problem. Not for traced code.

        Returns:
            A table of JSON values. A UPF file stands in it by a digest of its content.

        Example:
            >>> import gfjax
            >>> gfjax.plane_wave_problem("H2", ecut=3, vacuum=3).describe()["pseudopotential"]
            'gth-pade'
        """
        settings, molecule = self.facts.read(), self.molecule
        return {
            **copy.deepcopy(settings.discretisation),
            "symbols": list(molecule.symbols),
            "positions_bohr": molecule.positions.tolist(),
            "charge": molecule.charge,
            "spin": molecule.spin,
            "unrestricted": self.unrestricted,
            "xc": self.functional.pyscf_name,
            "functional": self.functional.description,
            "pseudopotential": settings.valence.potentials.label,
            "basis_functions": int(np.sum(self.basis_mask)),
            "dtype": str(self.positions.dtype),
        }

    @abc.abstractmethod
    def _charges_and_cell(self) -> tuple[Charges, Lengths]: ...

    @abc.abstractmethod
    def _spin_densities(self, u: Orbitals) -> Float[Array, "spin x y z"]: ...

    @abc.abstractmethod
    def _on_grid(self, u: Float[Array, "basis orbitals"]) -> Float[Array, "orbitals x y z"]: ...

    @abc.abstractmethod
    def _grid_offsets(self, position: np.ndarray) -> list[np.ndarray]:
        """From a position to the planes of the density's grid, along x, y and z."""
