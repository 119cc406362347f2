"""The density on the grid, and how it changes as points and basis functions move with their atoms.

Its components are ρ, then ∇ρ, then τ, as far as the functional needs them. A jet is a set of
functions on a block of points, with their gradients if more than ρ is needed.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from pyscf import gto

from gfjax.dft.gaussian.nuclear.forms import factored
from gfjax.dft.gaussian.nuclear.frame import Frame, atoms_of_functions, sum_by_atom
from gfjax.dft.gaussian.nuclear.partition import OnGrid, sum_over_grid

Jet = Float[np.ndarray, "jet functions points"]
Components = Float[np.ndarray, "components points"]

_BLOCK = 280  # points: few enough to stay in cache, and a multiple of PySCF's 56
_UNSCREENED = 150  # up to so many functions, screening costs more than it saves
_NEGLIGIBLE = 1e-13  # a basis function's value
# ∂ₓ of each member of a jet, as rows of PySCF's 1, x, y, z, xx, xy, xz, yy, yz, zz
_DERIVATIVE = ((1, 4, 5, 6), (2, 5, 7, 8), (3, 6, 8, 9))


class Density(OnGrid):
    """The components of each block's density matrix."""

    axes = (".ff", "..p")

    def fill(self, frame: Frame, slot: int, operands: Sequence[np.ndarray]) -> None:
        (matrices, components), grid = operands, frame.grid(self.grids)
        order = int(components.shape[1] > 1)
        factors = [factored(matrix) for matrix in matrices] if slot else []

        def on_block(_: int, block: slice) -> np.ndarray | None:
            basis = _basis_values(frame.mol, grid.points[:, block], order)
            if slot == 0:
                return np.stack([_matrix(basis, basis, v) for v in components[..., block]])
            for out, (vectors, values) in zip(components[..., block], factors, strict=True):
                orbitals = vectors.T @ basis
                out[:] = _products(orbitals, values[:, None] * orbitals, len(out))
            return None

        total = sum_over_grid(on_block, grid, _BLOCK)
        if slot == 0:
            matrices += total


class DensityMotion(OnGrid):
    """The derivative of `Density` along a move, at fixed density matrices."""

    axes = ("a.", ".ff", "..p")

    def fill(self, frame: Frame, slot: int, operands: Sequence[np.ndarray]) -> None:
        (move, matrices, components), grid, mol = operands, frame.grid(self.grids), frame.mol
        size, of_functions = (4 if components.shape[1] > 1 else 1), move[atoms_of_functions(mol)]
        factors = [] if slot == 1 else [factored(matrix) for matrix in matrices]

        def gradient(owner: int, block: slice) -> np.ndarray:
            basis = _basis_values(mol, grid.points[:, block], 1 + (size > 1))
            by_function = np.zeros((3, basis.shape[1]))
            for v, (vectors, values) in zip(components[..., block], factors, strict=True):
                on_jet = (2 * values * vectors) @ _weighted(vectors.T @ basis[:size], v)
                for x, member in np.ndindex(3, size):
                    by_function[x] += np.vecdot(basis[_DERIVATIVE[x][member]], on_jet[member])
            result = -sum_by_atom(mol, by_function)
            result[owner] += by_function.sum(axis=1)
            return result

        def change(owner: int, block: slice) -> np.ndarray | None:
            basis = _basis_values(mol, grid.points[:, block], 1 + (size > 1))
            relative = 2 * (move[owner] - of_functions)  # twice, for both factors of a product
            moved = np.einsum("mx,xjmp->jmp", relative, basis[np.array(_DERIVATIVE)[:, :size]])
            if slot == 1:
                return np.stack([_matrix(moved, basis[:size], v) for v in components[..., block]])
            for out, (vectors, values) in zip(components[..., block], factors, strict=True):
                out[:] = _products(vectors.T @ moved, (values * vectors).T @ basis[:size], len(out))
            return None

        total = sum_over_grid(change if slot else gradient, grid, _BLOCK)
        if slot < 2:
            operands[slot][:] = total


def _basis_values(mol: gto.Mole, points: Float[np.ndarray, "3 points"], order: int) -> Jet:
    name = f"GTOval_{'cart' if mol.cart else 'sph'}_deriv{order}"
    values = mol.eval_gto(name, points.T, cutoff=_NEGLIGIBLE if mol.nao > _UNSCREENED else None)
    return values.mT if order else values.T[None]


def _products(a: Jet, b: Jet, count: int) -> Components:
    """Σᵢ aᵢbᵢ, its gradient, and Σᵢ ∇aᵢ·∇bᵢ / 2."""
    result = np.empty((count, a.shape[-1]))
    np.einsum("cip,ip->cp", a, b[0], out=result[: len(a)])
    result[1 : len(a)] += np.einsum("cip,ip->cp", b[1:], a[0])
    if count == 5:
        result[4] = np.einsum("cip,cip->p", a[1:], b[1:]) / 2
    return result


def _weighted(b: Jet, v: Components) -> Jet:
    """M b, such that a · M b = v · _products(a, b)."""
    result = v[: len(b), None] * b[0]
    result[0] += np.einsum("cp,cip->ip", v[1 : len(b)], b[1:])
    if len(v) == 5:
        result[1:] += v[4] / 2 * b[1:]
    return result


def _matrix(a: Jet, b: Jet, v: Components) -> Float[np.ndarray, "functions functions"]:
    half = np.sum(a @ _weighted(b, v).mT, axis=0)
    return (half + half.T) / 2
