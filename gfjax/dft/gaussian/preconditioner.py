"""The inverse of a model Hessian: orbital-energy gaps plus the Coulomb response, at the guess.

In the eigenvectors of the guess Fock matrix the model is Δ + bᵀb, with Δ = εₐ - εᵢ and b the fitted
pair densities (P|ai). Woodbury's formula inverts it once, in the space of the fitting functions.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from gfjax._support.buffers import adopt, zeros
from gfjax._support.devices import Share
from gfjax.dft.gaussian.integrals import pair_factors
from gfjax.dft.gaussian.repulsion import (
    ExactRepulsion,
    FittedCoulomb,
    FittedCoulombExchange,
    Repulsion,
)
from gfjax.dft.gaussian.threads import in_threads
from gfjax.dft.kohn_sham import spin_blocks
from gfjax.manifold import Orbitals

# Fitted to the number of steps on small molecules. Energies are in Ha.
_LEAST_GAP = 0.1
_SCREENING = 0.8  # of the Coulomb response, what the exchange-correlation kernel leaves
_EXCITON = 0.22  # (ii|aa): by so much a Hartree-Fock gap overstates the Hessian
_MEAN_RESPONSE = 0.15  # stands in for bᵀb where there is no fitting basis
_PANEL, _COLUMNS = 128, 4096  # rows and columns of b, in one product


class Response(eqx.Module):
    pairs: Float[Array, "fit spin basis orbitals"]  # b Δ^(-1/2)
    screening: Float[Array, "fit fit"]  # (I + b Δ⁻¹ bᵀ)⁻¹

    def __call__(
        self, z: Float[Array, "spin basis orbitals"]
    ) -> Float[Array, "spin basis orbitals"]:
        b = self.pairs.reshape(len(self.pairs), -1)
        return z - (self.screening @ (b @ z.ravel()) @ b).reshape(z.shape)


class Preconditioner(eqx.Module):
    states: Float[Array, "spin basis basis"]
    occupied: Float[Array, "spin basis orbitals"]
    weights: Float[Array, "spin basis orbitals"]  # Δ^(-1/2)
    frontier: Float[Array, "spin basis 1"]  # Δ⁻¹ from the highest occupied level
    response: Response | None

    def __call__(self, u: Orbitals, x: Orbitals) -> Orbitals:
        # The overlap carries X to the gauge of the guess with no eigh, so it is smooth everywhere.
        overlap = spin_blocks(u).mT @ self.occupied
        y = self.states.mT @ spin_blocks(x)
        z = y @ overlap * self.weights
        if self.response is not None:
            z = self.response(z)
        # What has turned out of the guess's occupied space counts as a frontier orbital.
        rest = y @ (jnp.eye(u.shape[-1], dtype=u.dtype) - overlap @ overlap.mT) * self.frontier
        return (self.states @ (z * self.weights @ overlap.mT + rest)).reshape(x.shape)


def build_preconditioner(
    levels: Float[np.ndarray, "spin basis"],
    states: Float[np.ndarray, "spin basis basis"],
    orthonormalizer: Float[np.ndarray, "functions basis"],
    counts: list[int],
    repulsion: Repulsion,
    exchange: float,
    share: Share,
) -> Preconditioner:
    """The first states of each block are occupied. One set of states may serve both spins."""
    most, filled = max(counts), np.array(counts)[:, None, None]
    is_occupied, is_empty = np.arange(most) < filled, np.arange(levels.shape[1])[:, None] >= filled
    differences = levels[:, :, None] - levels[:, None, :most]
    # Rows of occupied states matter only after a large rotation, and then the order is unknown.
    gaps = np.where(
        is_empty,
        np.maximum(differences - _EXCITON * exchange, _LEAST_GAP),
        np.abs(differences) + _MEAN_RESPONSE,
    )
    if isinstance(repulsion, ExactRepulsion):
        gaps += _MEAN_RESPONSE
    weights = gaps**-0.5 * is_occupied
    frontier_gaps = np.take_along_axis(gaps, np.maximum(filled - 1, 0), axis=2)
    response = None
    if not isinstance(repulsion, ExactRepulsion):
        strength = 4 * _SCREENING / len(counts)
        scale = strength**0.5 * weights * is_empty
        response = _response(repulsion, orthonormalizer @ states, most, scale, share)
    return Preconditioner(
        states=adopt(np.repeat(states, len(counts) // len(states), axis=0)),
        occupied=adopt(states[:, :, :most] * is_occupied),
        weights=adopt(weights),
        frontier=adopt(1 / (frontier_gaps + _MEAN_RESPONSE)),
        response=response,
    )


def _response(
    repulsion: FittedCoulomb | FittedCoulombExchange,
    c: Float[np.ndarray, "spin functions basis"],
    orbitals: int,
    scale: Float[np.ndarray, "spin basis orbitals"],
    share: Share,
) -> Response:
    pairs = zeros(len(repulsion.factors), *scale.shape)  # the largest array but for the factors
    for spin, block in enumerate(c):
        pair_factors(repulsion, block, block[:, :orbitals], out=pairs[:, spin])
    if len(c) < len(scale):
        for matrices in pairs:  # one at a time, or NumPy would copy them all first
            matrices[1] = matrices[0]
    pairs *= scale
    b = pairs.reshape(len(pairs), -1)
    matrix = np.eye(len(b) * share.count)

    def add(rows: np.ndarray, first: int) -> None:  # to the lower triangle
        end = first + _PANEL
        matrix[first:end, :end] += rows[first:end] @ rows[:end].T

    for start in range(0, b.shape[1], _COLUMNS):
        rows = share.gathered(b[:, start : start + _COLUMNS]).reshape(len(matrix), -1)
        list(in_threads(functools.partial(add, rows), range(0, len(matrix), _PANEL)[::-1]))
    lower = scipy.linalg.lapack.dpotri(scipy.linalg.cholesky(matrix, lower=True), lower=True)[0]
    return Response(adopt(pairs), adopt(lower + np.tril(lower, -1).T))
