"""The plane waves inside the cutoff sphere, and the grid that carries their density."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gfjax.manifold import Scalar
from gfjax.planewave import waves

# Up to this size, orbitals on the grid are kept for the derivative; beyond it they are recomputed.
KEPT_ORBITAL_BYTES = 1.2e9

Matrices = tuple[Float[Array, "_modes _points"], ...]


class Basis(eqx.Module):
    """Rows of U, and the matrices that take them to the grid. Zeros are padding throughout."""

    lengths: Float[Array, "3"]
    volume_element: Scalar
    modes: Int[Array, "basis 3"]
    mask: Bool[Array, " basis"]
    kinetic: Float[Array, " basis"]  # |G|²/2
    orbital_waves: Matrices  # each mode at each grid point, axis by axis
    density_waves: Matrices  # the same, up to twice the orbitals' wavenumber
    derivatives: Matrices  # d/dx on the grid, acting from the right
    coulomb: Float[Array, "a b c"]  # 4π/|G|², and 0 at G = 0

    @classmethod
    def build(cls, lengths: np.ndarray, ecut: float, grid: Sequence[int]) -> Self:
        """The basis with NumPy leaves."""
        orbital_modes = mode_counts(lengths, ecut)
        kinetic = waves.squared_wavenumbers(orbital_modes, lengths) / 2
        inside = kinetic <= ecut * (1 + 1e-12)
        # An even grid's last cosine has no sine to go with it, and is left out.
        density_modes = [
            min(2 * m - 1, n - 1 + n % 2) for m, n in zip(orbital_modes, grid, strict=True)
        ]
        g2 = waves.squared_wavenumbers(density_modes, lengths)
        g2[0, 0, 0] = np.inf
        orbital_waves, density_waves, derivatives = [], [], []
        for length, points, few, many in zip(
            lengths, grid, orbital_modes, density_modes, strict=True
        ):
            x = np.arange(points) * length / points
            values = waves.mode_values(many, length, x).T
            slopes = (waves.mode_values(many, length, x, 1) * waves.wavenumbers(many, length)).T
            orbital_waves.append(values[:few])
            density_waves.append(values)
            derivatives.append(values.T @ slopes * length / points)
        leaves: list = [
            lengths,
            np.asarray(lengths.prod() / math.prod(grid)),
            np.argwhere(inside).astype(np.int32),
            np.ones(inside.sum(), bool),
            kinetic[inside],
            tuple(orbital_waves),
            tuple(density_waves),
            tuple(derivatives),
            4 * np.pi / g2,
        ]
        return cls(*leaves)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(matrix.shape[-1] for matrix in self.orbital_waves)

    @property
    def cube(self) -> tuple[int, ...]:
        """The shape of the smallest box of modes that holds the sphere."""
        return tuple(matrix.shape[-2] for matrix in self.orbital_waves)

    @property
    def cube_index(self) -> Int[Array, " basis"]:
        """Where each row of U lies in the flattened cube."""
        _, b, c = self.cube
        return (self.modes[:, 0] * b + self.modes[:, 1]) * c + self.modes[:, 2]

    def radial_form(self, f: Callable[[np.ndarray], np.ndarray]) -> Float[np.ndarray, "a b c"]:
        """f(|G|) for every density mode, on the host. A cosine and its sine share one call."""
        g2 = waves.squared_wavenumbers(self.coulomb.shape, np.asarray(self.lengths))
        distinct = f(np.sqrt(g2[::2, ::2, ::2]))
        return distinct[np.ix_(*((np.arange(count) + 1) // 2 for count in g2.shape))]

    def to_grid(self, orbital: Float[Array, " basis"]) -> Float[Array, "x y z"]:
        """The values of one orbital."""
        cube = jnp.zeros(math.prod(self.cube), orbital.dtype)
        cube = cube.at[self.cube_index].add(orbital * self.mask, mode="promise_in_bounds")
        return waves.transform(cube.reshape(self.cube), self.orbital_waves)

    def sum_of_squares(self, u: Float[Array, "spin basis orbitals"]) -> Float[Array, "spin x y z"]:
        """Σᵢ ψᵢ(r)² for each spin block, one orbital at a time."""

        def add(total: Array, orbital: Array) -> tuple[Array, None]:
            values = self.to_grid(orbital)
            return total + values * values, None

        spins, _, count = u.shape
        keep = spins * count * math.prod(self.grid) * u.dtype.itemsize <= KEPT_ORBITAL_BYTES
        step = add if keep else jax.checkpoint(add, prevent_cse=False)
        zero = jnp.zeros(self.grid, jnp.result_type(u, self.kinetic))
        return jnp.stack([jax.lax.scan(step, zero, block.T)[0] for block in u])

    def density_coefficients(self, density: Float[Array, "x y z"]) -> Float[Array, "a b c"]:
        """The integral of the density with each product of modes."""
        x, y, z = self.density_waves
        return waves.transform(density, (x.T * self.volume_element, y.T, z.T))

    def gradient(self, values: Float[Array, "x y z"]) -> Float[Array, "3 x y z"]:
        """The spectral gradient, exact for a density on the default grid."""
        x, y, z = self.derivatives
        return jnp.stack([jnp.tensordot(x, values, (0, 0)), y.T @ values, values @ z])


def mode_counts(lengths: np.ndarray, ecut: float) -> tuple[int, ...]:
    """How many modes along each axis have a kinetic energy of at most `ecut`."""
    largest = math.sqrt(2 * ecut * (1 + 1e-12))
    return tuple(2 * int(largest * length / (2 * np.pi)) + 1 for length in lengths)


def default_grid(lengths: np.ndarray, ecut: float) -> tuple[int, ...]:
    """The usual FFT grid: the least products of 2, 3 and 5 that hold the sphere of 4 `ecut`."""
    from scipy.fft import next_fast_len

    return tuple(next_fast_len(n, real=True) for n in mode_counts(lengths, 4 * ecut))
