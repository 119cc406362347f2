"""The orbitals of a state, sorted into the irreps of its Mole's point group.

The flow imposes no symmetry. A state has it if its density matrix has no blocks between irreps.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from pyscf import gto, lib, symm
from pyscf.lib.exceptions import PointGroupSymmetryError

from gfjax._support.warn import warn
from gfjax.dft.gaussian.build import DEPENDENT
from gfjax.dft.gaussian.coefficients import polar
from gfjax.dft.gaussian.one_electron import about_origin, core_hamiltonian, is_custom
from gfjax.dft.gaussian.set_aside import with_symmetry
from gfjax.flow.solution import Solution

Matrix = Float[np.ndarray, "rows columns"]

_LINEAR = ("Dooh", "Coov")
_FINITE_SUBGROUP = {"SO3": "D2h", "Dooh": "D2h", "Coov": "C2v"}
_SIGMA = (0, 1, 4, 5)  # PySCF's ids of the irreps of a linear molecule that have no partner
_GROUP = (
    *("symmetry", "topgroup", "groupname", "symm_orb", "irrep_id", "irrep_name"),
    *("_symm_orig", "_symm_axes"),
)
_LOST = "so the object has no symmetry and PySCF will ignore wfnsym"
# Of an element of the density matrix. Removing it raises the energy by about its square.
_EXACT, _ON_A_GRID, _MOST = 1e-4, 1e-3, 1e-2


class State(NamedTuple):
    """Orthonormal natural orbitals that span the basis."""

    c: Float[np.ndarray, "spin functions basis"]
    filling: Float[np.ndarray, "spin basis"]
    irreps: Int[np.ndarray, " basis"]  # PySCF's ids
    partners: Int[np.ndarray, " basis"]  # the y orbital of each x orbital of π, δ, ..., and back
    is_axial: bool = False  # whether partners are filled alike, and so are degenerate

    @classmethod
    def unlabelled(cls, c: np.ndarray, filling: np.ndarray) -> "State":
        return cls(c, filling, np.zeros(c.shape[-1], int), np.arange(c.shape[-1]))


def symmetric_state(
    mf: Any, symmetry: bool | str, state: State, solution: Solution, is_whole: bool
) -> State | None:
    """The adapted state, whose group is given to `mf.mol`; or None, with a warning."""
    try:
        asked = with_symmetry(mf.mol, symmetry)
    except PointGroupSymmetryError:
        group = mf.mol.symmetry_subgroup if symmetry is True else symmetry
        warn(f"The atoms have moved out of the Mole's symmetry {group}, {_LOST}.")
        return None
    group = asked.groupname
    if lacks_symmetry(mf, asked):
        warn(
            f"The point charges or your get_hcore lack the Mole's symmetry {group}, {_LOST}. "
            "Name a subgroup that they have, or build the Mole with symmetry=False."
        )
        return None
    # A grid or a cavity does not turn with the molecule, and so has its symmetry only roughly.
    is_rough = "grids" in vars(mf) or vars(mf).get("with_solvent") is not None
    tolerance = min(
        (_ON_A_GRID if is_rough else _EXACT) + 10 * float(solution.gradient_norm), _MOST
    )
    for mol in _candidates(asked, state):
        if found := _adapted(mol, state, tolerance, is_whole):
            if mol.groupname != group:
                warn(
                    f"The state fills a degenerate level unevenly or has otherwise broken the "
                    f"symmetry {group}, so it is handed over in the subgroup {mol.groupname}. Name "
                    f"irreps by that group, or build the Mole with symmetry='{mol.groupname}'."
                )
            vars(mf.mol).update({name: getattr(mol, name) for name in _GROUP})
            return found
    remedy = "Name a subgroup that it keeps, or build the Mole with symmetry=False."
    if not solution.converged:
        remedy = "It may regain the symmetry when it converges."
    elif is_rough and _adapted(asked, state, 3 * _MOST, is_whole):
        remedy = "The break is slight, as from a coarse grid or cavity; try a finer one."
    warn(f"The state has broken the Mole's symmetry {group}, {_LOST}. {remedy}")
    return None


def labelled(mol: gto.Mole, c: Matrix, order: np.ndarray, state: State) -> Matrix:
    """`c`, whose columns are those of the state in this order, with PySCF's tags."""
    tags = {"orbsym": state.irreps[order]}
    if mol.groupname in _LINEAR:
        tags["degen_mapping"] = np.argsort(order)[state.partners[order]]
    return lib.tag_array(c, **tags)


def lacks_symmetry(mf: Any, mol: gto.Mole) -> bool:
    """Whether what was added to the one-electron Hamiltonian breaks the symmetry of `mol`."""
    if vars(mf).get("mm_mol") is None and not is_custom(mf, ("get_hcore",)):
        return False
    # The geometry itself may be symmetric only to PySCF's tolerance.
    return _asymmetry(mol, core_hamiltonian(mf)) > 1e-6 + 2 * _asymmetry(mol, core_hamiltonian(mol))


def relaxes_in(mol: gto.Mole, density: Float[np.ndarray, "spin functions functions"]) -> str | None:
    """The subgroup into which an atom or a line relaxes, if a degenerate level is filled unevenly.

    In too small a basis the orbitals have no way to relax.
    """
    functions = dict(zip(mol.irrep_id, mol.symm_orb, strict=True))
    levels: list[list[int]] = []
    if mol.groupname in _LINEAR:
        levels = [[i, i ^ 1] for i in functions if i % 2 == 0 and i not in _SIGMA]
        if all(functions[x].shape[1] == 1 for x, _ in levels):
            return None
    elif mol.groupname == "SO3" and max(functions) >= 200:  # the hundreds of an id are its l
        levels = [list(ids) for _, ids in itertools.groupby(functions, lambda i: i // 100)]
    mulliken = density @ mol.intor_symmetric("int1e_ovlp")
    for level in levels:
        partners = np.stack([functions[i] for i in level])
        electrons = np.einsum("amr,smn,bnr->sab", partners, mulliken, partners, optimize=True)
        if np.ptp(np.linalg.eigvalsh(electrons), axis=1).max() > 0.5:
            return _FINITE_SUBGROUP[mol.groupname]
    return None


def _candidates(mol: gto.Mole, state: State) -> Iterator[gto.Mole]:
    """The Mole, then copies in groups and axes that a half-filled degenerate level may keep."""
    yield mol
    turned = _turned_axes(mol, state)
    groups = filter(None, (mol.groupname, _FINITE_SUBGROUP.get(mol.groupname)))
    options = itertools.product(groups, [mol._symm_axes, *turned])
    for group, axes in itertools.islice(options, 1, None):
        other = mol.copy(deep=False).set(groupname=group, _symm_axes=axes)
        if group != mol.groupname:
            other.symmetry = group
        other.symm_orb, other.irrep_id = symm.symm_adapted_basis(mol, group, mol._symm_orig, axes)
        yield other.set(irrep_name=[symm.irrep_id2name(group, i) for i in other.irrep_id])


def _adapted(mol: gto.Mole, state: State, tolerance: float, is_whole: bool) -> State | None:
    """The state in orbitals of one irrep each, unless that changes its density matrix.

    `is_whole` says that the occupations are whole numbers, which they then remain.
    """
    to_orthonormal = state.c.mT @ mol.intor_symmetric("int1e_ovlp")
    q, irreps, partners = _irrep_basis(mol, to_orthonormal[0])
    if q.shape[0] != q.shape[1]:
        return None
    basis = state.c[0] @ polar(q)  # the geometry may be symmetric only nearly
    turn = to_orthonormal @ basis
    density = turn.mT * state.filling[:, None] @ turn
    kept = density * (irreps[:, None] == irreps)
    even = (kept + kept[:, partners][:, :, partners]) / 2
    is_axial = np.abs(density - even).max() <= tolerance
    # PySCF gives partners the same radial functions, which an uneven filling would pull apart.
    shares_radial = np.bincount(irreps[partners != np.arange(len(q))]).max(initial=0) <= 1
    if not (is_axial or (shares_radial and np.abs(density - kept).max() <= tolerance)):
        return None
    filling, rotation = block_eigh(even if is_axial else kept, irreps)
    filling = np.abs(filling.round()) if is_whole else filling.clip(0)
    return State(basis @ rotation, filling, irreps, partners, bool(is_axial))


def _asymmetry(mol: gto.Mole, operator: Float[np.ndarray, "*spin functions functions"]) -> float:
    """The largest element between irreps, or difference between partners, in Ha."""
    irreps, partners = _labels(mol, [block.shape[1] for block in mol.symm_orb])
    basis = np.hstack(mol.symm_orb)
    matrix = basis.T @ operator @ basis
    symmetric = (matrix * (irreps[:, None] == irreps))[..., partners, :][..., partners]
    return float(np.abs(matrix - symmetric).max())


def block_eigh(
    matrices: Float[np.ndarray, "spin n n"], labels: np.ndarray
) -> tuple[Float[np.ndarray, "spin n"], Float[np.ndarray, "spin n n"]]:
    """Eigenvalues and vectors that mix only rows of one label, which may depend on the spin."""
    values, vectors = np.empty(matrices.shape[:2]), np.zeros(matrices.shape)
    for spin, own in enumerate(np.broadcast_to(labels, values.shape)):
        for rows in (own == label for label in np.unique(own)):
            block = np.ix_(rows, rows)
            values[spin, rows], vectors[spin][block] = np.linalg.eigh(matrices[spin][block])
    return values, vectors


def _irrep_basis(mol: gto.Mole, to_orthonormal: Matrix) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """Orthonormal columns for each irrep, less those that were pruned, with their labels."""
    mixings: dict[int, Matrix] = {}
    blocks = []
    for irrep, functions in zip(mol.irrep_id, mol.symm_orb, strict=True):
        block = to_orthonormal @ functions
        values, vectors = np.linalg.eigh(block.T @ block)
        own = vectors[:, values > DEPENDENT / 2] / np.sqrt(values[values > DEPENDENT / 2])
        mixings[irrep] = mixings.get(_partner(mol, irrep), own)
        blocks.append(block @ mixings[irrep])
    return np.hstack(blocks), *_labels(mol, [block.shape[1] for block in blocks])


def _labels(mol: gto.Mole, sizes: list[int]) -> tuple[np.ndarray, np.ndarray]:
    irreps = np.repeat(mol.irrep_id, sizes)
    return irreps, np.hstack([np.flatnonzero(irreps == _partner(mol, i)) for i in mol.irrep_id])


def _partner(mol: gto.Mole, irrep: int) -> int:
    return irrep ^ 1 if mol.groupname in _LINEAR and irrep not in _SIGMA else irrep


def _turned_axes(mol: gto.Mole, state: State) -> list[Matrix]:
    """Nothing fixes the axes of an atom, or those across a line. So take the density's own."""
    axes = np.array(mol._symm_axes)
    is_free = np.abs((mol.atom_coords() - mol._symm_orig) @ axes.T).max(axis=0) < symm.TOLERANCE
    if is_free.sum() < 2:
        return []
    centred = about_origin(mol, mol._symm_orig)
    # Unequal weights, or two spins in orbitals at right angles would hide each other.
    weights = state.filling * np.array([[1.0], [0.6]])[: len(state.c)]
    density = np.sum(state.c * weights[:, None] @ state.c.mT, axis=0)
    moments = np.tensordot(centred.intor_symmetric("int1e_rr", comp=9), density).reshape(3, 3)
    axes[is_free] = np.linalg.eigh(axes[is_free] @ moments @ axes[is_free].T)[1].T @ axes[is_free]
    axes[np.argmax(is_free)] *= np.sign(np.linalg.det(axes))
    return [axes]
