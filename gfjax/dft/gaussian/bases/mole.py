"""A built PySCF Mole from gfjax's keywords, and the checks that any Mole gets."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import gto

from gfjax._support.errors import InputError
from gfjax._support.held import HeldFile, held
from gfjax._support.warn import warn
from gfjax.dft.gaussian.bases import potentials
from gfjax.dft.gaussian.bases.atom import Atom, Shells, atoms_of
from gfjax.dft.gaussian.bases.library import (
    LOOKUP_ERRORS,
    Loaded,
    entry,
    from_exchange,
    load_bases,
    shells_of,
    shown,
    text_of,
)
from gfjax.dft.pseudo.gth import table_for
from gfjax.dft.xc import resolve_functional
from gfjax.geometry.bonds import cell_doubt
from gfjax.geometry.molecule import Molecule, pyscf_element


def is_mole(system: Any) -> bool:
    return isinstance(system, gto.MoleBase)


def make_mole(molecule: Molecule, basis: Any, xc: Any, ecp: Any, pseudo: Any) -> gto.Mole:
    """A built, neutral Mole. A ghost takes its element's basis unless it is given its own."""
    if molecule.cell is not None:
        message = "Gaussian problems are not periodic, so the cell is ignored. Plane waves use it."
        warn(message)
        if cut := cell_doubt(molecule):
            warn(cut)
    atoms = zip(molecule.symbols, molecule.ghosts, strict=True)
    labels = [f"GHOST-{symbol}" if ghost else symbol for symbol, ghost in atoms]
    basis, ecp, pseudo = held(basis), held(ecp), held(pseudo)
    switched_off = any(given is not None and not given for given in (ecp, pseudo))
    bases, ecps, pseudos = load_bases(basis, labels), {}, {}
    real = [label for label in bases if label in molecule.symbols]
    potentials.require_use(ecp, real)
    for symbol in real:
        given = entry(basis, symbol, "basis")
        its_ecp, gth = potentials.named_ecp(ecp, symbol), potentials.named_pseudo(pseudo, symbol)
        is_ours = not (its_ecp or gth or switched_off)
        if is_ours and potentials.is_gth(given, symbol):
            gth = _gth_table(given, xc)
        elif is_ours:
            its_ecp = potentials.own_ecp(given, symbol, shells_of(bases[symbol], symbol))
        if gth:
            before = bases[symbol]
            bases[symbol], pseudos[symbol] = potentials.agreeing(
                given, before, gth, symbol, is_ours
            )
            if bases.get(f"GHOST-{symbol}") == before:
                bases[f"GHOST-{symbol}"] = bases[symbol]
        if its_ecp:
            ecps[symbol] = its_ecp
    mol = gto.Mole(atom=list(zip(labels, molecule.positions.tolist(), strict=True)), unit="bohr")
    is_one_name = isinstance(basis, str) and all(each == basis for each in bases.values())
    mol.basis, mol.ecp, mol.pseudo = basis if is_one_name else bases, ecps, pseudos
    if mended := _sound_copies(_built(mol), bases):
        mol.basis = bases | mended
        _built(mol)
    for symbol, (atom, shells) in atoms_of(mol).items():
        if not switched_off and atom.lacks_core(shells):
            raise InputError(
                f"The basis {shown(entry(basis, symbol, 'basis'))} cannot hold the inner electrons "
                f"of {symbol}, and no core potential comes with it; name the one that it was made "
                "for with ecp or pseudo, or choose another basis."
            )
    return mol


def built_copy(mol: gto.MoleBase) -> gto.MoleBase:
    """A copy of a user's Mole. If gfjax is the one to build it, gfjax reads its files too."""
    mol = mol.copy()
    if not isinstance(mol, gto.Mole) or mol._built:
        return mol
    basis, ecp, pseudo = held(mol.basis), held(mol.ecp), held(mol.pseudo)
    if any(map(_has_text, (basis, ecp, pseudo))):
        labels = {label for label, _ in mol.format_atom(mol.atom)}
        real = {symbol for symbol, ghost in map(pyscf_element, labels) if not ghost}
        if _has_text(basis):
            mol.basis = load_bases(basis, labels)
        if _has_text(ecp):
            mol.ecp = {s: found for s in real if (found := potentials.named_ecp(ecp, s))}
        if _has_text(pseudo):
            mol.pseudo = {s: found for s in real if (found := potentials.named_pseudo(pseudo, s))}
    return _built(mol)


def check_mole(mol: gto.MoleBase) -> None:
    """Refuse what gfjax cannot solve, and warn of what PySCF would solve to a senseless energy."""
    if not isinstance(mol, gto.Mole):
        raise InputError("Gaussian problems are not periodic; use plane_wave_problem for a cell.")
    if mol.omega:
        raise InputError("gfjax cannot mirror range separation (mol.omega); set it to zero.")
    if mol.nao_nr() == 0:
        raise InputError(
            "The Mole has no basis functions; give it atoms and a basis, and build it."
        )
    bare = {
        mol.atom_symbol(i)
        for i in range(mol.natm)
        if mol.atom_charge(i) and not mol.atom_nshells(i)
    }
    doubts = [f"{label} has no basis functions; add it to the Mole's basis." for label in bare]
    for label, (atom, shells) in atoms_of(mol).items():
        doubts += filter(None, [basis_doubt(label, entry(mol.basis, label, "basis"), atom, shells)])
    for doubt in doubts:
        warn(doubt)


def basis_doubt(label: str, given: Any, atom: Atom, shells: Shells) -> str | None:
    """Why this basis does not suit the electrons that the atom has, if it does not."""
    symbol, lacking = pyscf_element(label)[0], atom.lacks(shells)
    name = given if isinstance(given, str) and not text_of(given) else None
    if not (atom.ecp or atom.gth):
        # Some valence bases of Li and Be are tight enough to pass for all-electron ones.
        if lacking == "s" or (
            atom.number > 2 and name and potentials.is_for_potential(name, symbol)
        ):
            return (
                f"The basis of {label} has no core functions, but {label} has no core potential, "
                "so the energy will mean little. Name one with ecp or pseudo, or change the basis."
            )
        return lacking and (
            f"The basis of {label} lacks {lacking} functions for its electrons, so the energy will "
            "mean little. Choose a fuller basis."
        )
    stated = potentials.made_for(name, symbol)
    if lacking or stated not in (None, atom.valence):
        fault = f"lacks {lacking} functions" if lacking else f"was made for {stated}, not"
        return (
            f"The basis of {label} {fault} for the {atom.valence} valence electrons that its core "
            "potential leaves, so the energy will mean little. Choose a basis and a potential that "
            "were made for each other."
        )
    return None


def _sound_copies(mol: gto.Mole, bases: dict[str, Any]) -> dict[str, Any]:
    """The Exchange's copy of each basis that is damaged in PySCF's, as STO-3G is for Y."""
    mended: dict[str, Any] = {}
    for symbol, (atom, shells) in atoms_of(mol).items():
        name = bases[symbol]
        if isinstance(name, str) and atom.lacks(shells) and (found := from_exchange(name, symbol)):
            copy = found.shells.get(symbol)
            if copy and not atom.lacks(copy):
                labels = (
                    label for label in (symbol, f"GHOST-{symbol}") if bases.get(label) == name
                )
                mended |= dict.fromkeys(labels, Loaded(copy, name))
    return mended


def _gth_table(basis: Any, xc: Any) -> str:
    functional = resolve_functional(xc)
    table = table_for(functional.pyscf_name, functional.needs_gradient)
    valence = isinstance(basis, str) and not text_of(basis) and potentials.stated_valence(basis)
    return f"{table}-q{valence}" if valence else table


def _has_text(given: Any) -> bool:
    if isinstance(given, dict | list | tuple):
        return any(map(_has_text, given.values() if isinstance(given, dict) else given))
    return isinstance(given, HeldFile) or text_of(given) is not None


def _built(mol: gto.Mole) -> gto.Mole:
    mol.output = None  # building would empty the caller's log file
    try:
        with np.errstate(all="ignore"), _without_gaps(mol.set(verbose=0)):
            return mol.build(False, False, spin=None, symmetry=False)
    except (*LOOKUP_ERRORS, StopIteration) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"PySCF cannot load this basis or core potential ({cause}); check the names."
        ) from None


@contextlib.contextmanager
def _without_gaps(mol: gto.Mole) -> Iterator[None]:
    """Spell out which atoms have no ECP or no basis, or PySCF would print a line for each."""
    if mol.pseudo:
        mol.ecp, mol.pseudo = gto.mole.classify_ecp_pseudo(mol, mol.ecp, mol.pseudo)
    basis, ecp = mol.basis, mol.ecp
    labels = {label for label, _ in mol.format_atom(mol.atom)} if mol.atom else set()
    if ecp:
        real = [label for label in labels if not gto.is_ghost_atom(label)]
        mol.ecp = {
            label: given
            for label, given in gto.mole._parse_default_basis(ecp, real).items()
            if not isinstance(given, str) or gto.basis.load_ecp(given, _element(label))
        }
    if basis and isinstance(basis, dict) and "default" not in basis:
        covered = set(map(_element, basis))
        if bare := [label for label in labels if _element(label) not in covered]:
            # A Mole with no `basis` is built from `_basis`, which may have empty entries.
            mol.basis, mol._basis = {}, mol.format_basis(basis) | {label: [] for label in bare}
    yield
    if not mol.basis:
        mol._basis = {label: shells for label, shells in mol._basis.items() if shells}
    mol.basis, mol.ecp = basis, ecp


def _element(label: Any) -> str:
    return pyscf_element(gto.mole._atom_symbol(label))[0]
