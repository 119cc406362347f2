"""The plane waves inside the cutoff sphere, and the grid that carries their density."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gfjax._support.blocks import blocks_fit_cache
from gfjax.dft import waves
from gfjax.manifold import Scalar

_LARGEST_GROUP = 32
_PLANE_VALUES = 2**19  # at a time: enough for XLA to share a product among cores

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
        """f(|G|) for every density mode, on the host."""
        return waves.radial_form(f, self.coulomb.shape, np.asarray(self.lengths))

    def to_cube(self, u: Float[Array, "basis orbitals"]) -> Float[Array, "a b c orbitals"]:
        """Lay the rows of U out by mode, with zeros outside the sphere."""
        cube = jnp.zeros((math.prod(self.cube), u.shape[1]), jnp.result_type(u, self.kinetic))
        cube = cube.at[self.cube_index].add(u * self.mask[:, None], mode="promise_in_bounds")
        return cube.reshape(*self.cube, u.shape[1])

    def to_grid(self, u: Float[Array, "basis orbitals"]) -> Float[Array, "orbitals x y z"]:
        """The values of each column."""
        cubes = jnp.moveaxis(self.to_cube(u), -1, 0)
        return jax.lax.map(lambda cube: waves.transform(cube, self.orbital_waves), cubes)

    def sum_of_squares(self, u: Float[Array, "basis orbitals"]) -> Float[Array, "x y z"]:
        """Σᵢ ψᵢ(r)², a few planes and a group of orbitals at a time, to stay in cache."""
        (a, b, c), (nx, ny, nz) = self.cube, self.grid
        x, y, z = self.orbital_waves
        x, y = x.T, y.T
        groups = max(1, math.ceil(u.shape[1] / _LARGEST_GROUP))
        size = max(1, math.ceil(u.shape[1] / groups))
        u = jnp.pad(u, ((0, 0), (0, groups * size - u.shape[1])))
        # With the orbital axis between y and z, no product needs a transposed operand.
        cubes = self.to_cube(u).reshape(a, b, c, groups, size).transpose(3, 0, 1, 4, 2)

        most = max(_PLANE_VALUES // (ny * size * nz), 1) if blocks_fit_cache() else 1
        together = max(n for n in range(1, min(most, nx) + 1) if nx % n == 0)

        # The derivative recomputes each plane, which is quicker than reading it from memory.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def plane(coefficients: Array) -> Array:
            values = ((y @ coefficients).reshape(-1, c) @ z).reshape(ny, size, nz)
            return jnp.sum(values * values, axis=1)

        def add_group(total: Array, cube: Array) -> tuple[Array, None]:
            planes = (x @ cube.reshape(a, -1)).reshape(nx, b, -1)
            return total + jax.lax.map(
                plane, planes, batch_size=together if together > 1 else None
            ), None

        zero = jnp.zeros(self.grid, cubes.dtype)
        return jax.lax.scan(add_group, zero, cubes)[0]

    def sum_of_squared_slopes(self, u: Float[Array, "basis orbitals"]) -> Float[Array, "x y z"]:
        """Σᵢ |∇ψᵢ(r)|²."""
        squares = []
        for axis, derivative in enumerate(self.derivatives):
            matrices = list(self.orbital_waves)
            matrices[axis] = matrices[axis] @ derivative
            sloped = dataclasses.replace(self, orbital_waves=tuple(matrices))
            squares.append(sloped.sum_of_squares(u))
        return sum(squares[1:], squares[0])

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
