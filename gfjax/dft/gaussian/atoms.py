"""Free atoms, each solved in its own basis functions and core potential, to build starts from.

An atom is spherical and has Slater's local exchange, so it is a radial problem of milliseconds.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from pyscf import gto
from pyscf.data.elements import CONFIGURATION

from gfjax.dft.gaussian.one_electron import core_hamiltonian

_RADII = np.geomspace(1e-5, 30, 400)  # bohr
_VOLUMES = 4 * np.pi * _RADII**3 * np.log(_RADII[1] / _RADII[0])
_EXCHANGE = 1.1  # times Dirac's exchange potential, which stands in for correlation
_MIXING, _ITERATIONS = 0.25, 40
_FULL_D = (29, 30, 46, 47, 48, 79, 80, 111, 112)  # whose last full d shell is a valence shell
_TIGHT_F = 8.0  # a basis with an f exponent above this describes an f shell, and does not polarise


class Subshell(NamedTuple):
    momentum: int
    electrons: float
    orbitals: Float[np.ndarray, "functions m"]  # in the basis of the whole molecule

    @property
    def unpaired(self) -> float:
        """By Hund's rule."""
        return min(self.electrons, 2 * self.orbitals.shape[1] - self.electrons)


Atom = list[Subshell]  # by momentum, and then from the inside out


def is_metal(mol: gto.Mole, atom: int) -> bool:
    """Whether it belongs to the d or f block."""
    blocks = (range(21, 31), range(39, 49), range(57, 81), range(89, 113))
    return bool(mol.atom_charge(atom)) and any(_number(mol, atom) in block for block in blocks)


def free_atoms(mol: gto.Mole, outer_s: float | None = None) -> list[Atom]:
    """Each atom, neutral. A metal keeps `outer_s` electrons in its last s shell, the rest in d."""
    solved: dict[str, Atom] = {}
    atoms = []
    for atom, (*_, start, stop) in enumerate(mol.aoslice_by_atom()):
        label = mol.atom_symbol(atom)
        if label not in solved:
            has_electrons = mol.atom_charge(atom) > 0 and stop > start
            solved[label] = _solve(mol, atom, outer_s) if has_electrons else []
        margins = ((start, mol.nao_nr() - stop), (0, 0))
        atoms.append([s._replace(orbitals=np.pad(s.orbitals, margins)) for s in solved[label]])
    return atoms


def spherical_density(
    atoms: list[Atom], moments: Float[np.ndarray, " atoms"], functions: int
) -> Float[np.ndarray, "2 functions functions"]:
    """The atoms' up and down densities added up, each atom with the given magnetic moment."""
    density = np.zeros((2, functions, functions))
    for atom, moment in zip(atoms, moments, strict=True):
        for shell, excess in zip(atom, _polarisation(atom, abs(moment)), strict=True):
            rows = np.flatnonzero(shell.orbitals.any(axis=1))
            c = shell.orbitals[rows]
            by_spin = shell.electrons + np.sign(moment) * excess * np.array([1, -1])
            density[:, rows[:, None], rows] += by_spin[:, None, None] * (c @ c.T) / (2 * len(c.T))
    return density


def _polarisation(atom: Atom, moment: float) -> list[float]:
    """A moment shared among the subshells: the open ones, f first, and then the outermost."""
    shares = [0.0] * len(atom)
    outermost = {shell.momentum: index for index, shell in enumerate(atom)}
    for index in reversed(range(len(atom))):
        shares[index] = min(moment - sum(shares), atom[index].unpaired)
    for index in outermost.values():
        shares[index] += min(moment - sum(shares), atom[index].electrons - shares[index])
    return shares


def _number(mol: gto.Mole, atom: int) -> int:
    return int(mol.atom_charge(atom) + mol.atom_nelec_core(atom))


def _valence(mol: gto.Mole, atom: int, outer_s: float | None) -> list[float]:
    """The s, p, d and f electrons outside the core potential."""
    electrons = [float(count) for count in CONFIGURATION[_number(mol, atom)]]
    is_f_block = _number(mol, atom) in (*range(58, 71), *range(90, 103))
    if is_metal(mol, atom) and not is_f_block and outer_s is not None:
        last_s = 2 - electrons[0] % 2 if _number(mol, atom) != 46 else 0  # palladium has none
        open_d = electrons[2] % 10 or (10 if _number(mol, atom) in _FULL_D else 0)
        moved = np.clip(last_s - outer_s, -open_d, 10 - open_d)
        electrons[0], electrons[2] = electrons[0] - moved, electrons[2] + moved
    shells = mol.atom_shell_ids(atom)
    has_f = any(mol.bas_angular(s) == 3 and mol.bas_exp(s).max() > _TIGHT_F for s in shells)
    core = int(mol.atom_nelec_core(atom))
    for momentum in (m for n in range(1, 8) for m in range(min(n, 4))):
        taken = min(core, 4 * momentum + 2)
        if momentum == 3 and core == 8 and (has_f or not electrons[3]):
            continue  # a noble-gas core: the next s and p shells, and not the f shell
        electrons[momentum], core = electrons[momentum] - taken, core - taken
        if momentum == 3 and 0 < taken < 14:  # the core fixes the number of f electrons
            electrons[2], electrons[3] = electrons[2] + electrons[3], 0
    return [electrons[0] + sum(min(n, 0) for n in electrons), *(max(n, 0) for n in electrons[1:])]


def _alone(mol: gto.Mole, atom: int) -> gto.Mole:
    """One atom of a molecule, in spherical functions."""
    alone = mol.copy(deep=False)
    alone._atom, alone._atm, alone.cart = [mol._atom[atom]], mol._atm[[atom]], False
    for name in ("_bas", "_ecpbas"):
        rows = getattr(mol, name)
        rows = rows[rows[:, gto.ATOM_OF] == atom]
        rows[:, gto.ATOM_OF] = 0
        setattr(alone, name, rows)
    return alone


def _solve(mol: gto.Mole, atom: int, outer_s: float | None) -> Atom:
    alone = _alone(mol, atom)
    core, overlap = core_hamiltonian(alone), alone.intor_symmetric("int1e_ovlp")
    values = alone.eval_gto("GTOval_sph", mol.atom_coord(atom) + np.outer(_RADII, [0, 0, 1]))
    momenta = np.repeat(alone._bas[:, gto.ANG_OF], np.diff(alone.ao_loc_nr()))
    channels = []
    for momentum, electrons in enumerate(_valence(mol, atom, outer_s)):
        size = 2 * momentum + 1
        rows = np.flatnonzero(momenta == momentum).reshape(-1, size)
        if electrons <= 0 or not len(rows):
            continue
        axial = rows[:, 2 if momentum == 1 else momentum]  # m = 0, as PySCF orders them
        norms, vectors = np.linalg.eigh(overlap[np.ix_(axial, axial)])
        x = vectors[:, norms > 1e-8] / np.sqrt(norms[norms > 1e-8])
        filling = np.clip(electrons - 2 * size * np.arange(x.shape[1]), 0, 2 * size)
        radial = values[:, axial] @ x / np.sqrt(size)  # its square is the mean over angles
        channels.append((rows, x, x.T @ core[np.ix_(axial, axial)] @ x, radial, filling))

    density = np.zeros_like(_RADII)
    for iteration in range(_ITERATIONS):
        potential, new, states = _VOLUMES * _screening(density), np.zeros_like(density), []
        for _, _, hamiltonian, radial, filling in channels:
            states.append(np.linalg.eigh(hamiltonian + radial.T * potential @ radial)[1])
            new += (radial @ states[-1]) ** 2 @ filling
        density += (new - density) * (_MIXING if iteration else 1 - _MIXING)

    to_own = alone.cart2sph_coeff() if mol.cart else np.eye(len(overlap))
    return [
        Subshell(rows.shape[1] // 2, float(electrons), np.einsum("fkm,k->fm", to_own[:, rows], c))
        for (rows, x, _, _, filling), vectors in zip(channels, states, strict=True)
        for c, electrons in zip((x @ vectors).T, filling, strict=True)
        if electrons > 0
    ]


def _screening(density: Float[np.ndarray, " radii"]) -> Float[np.ndarray, " radii"]:
    """The Hartree and exchange potential of a spherical density."""
    charges = _VOLUMES * density
    inside = (np.cumsum(charges) - charges) / _RADII
    outside = np.cumsum((charges / _RADII)[::-1])[::-1]
    return inside + outside - _EXCHANGE * np.cbrt(3 / np.pi * density)
