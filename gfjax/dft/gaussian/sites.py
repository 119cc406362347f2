"""The open shells and fragments of a molecule, and potentials that set their electrons and spins.

Minima of one molecule differ mostly in which orbitals of its open shells are occupied, and with
which spin. Such a pattern becomes a potential that lowers those orbitals and raises the rest.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components, shortest_path

from gfjax.dft.gaussian.atoms import Atom, is_metal
from gfjax.dft.gaussian.fock import Ensemble, Matrices, RoughModel
from gfjax.geometry.molecule import BOHR

_BONDED = 1.2  # times the sum of the covalent radii
_SHELL_BIAS = 1.0  # Ha; enough to overturn an occupation
_FRAGMENT_BIAS = 0.25  # Ha; enough to move only electrons that have a choice
_OVERFILLED = 0.25  # electrons; LDA puts more in a d or f shell than the minima have
_LOW_SPIN = 0.15  # how often a shell pairs more electrons than Hund's rule does


class Site(NamedTuple):
    """An atom's valence shell."""

    name: str
    orbitals: Float[np.ndarray, "basis m"]  # along the axes of the field of the other atoms
    electrons: float
    is_free: bool  # a metal's d or f shell, or the shell of an atom with no bond

    @property
    def is_metal(self) -> bool:
        return self.orbitals.shape[1] > 3


class Pattern(NamedTuple):
    """Which of a site's orbitals each spin block occupies."""

    site: Site
    occupied: Bool[np.ndarray, "spin m"]

    @property
    def moment(self) -> int:
        return int(self.occupied[0].sum() - self.occupied[-1].sum())

    @property
    def strain(self) -> float:
        """Roughly how unlikely it is: electrons gained or lost, and pairs beyond Hund's rule."""
        blocks, size = self.occupied.shape
        count = int(self.occupied.sum()) * 2 // blocks
        pairs = (min(count, 2 * size - count) - abs(self.moment)) / 2 if blocks == 2 else 0
        return (abs(count - self.site.electrons) + 3 * pairs) / (2 if self.site.is_metal else 1)

    @property
    def label(self) -> str:
        """As in "Fe1 ↑2↑↑↑": two electrons, one up, one down or none in each orbital."""
        signs = (("0", "↓"), ("↑", "2"))
        pairs = zip(self.occupied[0].tolist(), self.occupied[-1].tolist(), strict=True)
        return f"{self.site.name} {''.join(signs[up][down] for up, down in pairs)}"

    @property
    def shifts(self) -> Float[np.ndarray, "spin m"]:
        return _SHELL_BIAS * (1 - 2 * self.occupied)

    @property
    def potential(self) -> Matrices:
        return self.site.orbitals * self.shifts[:, None] @ self.site.orbitals.T


@dataclasses.dataclass(frozen=True)
class Sites:
    sites: list[Site]
    bonds: Bool[np.ndarray, "sites sites"]

    def fragment_potential(self, random: np.random.Generator, blocks: int) -> tuple[str, Matrices]:
        """A random spin and charge for each fragment, or spins that alternate along bonds."""
        count, fragments = connected_components(self.bonds)
        spins, charges = random.choice([-1, 1], count)[fragments], random.uniform(-1, 1, count)
        label, charges = "fragments polarised", charges[fragments]
        if random.random() < (1 if count == 1 else 0.25):
            origin = random.integers(len(fragments))
            steps = shortest_path(self.bonds, unweighted=True, indices=origin)
            near = np.isfinite(steps)
            spins[near] *= 1 - 2 * (steps[near].astype(int) % 2)
            charges[origin] = random.choice([-2, 2])
            label = f"bonds polarised from {self.sites[origin].name}"
        signs = np.array([-1, 1] if blocks == 2 else [0])
        potential = np.zeros((blocks, *(len(self.sites[0].orbitals),) * 2))
        for site, spin, charge in zip(self.sites, spins, charges, strict=True):
            if not site.is_free:
                shifts = _FRAGMENT_BIAS * (spin * signs + charge / 2)
                potential += shifts[:, None, None] * (site.orbitals @ site.orbitals.T)
        return label, potential


def find_sites(model: RoughModel, atoms: list[Atom], ensemble: Ensemble) -> Sites:
    """A site for each atom's valence shell: p, or s if it has no p, or a metal's d or f."""
    mol, x = model.mol, model.orthonormalizer
    to_orthonormal = x.T @ mol.intor_symmetric("int1e_ovlp")
    # Löwdin's orthonormalisation of all the atoms' orbitals, so that populations add up
    minimal = to_orthonormal @ np.hstack([shell.orbitals for atom in atoms for shell in atom])
    left, _, right = np.linalg.svd(minimal, full_matrices=False)
    minimal, start = left @ right, 0
    fock, filling = ensemble.fock.mean(axis=0), 2 * ensemble.filling.mean(axis=0)

    held = [index for index, atom in enumerate(atoms) if atom]
    symbols = [mol.atom_pure_symbol(index) for index in held]
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in symbols]] / BOHR
    positions, metals = mol.atom_coords()[held], np.array([is_metal(mol, a) for a in held])
    bonds = np.linalg.norm(positions[:, None] - positions, axis=-1) < _BONDED * (
        radii[:, None] + radii
    )
    np.fill_diagonal(bonds, False)
    is_free = metals | ~bonds.any(axis=1)

    sites = []
    for index, symbol, free in zip(held, symbols, is_free, strict=True):
        atom = atoms[index]
        edges = start + np.cumsum([0] + [shell.orbitals.shape[1] for shell in atom])
        chosen, start = _valence_shell(atom, is_metal(mol, index)), edges[-1]
        c = minimal[:, edges[chosen] : edges[chosen + 1]]
        c = c @ np.linalg.eigh(c.T @ (fock - filling / 2) @ c)[1]
        electrons = float(np.sum(c * (filling @ c))) - _OVERFILLED * is_metal(mol, index)
        sites.append(Site(f"{symbol}{index + 1}", c, electrons, bool(free)))
    return Sites(sites, bonds & ~metals & ~metals[:, None])


def _valence_shell(atom: Atom, is_metal: bool) -> int:
    """The open subshell of the highest momentum; failing that, the last d, p or s."""
    allowed = [i for i, shell in enumerate(atom) if is_metal or shell.momentum < 2]
    return max(allowed, key=lambda i: (atom[i].unpaired > 0, atom[i].momentum, i))


def random_pattern(site: Site, blocks: int, random: np.random.Generator) -> Pattern:
    """About the site's own number of electrons, mostly by Hund's rule, in random orbitals."""
    size = site.orbitals.shape[1]
    spread = 1.0 if site.is_metal else 0.5  # a d or f count depends much on the functional
    electrons = site.electrons + random.uniform(-spread, spread)
    ranks = random.permutation(size)
    if blocks == 1:
        return Pattern(site, (ranks < round(electrons / 2))[None])
    count = int(np.clip(round(electrons), 0, 2 * size))
    major = min(count, size)
    while major - 1 >= count - major + 1 and random.random() < _LOW_SPIN:
        major -= 1
    return Pattern(site, ranks < random.permutation([major, count - major])[:, None])
