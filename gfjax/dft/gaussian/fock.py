"""Rough Fock matrices in NumPy, from which starts are made with nothing to compile."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from pyscf import dft, gto
from pyscf.scf.diis import adiis_minimize
from scipy.optimize import brentq
from scipy.special import expit

from gfjax._support.devices import ALONE, Share
from gfjax.dft.gaussian.integrals import mean_field
from gfjax.dft.gaussian.one_electron import about_origin
from gfjax.dft.gaussian.preconditioner import Preconditioner, build_preconditioner
from gfjax.dft.gaussian.repulsion import Repulsion
from gfjax.dft.gaussian.threads import in_threads
from gfjax.dft.xc import Functional

# One entry stands for both spins, and then a density is the total. Two are up and down.
Density = Float[np.ndarray, "spin functions functions"]
Matrices = Float[np.ndarray, "spin basis basis"]  # in the orthonormal basis
Blocks = Float[np.ndarray, "spin basis orbitals"]

LOCAL = "lda,vwn"
_GRID_LEVEL = 0
_GRID_PIECE = 2048  # points; a multiple of PySCF's alignment
# Splits degenerate levels along the axes. An open shell that lies askew to the grid would feel a
# tiny torque from it, and spend most of its steps turning.
_AXIS_SPLITTING = 1e-7 * np.array([3.0, 2.0, 1.0])


class Ensemble(NamedTuple):
    """A state with fractional occupations."""

    fock: Matrices
    filling: Matrices  # the density matrix of each spin block

    @property
    def order(self) -> Matrices:
        """A matrix whose lowest eigenvectors are the fullest orbitals, and of equals the lowest."""
        return self.fock - self.filling


@dataclasses.dataclass(frozen=True)
class RoughModel:
    """A problem's own integrals, a coarse grid, and none of its further terms."""

    mol: gto.Mole
    orthonormalizer: Float[np.ndarray, "functions basis"]
    core: Float[np.ndarray, "basis basis"]
    repulsion: Repulsion
    functional: Functional
    counts: list[int]  # the orbitals of each spin block
    share: Share = ALONE  # of the fitted integrals, if processes hold them apart

    @property
    def xc(self) -> str:
        """A user's functional may be traced, and a start needs none of its detail."""
        return self.functional.guess_name

    def fock(self, density: Density, xc: str) -> Matrices:
        exchange = self._exchange(xc)
        potential = mean_field(self.repulsion, _factor(density.sum(axis=0)), exchange)[None]
        if len(density) == 2 and exchange:  # each spin departs from the mean by ∓ K(up - down)/2
            up, down = (
                mean_field(self.repulsion, c, exchange) - mean_field(self.repulsion, c, 0.0)
                for c in map(_factor, density)
            )
            potential = potential + np.stack([up - down, down - up])
        potential = self.share.gathered(potential).sum(axis=0)
        if dft.libxc.xc_type(xc) != "HF":
            integrator = dft.numint.NumInt()
            integrate = integrator.nr_uks if len(density) == 2 else integrator.nr_rks
            given = density if len(density) == 2 else density[0]
            parts = in_threads(
                lambda grids: integrate(self.mol, grids, xc, given)[2],
                self._grids,
            )
            potential = potential + sum(parts)
        x = self.orthonormalizer
        fock = self.core + x.T @ (potential + self._splitting) @ x
        return np.broadcast_to(fock, (len(density), *self.core.shape))

    def density(self, by_block: Matrices) -> Density:
        """From each block's density matrix in the orthonormal basis."""
        return 2 / len(by_block) * self.orthonormalizer @ by_block @ self.orthonormalizer.T

    def aufbau(self, density: Density) -> Preconditioner:
        """The start in the lowest states of this density's Fock matrix."""
        return self._start(*np.linalg.eigh(self.fock(density, self.xc)), self.xc)

    def at_orbitals(self, u: Blocks) -> Preconditioner:
        """The start in the span of these orbitals."""
        fock = self.fock(self.density(u @ u.mT), self.xc)
        return self._start(*self.canonical(fock, -u @ u.mT), self.xc)

    def settled(
        self, density: Density, temperatures: Iterable[float], hold_spins: bool = False
    ) -> Ensemble:
        """A few iterations of smeared LDA, one for each temperature, in Ha.

        A d or f level moves by about 0.5 Ha for each electron in it, so the Fock matrix of any
        fixed density may leave a whole shell above or below the Fermi level. Mixing by ADIIS (Hu
        and Yang, J. Chem. Phys. 132, 054109 (2010)) finds how many electrons each shell takes.
        `hold_spins` keeps the difference between the potentials of the spins that `density` gives.
        """
        fock = self.fock(density, LOCAL)
        held = fock - fock.mean(axis=0)
        fillings, focks = [], []
        for temperature in temperatures:
            fillings.append(self._smeared(fock, temperature))
            new = self.fock(self.density(fillings[-1]), LOCAL)
            focks.append(new.mean(axis=0) + held if hold_spins else new)
            weights = adiis_minimize(np.array(fillings), np.array(focks), len(focks) - 1)[1]
            fock, filling = (np.tensordot(weights, past, axes=1) for past in (focks, fillings))
        return Ensemble(fock, filling)

    def fullest(self, ensemble: Ensemble) -> Preconditioner:
        """The start in the fullest orbitals, which keeps the electrons that each shell holds."""
        return self._start(*self.canonical(ensemble.fock, ensemble.order), LOCAL)

    def lowest(self, order: Matrices) -> Blocks:
        """The lowest eigenvectors of each block's matrix, as many as the block occupies."""
        most = max(self.counts)
        is_occupied = np.arange(most) < np.array(self.counts)[:, None, None]
        return np.linalg.eigh(order)[1][:, :, :most] * is_occupied

    def _smeared(self, fock: Matrices, temperature: float) -> Matrices:
        def fermi_dirac(levels: np.ndarray, count: int) -> np.ndarray:
            if count in (0, len(levels)):
                return np.full(len(levels), float(count > 0))
            scaled = levels / temperature
            fermi = brentq(
                lambda mu: expit(mu - scaled).sum() - count, *scaled[[0, -1]] + [-40, 40]
            )
            return expit(fermi - scaled)

        levels, states = np.linalg.eigh(fock)
        levels = np.broadcast_to(levels, (len(self.counts), levels.shape[1]))
        occupations = np.array(list(map(fermi_dirac, levels, self.counts)))
        return states * occupations[:, None] @ states.mT

    def canonical(self, fock: Matrices, order: Matrices) -> tuple[np.ndarray, Matrices]:
        """Levels and states: the lowest eigenvectors of `order` are occupied, and come first."""
        states = np.linalg.eigh(order)[1]
        levels = np.empty(states.shape[:2])
        for spin, count in enumerate(self.counts):
            for part in (slice(count), slice(count, None)):
                space = states[spin, :, part]
                levels[spin, part], rotation = np.linalg.eigh(space.T @ fock[spin] @ space)
                states[spin, :, part] = space @ rotation
        return levels, states

    def _start(self, levels: np.ndarray, states: Matrices, xc: str) -> Preconditioner:
        x, exchange = self.orthonormalizer, self._exchange(xc)
        spectrum = self.share.as_on_first((levels, states))
        return build_preconditioner(*spectrum, x, self.counts, self.repulsion, exchange, self.share)

    def _exchange(self, xc: str) -> float:
        return float(dft.libxc.hybrid_coeff(xc)) if self.functional.is_hybrid else 0.0

    @functools.cached_property
    def _grids(self) -> list[Any]:
        """The coarse grid in pieces, for threads."""
        whole = dft.Grids(self.mol).set(level=_GRID_LEVEL, verbose=0).build(sort_grids=False)
        pieces = [slice(k, k + _GRID_PIECE) for k in range(0, len(whole.weights), _GRID_PIECE)]
        return [whole.copy().set(coords=whole.coords[x], weights=whole.weights[x]) for x in pieces]

    @functools.cached_property
    def _splitting(self) -> Float[np.ndarray, "functions functions"]:
        mol = about_origin(self.mol, self.mol.atom_coords().mean(axis=0))
        moments = mol.intor_symmetric("int1e_rr", comp=9)[::4]
        return np.tensordot(_AXIS_SPLITTING, moments, axes=1)


def _factor(density: Float[np.ndarray, "functions functions"]) -> Float[np.ndarray, "functions k"]:
    """C with C Cᵀ the positive part of the density, and at least one column."""
    weights, vectors = np.linalg.eigh(density)
    held = weights > 1e-10
    held[-1] = True
    return vectors[:, held] * np.sqrt(np.abs(weights[held]))
