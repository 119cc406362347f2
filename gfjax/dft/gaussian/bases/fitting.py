"""The fitting basis: for each element PySCF's choice if that suits, and else a generated one."""

import contextlib
from typing import Any

from pyscf import df, gto

from gfjax._support.errors import InputError
from gfjax._support.warn import warn
from gfjax.dft.gaussian.bases.atom import Atom, Shells, atoms_of
from gfjax.dft.gaussian.bases.library import (
    LOOKUP_ERRORS,
    Loaded,
    Named,
    as_named,
    entry,
    load_bases,
    shells_of,
)
from gfjax.geometry.molecule import pyscf_element

MOST_ERROR = 0.01  # Ha, for one atom
_GENERATED = "generated"
_HIGHEST_SHOWN = 4  # g, which gives the fit i functions; PySCF fails on much higher ones


def check_fitting_basis(mol: gto.Mole, auxbasis: Any) -> dict[str, Any]:
    """The fitting basis of each kind of atom that has basis functions."""
    labels = (mol.atom_symbol(atom) for atom in range(mol.natm) if mol.atom_nshells(atom))
    return load_bases(auxbasis, labels, "fitting basis")


def named_fitting(mol: gto.Mole, auxbasis: Any, exchange: bool) -> Any:
    """What to give PySCF for the user's choice."""
    by_label = check_fitting_basis(mol, auxbasis)
    is_one_name = isinstance(auxbasis, str) and all(x == auxbasis for x in by_label.values())
    warn_of_fitting(mol, by_label, exchange)
    return auxbasis if is_one_name else by_label


def default_fitting(mol: gto.Mole, xc: str, exchange: bool) -> Any:
    """`exchange` says whether exact exchange is fitted too."""
    choice = _pyscfs_choice(mol, xc)
    by_label = check_fitting_basis(mol, choice)
    if not (unsuited := fitting_errors(mol, by_label, exchange, MOST_ERROR)):
        return choice
    atoms = atoms_of(mol)
    by_label |= {label: generated(*atoms[label], exchange) for label in unsuited}
    warn_of_fitting(mol, by_label, exchange)
    return by_label


def warn_of_fitting(mol: gto.Mole, auxbasis: Any, exchange: bool) -> None:
    """Warn if a fitting basis, in any of PySCF's forms, is far too poor for one of the atoms."""
    if auxbasis is None:
        auxbasis = df.make_auxbasis(_silent(mol))
    if errors := fitting_errors(mol, auxbasis, exchange, MOST_ERROR):
        label = max(errors, key=errors.__getitem__)
        warn(
            f"The fitting basis does not suit the basis of {', '.join(errors)}: it errs by up to "
            f"{errors[label]:.2g} Ha on each {label} atom. Leave the choice to gaussian_problem, "
            "name another such as 'autoaux', or use exact integrals."
        )


def fitting_errors(mol: gto.Mole, auxbasis: Any, exchange: bool, above: float) -> dict[str, float]:
    errors = {}
    for label, (atom, shells) in atoms_of(mol).items():
        given = entry(auxbasis, label, "fitting basis")
        if isinstance(given, str) and given == "autoaux":
            fitting = _autoaux(atom, shells)
        else:
            fitting = shells_of(given, pyscf_element(label)[0]) or []
        errors[label] = atom.fitting_error(shells, fitting, exchange)
    return {label: error for label, error in errors.items() if error > above}


def generated(atom: Atom, shells: Shells, exchange: bool) -> Loaded:
    """AutoAux: Stoychev, Auer and Neese, J. Chem. Theory Comput. 13, 554 (2017).

    It fits products on one atom. Those between atoms are wider and less round than a small basis
    suggests, so it is also shown a diffuse function of each momentum up to d or f.
    """
    widest = min(row[0] for shell in shells for row in shell[1:] if not isinstance(row, int))
    diffuse = [[ell, [widest * (1 + ell) / 2, 1.0]] for ell in range(3 + (atom.number > 56))]
    low = [shell for shell in shells if shell[0] <= _HIGHEST_SHOWN]
    fitting = _autoaux(atom, low + diffuse)
    if atom.fitting_error(shells, fitting, exchange) > MOST_ERROR / 10:
        # A long contraction hides its tight primitives from AutoAux.
        fitting = _autoaux(atom, gto.uncontract(low) + diffuse)
    return Loaded(fitting, _GENERATED)


def _autoaux(atom: Atom, shells: Shells) -> Shells:
    symbol = gto.elements.ELEMENTS[atom.number]
    try:
        alone = gto.M(atom=symbol, basis={symbol: shells}, spin=None, verbose=0)
        return list(df.make_auxmol(alone, "autoaux")._basis[symbol])
    except LOOKUP_ERRORS:
        raise InputError(
            f"PySCF's autoaux fails for the basis of {symbol}; leave the fitting basis unnamed."
        ) from None


def _pyscfs_choice(mol: gto.Mole, xc: str) -> Any:
    """What `density_fit()` takes, completed for the elements that it lacks."""
    named = _silent(mol)
    if isinstance(mol.basis, dict):
        named.basis = {label: as_named(given) for label, given in mol.basis.items()}
        first, *others = named.basis.values()
        was_looked_up = any(isinstance(given, Loaded) for given in mol.basis.values())
        if was_looked_up and isinstance(first, str) and all(name == first for name in others):
            named.basis = first
    # PySCF takes this spelling for a functional that has not been set yet.
    choice = None if xc == "LDA,VWN" else df.addons.predefined_auxbasis(named, named.basis, xc)
    with contextlib.suppress(InputError):
        if all(isinstance(x, str) for x in check_fitting_basis(mol, choice).values()):
            return choice
    return {  # where PySCF knows no name, it generates even-tempered functions
        label: found if isinstance(found, str) else Named(found, _GENERATED)
        for label, found in df.make_auxbasis(named).items()
    }


def _silent(mol: gto.Mole) -> gto.Mole:
    """A shallow copy, through which PySCF prints nothing."""
    return mol.copy(deep=False).set(verbose=0)
