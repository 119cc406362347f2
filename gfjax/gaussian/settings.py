"""From gfjax's keywords to the PySCF objects that mean the same."""

import contextlib
import dataclasses
import io
import warnings
from collections.abc import Iterator
from typing import Any

from pyscf import df, dft, gto, scf

from gfjax.errors import GfjaxWarning, InputError, suggestion
from gfjax.gaussian.build import build
from gfjax.gaussian.mirror import check_mole
from gfjax.gaussian.problem import GaussianProblem
from gfjax.molecule import Molecule, electrons_by_spin, is_unrestricted, whole_number
from gfjax.xc import Functional, resolve_functional

# Families whose core potentials PySCF files under another name than the basis
_CORE_POTENTIALS = {"ccecphe": "ccecp-he", "ccecpreg": "ccecp-reg", "ccecp28": "ccecp28"}
_CORE_POTENTIALS |= {"ccecp36": "ccecp36", "ccecp": "ccecp", "bfd": "bfd-pp"}
_LOOKUP_ERRORS = (
    RuntimeError,
    KeyError,
    ValueError,
    IndexError,
    OSError,
    TypeError,
    AssertionError,
)


def is_mole(system: Any) -> bool:
    return isinstance(system, gto.MoleBase)


def make_mole(molecule: Molecule, basis: Any, xc: Any, ecp: Any, pseudo: Any) -> gto.Mole:
    atoms = list(zip(molecule.symbols, molecule.ghosts, strict=True))
    real = sorted({symbol for symbol, ghost in atoms if not ghost})
    if molecule.cell is not None:
        message = "Gaussian problems are not periodic, so the cell is ignored. Plane waves use it."
        warnings.warn(message, GfjaxWarning, stacklevel=3)
    if ecp is None and pseudo is None:
        names = {symbol: _basis_of(symbol, basis) for symbol in real}
        ecp = {symbol: found for symbol in real if (found := _own_ecp(names[symbol], symbol))}
        table = "gth-pbe" if resolve_functional(xc).needs_gradient else "gth-pade"
        pseudo = {symbol: table for symbol in real if "gth" in _plain(names[symbol])}
    ecp, pseudo = ({s: p for s in real} if p and isinstance(p, str) else p for p in (ecp, pseudo))
    for symbol in sorted(set(molecule.symbols)):
        _check_basis(_basis_of(symbol, basis), symbol, "basis")
    labels = [f"ghost-{symbol}" if ghost else symbol for symbol, ghost in atoms]
    mol = gto.Mole(atom=list(zip(labels, molecule.positions.tolist(), strict=True)), unit="bohr")
    try:
        with _quiet():
            mol.build(False, False, verbose=0, basis=basis, ecp=ecp, pseudo=pseudo, spin=None)
    except _LOOKUP_ERRORS as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"PySCF cannot load this basis or core potential ({cause}); check the names."
        ) from error
    return mol


def build_from_settings(
    mol: gto.Mole,
    molecule: Molecule,
    xc: Any,
    unrestricted: bool | None,
    density_fit: Any,
    grid_level: int,
) -> GaussianProblem:
    functional = resolve_functional(xc)
    if not 0 <= whole_number(grid_level, "grid_level") <= 9:
        raise InputError(f"grid_level is {grid_level}; give a level from 0 to 9.")
    mol = mol.copy() if mol._built else mol.copy().build()
    check_mole(mol)
    charge, spin = molecule.charge or 0, molecule.spin or 0
    electrons_by_spin(int(mol.atom_charges().sum()), charge, spin)
    mol.charge, mol.spin, mol.symmetry, mol.verbose = charge, spin, False, 0
    two_blocks = is_unrestricted(unrestricted, spin)
    if functional.pyscf_name == "hf":
        mf = (scf.uhf.UHF if two_blocks else scf.hf.RHF)(mol)
    else:
        mf = (dft.uks.UKS if two_blocks else dft.rks.RKS)(mol, xc=_pyscf_name(xc, functional))
        mf.grids.level = int(grid_level)
    if density_fit:
        mf = mf.density_fit(None if density_fit is True else density_fit)
        _check_fitting_basis(mf, chosen_by_pyscf=density_fit is True)
    return build(mf, functional, dataclasses.replace(molecule, charge=charge, spin=spin))


def _pyscf_name(xc: Any, functional: Functional) -> str:
    """For a user's functional, a name of the same kind, by which PySCF picks the fitting basis."""
    if isinstance(xc, str):
        return xc
    return functional.pyscf_name or ("pbe0" if functional.is_hybrid else "pbe")


def _check_fitting_basis(mf: Any, chosen_by_pyscf: bool) -> None:
    try:
        for symbol in {mf.mol.atom_pure_symbol(atom).split("-")[-1] for atom in range(mf.mol.natm)}:
            if mf.with_df.auxbasis is not None:
                _check_basis(_basis_of(symbol, mf.with_df.auxbasis), symbol, "fitting basis")
    except InputError:
        if not chosen_by_pyscf:
            raise
        mf.with_df.auxbasis = None  # PySCF then generates what its tables lack
    with _quiet():
        mf.with_df.auxbasis = mf.with_df.auxbasis or df.make_auxbasis(mf.mol)


def _basis_of(symbol: str, basis: Any) -> Any:
    return basis.get(symbol, basis.get("default")) if isinstance(basis, dict) else basis


def _check_basis(name: Any, symbol: str, what: str) -> None:
    if not isinstance(name, str | list | tuple) or not name:
        raise InputError(f"The {what} for {symbol} is {name!r}; give a name such as 'def2-svp'.")
    if name == "autoaux":
        return
    try:
        with _quiet():
            gto.format_basis({symbol: name})
    except _LOOKUP_ERRORS as error:
        shown = repr(name)[:60]
        if _plain(name) in gto.basis.ALIAS | gto.basis.GTH_ALIAS:
            raise InputError(f"The {what} {shown} lacks {symbol}; choose another.") from error
        hint = suggestion(_plain(name), gto.basis.ALIAS) or " Use one of PySCF's names."
        raise InputError(f"PySCF has no {what} {shown} for {symbol}.{hint}") from error


def _own_ecp(basis: Any, symbol: str) -> str | None:
    """The name of the core potential that this basis was made for, if any."""
    name = _plain(basis).removeprefix("unc").split("@")[0]
    family = next((ecp for key, ecp in _CORE_POTENTIALS.items() if name.startswith(key)), None)
    candidates = [family, name]
    if "def2" in name:
        candidates.append("def2-svp")  # the whole family shares one set
    if name.endswith("pp"):
        candidates.append("cc-pvdz-pp" if "ccp" in name else None)  # and so does this one
    for candidate in filter(None, candidates):
        with contextlib.suppress(*_LOOKUP_ERRORS), _quiet():
            if gto.basis.load_ecp(candidate, symbol):
                return candidate
    return None


def _plain(name: Any) -> str:
    """A basis name as PySCF's tables key it; empty for a basis given as numbers."""
    return "".join(c for c in name.lower() if c not in "-_ ") if isinstance(name, str) else ""


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """PySCF's advice on a failed look-up would come on top of our one line."""
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        yield
