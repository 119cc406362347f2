"""Derivatives of the orthonormal basis, of the one-electron matrices, and of the nuclei's terms."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from pyscf import df, gto, scf

from gfjax.dft.gaussian.nuclear.forms import Form
from gfjax.dft.gaussian.nuclear.frame import Frame, atoms_of_functions, sum_by_atom
from gfjax.dft.gaussian.one_electron import about_origin, core_hamiltonian, position_matrices
from gfjax.dft.gaussian.projectors import channels

Matrix = Float[np.ndarray, "functions functions"]
Slopes = Float[np.ndarray, "3 functions functions"]

_STEP = 1e-4  # bohr, for the one matrix whose derivative integrals PySCF lacks
_GTH_LOCAL = ("int3c2e_ip1", "int3c1e_ip1", *(f"int3c1e_ip1_r{n}_origk" for n in (2, 4, 6)))


class Piece(NamedTuple):
    """⟨∇μ|O|ν⟩ for a part O of an operator, which moves with `centre` or stays in place."""

    matrix: int
    slopes: Slopes
    centre: int | None = None
    is_complete: bool = False  # then it is half the matrix's whole derivative in that atom


@dataclasses.dataclass(frozen=True)
class OneElectron(Form):
    """Along a move: Γ, with dX = Γ X, then for each matrix M an N with d(Xᵀ M X) = Xᵀ N X.

    The matrices are the kinetic and external ones, or those of x, y and z.
    """

    of_position: bool
    axes = ("a.", ".ff")

    def fill(self, frame: Frame, slot: int, operands: Sequence[np.ndarray]) -> None:
        (move, changes), mol = operands, frame.mol.copy()  # PySCF sets origins in place
        mf = frame.mean_field.copy().set(mol=mol)
        if self.of_position:
            matrices, pieces = position_matrices(mf), _position_pieces(frame, mol)
        else:
            kinetic, core = mol.intor_symmetric("int1e_kin"), core_hamiltonian(mf)
            matrices, pieces = np.stack([kinetic, core - kinetic]), _energy_pieces(mf)
        pieces = (p for part in ([Piece(0, mol.intor("int1e_ipovlp"))], pieces) for p in part)
        vectors, roots, slopes = _inverse_root_slopes(mol.intor_symmetric("int1e_ovlp"))
        if slot == 1:
            changes[:] = _along(mol, pieces, move, len(changes))
            turn = vectors @ (slopes * (vectors.T @ changes[0] @ vectors) * roots) @ vectors.T
            changes[0], changes[1:] = turn, changes[1:] + turn.T @ matrices + matrices @ turn
            return
        weights = changes + changes.mT
        on_turn = changes[0] + np.sum(matrices @ weights[1:], axis=0)
        on_overlap = vectors @ (slopes * (vectors.T @ on_turn @ vectors) * roots) @ vectors.T
        weights[0] = on_overlap + on_overlap.T
        move[:] = _against(mol, pieces, weights)


class NuclearTerms(Form):
    """The gradients of the nuclei's own energy, and of the three components of their dipole."""

    axes = (".a.",)

    def fill(self, frame: Frame, slot: int, operands: Sequence[np.ndarray]) -> None:
        (gradients,), mol = operands, frame.mol
        gradients[0] = _pyscf_gradients(frame.mean_field).grad_nuc(mol)
        gradients[1:] = mol.atom_charges()[:, None] * np.eye(3)[:, None]


def _inverse_root_slopes(overlap: Matrix) -> tuple[Matrix, np.ndarray, Matrix]:
    """The eigenvectors of S, √λ, and the divided differences of λ^(-1/2), or of 0 where pruned.

    These give d(S^(-1/2)) by the formula of Daleckii and Krein. No difference of two kept
    eigenvalues divides anything, so they may be degenerate.
    """
    from gfjax.dft.gaussian.build import DEPENDENT

    values, vectors = np.linalg.eigh(overlap)
    kept, slopes = values > DEPENDENT, np.zeros_like(overlap)
    roots = np.sqrt(values * kept)
    a = roots[kept, None]
    slopes[np.ix_(kept, kept)] = -1 / (a * a.T * (a + a.T))
    slopes[np.ix_(kept, ~kept)] = 1 / (a * (a**2 - values[~kept]))
    slopes[np.ix_(~kept, kept)] = slopes[np.ix_(kept, ~kept)].T
    return vectors, roots, slopes


def _along(mol: gto.Mole, pieces: Iterator[Piece], move: np.ndarray, count: int) -> np.ndarray:
    halves, of_functions = np.zeros((count, mol.nao, mol.nao)), move[atoms_of_functions(mol)]
    for matrix, slopes, centre, is_complete in pieces:
        relative = (0 if centre is None else move[centre]) - of_functions * (not is_complete)
        halves[matrix] += np.einsum("xmn,mx->mn", slopes, relative)
    return halves + halves.mT


def _against(mol: gto.Mole, pieces: Iterator[Piece], weights: np.ndarray) -> np.ndarray:
    gradient, by_function = np.zeros((mol.natm, 3)), np.zeros((3, mol.nao))
    for matrix, slopes, centre, is_complete in pieces:
        rows = np.einsum("xmn,mn->xm", slopes, weights[matrix])
        if centre is not None:
            gradient[centre] += rows.sum(axis=1)
        if not is_complete:
            by_function += rows
    return gradient - sum_by_atom(mol, by_function)


def _energy_pieces(mf: Any) -> Iterator[Piece]:
    mol, kinetic = mf.mol, mf.mol.intor("int1e_ipkin")
    yield Piece(1, kinetic)
    if getattr(mf, "mm_mol", None) is not None:
        alone, among = (_pyscf_gradients(each).get_hcore(mol) for each in (scf.hf.RHF(mol), mf))
        yield Piece(2, alone - among)
    if getattr(mf, "with_x2c", None):
        of_atom = mf.with_x2c.hcore_deriv_generator(mol)
        yield Piece(2, -kinetic)
        yield from (Piece(2, of_atom(atom) / 2, atom, True) for atom in range(mol.natm))
        return
    if mol._pseudo:
        yield from _gth_pieces(mol)
    for atom, charge in enumerate(mol.atom_charges()):
        with mol.with_rinv_at_nucleus(atom):  # the Mole is this call's own copy
            if charge and not mol._pseudo:
                yield Piece(2, -charge * mol.intor("int1e_iprinv"), atom)
            if atom in mol._ecpbas[:, gto.ATOM_OF]:
                yield Piece(2, mol.intor("ECPscalar_iprinv", comp=3), atom)


def _gth_pieces(mol: gto.Mole) -> Iterator[Piece]:
    """PySCF writes each term of the potential as a shell on its atom. So are bare nuclei here."""
    from pyscf.pbc.gto.pseudo import pp_int

    for power, name in enumerate(_GTH_LOCAL):
        shells = pp_int.fake_cell_vloc(mol, power)
        for shell in range(shells.nbas):
            atom, chosen = shells.bas_atom(shell), (0, mol.nbas, 0, mol.nbas, shell, shell + 1)
            slopes = df.incore.aux_e2(mol, shells, name, comp=3, shls_slice=chosen)[..., 0]
            yield Piece(2, slopes if power else -mol.atom_charge(atom) * slopes, atom)
    for channel in channels(mol):
        factors = channel.slopes(mol), channel.coupling, channel.overlaps(mol)
        yield Piece(2, np.einsum("ixlm,ij,jln->xmn", *factors, optimize=True), channel.atom)


def _position_pieces(frame: Frame, mol: gto.Mole) -> Iterator[Piece]:
    if not getattr(frame.mean_field, "with_x2c", None):
        slopes = about_origin(mol).intor("int1e_irp").reshape(3, 3, mol.nao, mol.nao).mT
        yield from (Piece(1 + k, slopes[k]) for k in range(3))
        return

    def at(atom: int, shift: np.ndarray) -> np.ndarray:
        positions = mol.atom_coords()
        positions[atom] += shift
        return position_matrices(Frame(frame.origin, positions).mean_field)

    for atom in range(mol.natm):
        differences = np.stack([at(atom, h) - at(atom, -h) for h in _STEP * np.eye(3)], axis=1)
        yield from (Piece(1 + k, differences[k] / (4 * _STEP), atom, True) for k in range(3))


def _pyscf_gradients(mf: Any) -> Any:
    """PySCF's object for the one-electron parts, which knows of any point charges."""
    from pyscf.grad import rhf  # late, since it imports most of PySCF

    gradients = rhf.Gradients(mf)
    if getattr(mf, "mm_mol", None) is None:
        return gradients
    from pyscf.qmmm import itrf

    return itrf.qmmm_grad_for_scf(gradients)
