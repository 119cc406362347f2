"""The Fock matrix of PySCF's guess density. Its lowest states start the flow."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float
from pyscf import dft, gto, scf
from pyscf.scf.atom_hf import frac_occ

from gfjax.dft.gaussian.integrals import mean_field
from gfjax.dft.gaussian.repulsion import Repulsion
from gfjax.dft.xc import Functional

Matrix = Float[np.ndarray, "functions functions"]

_GUESS_GRID_LEVEL = 0
_GRID_MB = 100  # PySCF's working memory for that grid
# Splits degenerate levels along the axes. An open shell that lies askew to the grid would feel a
# tiny torque from it, and spend most of its steps turning.
_AXIS_SPLITTING = 1e-7 * np.array([3.0, 2.0, 1.0])


def guess_density(mf: Any) -> Matrix:
    """The total density of the guess that `mf` names."""
    key = mf.init_guess if isinstance(mf.init_guess, str) else "minao"
    if key.lower() == "minao":
        return _minao_density(mf.mol)
    density = np.asarray(mf.get_init_guess(mf.mol, key))
    return density.sum(axis=0) if density.ndim == 3 else density


def _minao_density(mol: gto.Mole) -> Matrix:
    """PySCF's `minao` guess. For light atoms, without its search of the ANO file at every call."""
    charges = mol.atom_charges().tolist()
    if mol.has_ecp() or mol.cart or not all(0 < charge <= 36 for charge in charges):
        try:
            return np.asarray(scf.hf.init_guess_by_minao(mol))
        except (np.linalg.LinAlgError, AssertionError):  # some cores of the f block defeat it
            return np.zeros((mol.nao_nr(),) * 2)  # which leaves the core Hamiltonian's guess
    symbols = [mol.atom_pure_symbol(atom) for atom in range(mol.natm)]
    atoms = gto.Mole()
    placed = list(zip(symbols, mol.atom_coords(), strict=True))
    basis = {symbol: _atomic_shells(symbol)[0] for symbol in symbols}
    atoms._atm, atoms._bas, atoms._env = atoms.make_env(placed, basis, [])
    atoms._built = True
    c = scf.addons.project_mo_nr2nr(atoms, np.eye(atoms.nao_nr()), mol)
    return c * np.concatenate([_atomic_shells(symbol)[1] for symbol in symbols]) @ c.T


@functools.cache
def _atomic_shells(symbol: str) -> tuple[list[Any], list[float]]:
    """The occupied atomic natural orbitals, and the electrons in each."""
    shells, electrons = [], []
    for momentum, *primitives in gto.basis.load("ano", symbol)[:4]:
        closed, rest = frac_occ(symbol, momentum)
        if filling := [2.0] * closed + [rest] * bool(rest):
            shells.append([momentum, *(row[: 1 + len(filling)] for row in primitives)])
            electrons += np.repeat(filling, 2 * momentum + 1).tolist()
    return shells, electrons


def guess_potential(
    mol: gto.Mole, density: Matrix, functional: Functional, repulsion: Repulsion
) -> tuple[Matrix, float]:
    """The Hartree and exchange-correlation potential on a coarse grid, and its exact exchange."""
    weights, vectors = np.linalg.eigh(density)
    held = weights > 1e-10
    held[-1] = True
    c = vectors[:, held] * np.sqrt(np.abs(weights[held]))
    # A user's functional may be traced, and a guess needs none of its detail.
    name = functional.pyscf_name or "lda,vwn"
    exchange = dft.libxc.hybrid_coeff(name)
    potential = mean_field(repulsion, c, exchange)
    if functional.needs_grid:
        grids = dft.Grids(mol).set(level=_GUESS_GRID_LEVEL, verbose=0).build(sort_grids=False)
        potential += dft.numint.NumInt().nr_rks(mol, grids, name, density, max_memory=_GRID_MB)[2]
    with mol.with_common_origin(mol.atom_coords().mean(axis=0)):
        moments = mol.intor_symmetric("int1e_rr", comp=9)[::4]
    return potential + np.tensordot(_AXIS_SPLITTING, moments, axes=1), exchange
