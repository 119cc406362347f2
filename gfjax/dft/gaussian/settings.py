"""From gfjax's keywords to the PySCF objects that mean the same."""

import contextlib
import dataclasses
import functools
import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from pyscf import df, dft, gto, scf

from gfjax._support.errors import GfjaxWarning, InputError, suggestion
from gfjax.dft.gaussian.build import build
from gfjax.dft.gaussian.problem import GaussianProblem
from gfjax.dft.pseudo.gth import table_for
from gfjax.dft.xc import Functional, resolve_functional
from gfjax.geometry.molecule import (
    Molecule,
    electrons_by_spin,
    is_unrestricted,
    pyscf_element,
    whole_number,
)

# Families of bases whose core potentials PySCF files under another name. The first match holds.
_CORE_POTENTIALS = {
    "ccecphe": "ccecp-he",
    "ccecpreg": "ccecp-reg",
    "ccecp28": "ccecp28",
    "ccecp36": "ccecp36",
    "ccecp": "ccecp",
    "bfd": "bfd-pp",
    "(ma)?def2": "def2-svp",
    "(aug)?ccp(wc)?v.zpp$": "cc-pvdz-pp",
    "qavgvszp": "ecp-q-vszp",
}
# PySCF has no one class for a name or a table that it cannot read.
_LOOKUP_ERRORS = (
    *(RuntimeError, LookupError, ValueError, OSError),
    *(TypeError, AttributeError, AssertionError),
)


def is_mole(system: Any) -> bool:
    return isinstance(system, gto.MoleBase)


def make_mole(molecule: Molecule, basis: Any, xc: Any, ecp: Any, pseudo: Any) -> gto.Mole:
    """A built, neutral Mole. A ghost takes its element's basis unless it is given its own."""
    if molecule.cell is not None:
        message = "Gaussian problems are not periodic, so the cell is ignored. Plane waves use it."
        warnings.warn(message, GfjaxWarning, stacklevel=3)
    atoms = zip(molecule.symbols, molecule.ghosts, strict=True)
    labels = [f"GHOST-{symbol}" if ghost else symbol for symbol, ghost in atoms]
    bases = _checked_bases(basis, labels, "basis")
    real = {label: bases[label] for label in bases if label in molecule.symbols}
    ecp, pseudo = _core_potentials(real, resolve_functional(xc), ecp, pseudo)
    mol = gto.Mole(atom=list(zip(labels, molecule.positions.tolist(), strict=True)), unit="bohr")
    mol.basis, mol.ecp, mol.pseudo = bases if isinstance(basis, dict) else basis, ecp, pseudo
    return _built(mol)


def build_from_settings(
    mol: gto.Mole,
    molecule: Molecule,
    xc: Any,
    unrestricted: bool | None,
    density_fit: Any,
    grid_level: int,
) -> GaussianProblem:
    """`mol` is left as it was."""
    functional = resolve_functional(xc)
    if not 0 <= whole_number(grid_level, "grid_level") <= 9:
        raise InputError(f"grid_level is {grid_level}; give a level from 0 to 9.")
    spin_is_free = mol.spin is None and not molecule.spin
    mol = mol.copy()
    if isinstance(mol, gto.Mole) and not mol._built:
        mol = _built(mol)
    check_mole(mol)
    neutral = int(mol.atom_charges().sum())
    charge = (molecule.charge or 0) if mol._nelectron is None else int(neutral - mol.nelectron)
    spin = (neutral - charge) % 2 if spin_is_free else molecule.spin or 0
    electrons_by_spin(neutral, charge, spin)
    mol.charge, mol.spin, mol.symmetry, mol.verbose = charge, spin, False, 0
    two_blocks = is_unrestricted(unrestricted, spin)
    if functional.pyscf_name == "hf":
        mf = (scf.uhf.UHF if two_blocks else scf.hf.RHF)(mol)
    else:
        mf = (dft.uks.UKS if two_blocks else dft.rks.RKS)(mol, xc=_pyscf_name(xc, functional))
        mf.grids.level = int(grid_level)
    if density_fit is not None:
        mf = _fitted(mf, density_fit)
    return build(mf, functional, dataclasses.replace(molecule, charge=charge, spin=spin))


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
    one_of_each = {mol.atom_symbol(atom): atom for atom in range(mol.natm)}
    for doubt in filter(None, (_basis_doubt(mol, atom) for atom in one_of_each.values())):
        warnings.warn(doubt, GfjaxWarning, stacklevel=4)


def check_fitting_basis(mol: gto.Mole, auxbasis: Any) -> dict[str, Any]:
    """The fitting basis of each kind of atom that has basis functions."""
    labels = (mol.atom_symbol(atom) for atom in range(mol.natm) if mol.atom_nshells(atom))
    return _checked_bases(auxbasis, labels, "fitting basis")


def _basis_doubt(mol: gto.Mole, atom: int) -> str | None:
    label, charge, shells = mol.atom_symbol(atom), mol.atom_charge(atom), mol.atom_shell_ids(atom)
    if charge and not len(shells):
        return f"{label} has no basis functions; add it to the Mole's basis."
    if charge <= 2 or mol.atom_nelec_core(atom) or label in mol._pseudo:
        return None
    basis = _entry(mol.basis, label, "basis")
    made_for_one = isinstance(basis, str) and _own_ecp(_family(basis), pyscf_element(label)[0])
    # Even STO-3G reaches an exponent of about 2 Z² for the 1s shell.
    if made_for_one or max(mol.bas_exp(shell).max() for shell in shells) < charge**2:
        return (
            f"The basis of {label} has no core functions, but {label} has no core potential, so "
            "the energy will mean little. Name one with ecp or pseudo, or change the basis."
        )
    return None


def _built(mol: gto.Mole) -> gto.Mole:
    mol.output = None  # building would empty the caller's log file
    try:
        with _quiet():
            return mol.build(False, False, verbose=0, spin=None, symmetry=False)
    except _LOOKUP_ERRORS as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"PySCF cannot load this basis or core potential ({cause}); check the names."
        ) from None


def _pyscf_name(xc: Any, functional: Functional) -> str:
    """For a user's functional, a name of the same kind, by which PySCF picks the fitting basis."""
    if isinstance(xc, str):
        return xc
    return functional.pyscf_name or ("pbe0" if functional.is_hybrid else "pbe")


def _fitted(mf: Any, choice: Any) -> Any:
    if not isinstance(choice, bool | np.bool_):
        by_label = check_fitting_basis(mf.mol, choice)
        return mf.density_fit(by_label if isinstance(choice, dict) else choice)
    if not choice:
        return mf
    mf = mf.density_fit()
    try:
        check_fitting_basis(mf.mol, mf.with_df.auxbasis)
    except InputError:  # PySCF names none, or one that lacks an element: it generates the rest
        with _quiet():
            mf.with_df.auxbasis = df.make_auxbasis(mf.mol)
    return mf


def _entry(table: Any, label: str, what: str) -> Any:
    """What a name, or a dict by element or label, gives the atom with this label."""
    if not isinstance(table, dict):
        return table
    try:
        entries = {k if k == "default" else gto.mole._atom_symbol(k): v for k, v in table.items()}
    except _LOOKUP_ERRORS:
        raise InputError(
            f"The keys of the {what} are {list(table)}; use element symbols and 'default'."
        ) from None
    symbol, ghost = pyscf_element(label)
    keys = (label, *([f"GHOST-{symbol}", f"X-{symbol}"] if ghost else []), symbol, "default")
    return next((entries[key] for key in keys if key in entries), None)


def _checked_bases(table: Any, labels: Iterable[str], what: str) -> dict[str, Any]:
    bases = {label: _entry(table, label, what) for label in sorted(set(labels))}
    for label, basis in bases.items():
        _check_basis(basis, label, what)
    return bases


def _check_basis(name: Any, label: str, what: str) -> None:
    shown, symbol = " ".join(repr(name).split())[:60], pyscf_element(label)[0]
    if not isinstance(name, str | list | tuple) or not name:
        example = "def2-svp" if what == "basis" else "def2-universal-jkfit"
        raise InputError(f"The {what} for {symbol} is {shown}; give a name such as {example!r}.")
    if name == "autoaux" and what != "basis":
        return
    if not _has_basis(name, symbol):
        known = gto.basis.ALIAS | gto.basis.GTH_ALIAS
        if _plain(name) in known:
            raise InputError(f"The {what} {shown} lacks {symbol}; choose another.")
        hint = suggestion(_plain(name), known) or " Use one of PySCF's names."
        raise InputError(f"PySCF has no {what} {shown} for {symbol}.{hint}")


def _core_potentials(
    bases: dict[str, Any], functional: Functional, ecp: Any, pseudo: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Each element's ECP or GTH potential: the one named, else the one its basis was made for."""
    switched_off = any(given is not None and not given for given in (ecp, pseudo))
    ecps, pseudos = {}, {}
    for symbol, basis in bases.items():
        if named := _entry(pseudo, symbol, "pseudo"):
            pseudos[symbol] = named
        if named := _named_ecp(ecp, symbol):
            ecps[symbol] = named
        if switched_off or symbol in ecps or symbol in pseudos or not isinstance(basis, str):
            continue
        name = _family(basis)
        if gth := re.search(r"^gth|gth(q\d+)?$", _plain(name)):
            table = table_for(functional.pyscf_name, functional.needs_gradient)
            pseudos[symbol] = f"{table}-{gth[1]}" if gth[1] else table
        elif own := _own_ecp(name, symbol):
            ecps[symbol] = own
    return ecps, pseudos


def _named_ecp(ecp: Any, symbol: str) -> Any:
    """A name for the whole molecule covers the elements that it can; one for an element must."""
    named = _entry(ecp, symbol, "ecp")
    if not (named and isinstance(named, str)) or _has_ecp(named, symbol):
        return named
    if _plain(named) not in gto.basis.ALIAS and not (os.path.isfile(named) or "\n" in named):
        hint = " Give it as pseudo." if "gth" in _plain(named) else " Use one such as 'def2-svp'."
        raise InputError(f"PySCF has no ECP {named[:60]!r}.{hint}")
    if isinstance(ecp, dict) and named != ecp.get("default"):
        raise InputError(f"The ECP {named[:60]!r} lacks {symbol}; choose another.")
    return None


def _family(basis: str) -> str:
    """The name without PySCF's marks for an uncontracted or truncated basis."""
    return re.sub("^unc-?|@.*", "", basis, flags=re.IGNORECASE)


def _own_ecp(basis: str, symbol: str) -> str | None:
    """The name of the core potential that this basis was made for, if any."""
    families = (ecp for start, ecp in _CORE_POTENTIALS.items() if re.match(start, _plain(basis)))
    names = filter(None, (basis, next(families, None)))
    return next((name for name in names if _has_ecp(name, symbol)), None)


def _look_up(load: Callable[[Any, str], Any]) -> Callable[[Any, str], bool]:
    """Whether `load` finds anything. PySCF's own tables are searched once, and a file each time."""

    def finds(name: Any, symbol: str) -> bool:
        with contextlib.suppress(*_LOOKUP_ERRORS), _quiet():
            return bool(load(name, symbol))
        return False

    cached = functools.cache(finds)
    return lambda name, symbol: (cached if _plain(name) in gto.basis.ALIAS else finds)(name, symbol)


@_look_up
def _has_basis(name: Any, symbol: str) -> Any:
    return gto.mole.make_bas_env(*gto.format_basis({symbol: name}).values())


@_look_up
def _has_ecp(name: str, symbol: str) -> Any:
    return gto.basis.load_ecp(name, symbol)


def _plain(name: Any) -> str:
    """A basis name as PySCF's tables key it; empty for a basis given as numbers."""
    return "".join(c for c in name.lower() if c not in "-_ ") if isinstance(name, str) else ""


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """PySCF's advice on a failed look-up would come on top of our one line."""
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        yield
