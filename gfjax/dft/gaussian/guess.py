"""Where the flow starts: from the orbitals, moments or guess that a PySCF object is given."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Float
from pyscf import dft, gto, scf
from pyscf.scf.atom_hf import frac_occ

from gfjax._support.errors import InputError, suggestion
from gfjax._support.warn import warn
from gfjax.dft.gaussian.atoms import free_atoms, is_metal, spherical_density
from gfjax.dft.gaussian.fock import Density, RoughModel
from gfjax.dft.gaussian.preconditioner import Preconditioner

GUESSES = ("minao", "atom", "huckel", "mod_huckel", "1e", "hcore", "sap", "vsap")
TEMPERATURES = (0.04,) * 6  # Ha; of the iterations that settle the d and f shells
OUTER_S = 1.5  # electrons; between the two configurations that bonded metals take


def check_guess(name: Any) -> str:
    """The name of one of PySCF's guesses, as PySCF spells it."""
    if not isinstance(name, str) or name.lower() not in GUESSES:
        hint = suggestion(str(name), GUESSES) or f" Use one of {', '.join(GUESSES)}."
        raise InputError(f"There is no guess {' '.join(repr(name).split())[:40]}.{hint}")
    return name.lower()


def first_guess(
    mf: Any, model: RoughModel, moments: Float[np.ndarray, " atoms"] | None
) -> tuple[Preconditioner, bool]:
    """The preconditioner at the start, and whether that start is a state which the user chose.

    The preconditioner's `occupied` states are the initial orbitals.
    """
    mol, given = mf.mol, _given_density(mf)
    if given is not None:
        density = _by_spin(given, model)
        if (orbitals := _orbitals_of(density, model)) is None:
            return model.aufbau(density), False
        # Where a failed SCF happened to stop is no state that anyone chose.
        return model.at_orbitals(orbitals), bool(mf.converged or not mf.e_tot)
    density = guess_density(mf) if moments is None else _polarised(mf, moments)
    is_atomic = _guess_name(mf) in ("minao", "atom") and not _is_pyscfs_own(mf)
    if is_atomic and any(is_metal(mol, atom) for atom in range(mol.natm)):
        settled = model.settled(density, TEMPERATURES, hold_spins=moments is not None)
        return model.fullest(settled), False
    return model.aufbau(_by_spin(density, model)), False


def guess_density(mf: Any) -> Density:
    """The density of the guess that `mf` names."""
    mol, name = mf.mol, _guess_name(mf)
    if name != "minao" or _is_pyscfs_own(mf):
        return named_density(mf, name)
    if mol.has_ecp() or any(is_metal(mol, a) or mol.atom_charge(a) > 36 for a in range(mol.natm)):
        atoms = free_atoms(mol, OUTER_S)
        return spherical_density(atoms, np.zeros(mol.natm), mol.nao_nr()).sum(axis=0)[None]
    if mol.cart or not mol.atom_charges().all():
        return np.asarray(scf.hf.init_guess_by_minao(mol))[None]
    return _minao_density(mol)[None]


def named_density(mf: Any, name: str) -> Density:
    """PySCF's own guess. It breaks the symmetry between the spins only if that was asked for."""
    helper = mf.copy().set(verbose=0, scf_summary={})
    if name == "vsap" and not hasattr(type(mf), "init_guess_by_vsap"):
        helper = (dft.uks.UKS if isinstance(mf, scf.uhf.UHF) else dft.rks.RKS)(mf.mol)
    helper.init_guess_breaksym = vars(mf).get("init_guess_breaksym", False)
    try:
        density = np.asarray(helper.get_init_guess(mf.mol, name))
    except (ArithmeticError, AssertionError, LookupError, RuntimeError, ValueError) as error:
        raise InputError(
            f"PySCF cannot make its {name!r} guess for this molecule ({type(error).__name__}); "
            "use the default guess."
        ) from error
    return density.reshape(-1, *density.shape[-2:])


def _guess_name(mf: Any) -> str:
    name = mf.init_guess.lower() if isinstance(mf.init_guess, str) else "minao"
    return name if name in GUESSES else "minao"  # as in PySCF


def _is_pyscfs_own(mf: Any) -> bool:
    """Whether only the object can make its guess: it breaks spin symmetry, or is a user's."""
    owners = (mf, *(base for base in type(mf).__mro__ if not base.__module__.startswith("pyscf.")))
    methods = ("get_init_guess", "init_guess_by_minao", "init_guess_by_atom")
    is_replaced = any(name in vars(owner) for owner in owners for name in methods)
    return is_replaced or bool(isinstance(mf, scf.uhf.UHF) and vars(mf).get("init_guess_breaksym"))


def _polarised(mf: Any, moments: Float[np.ndarray, " atoms"]) -> Density:
    """The guess's total density, with the spin density of atoms that have these moments."""
    if not isinstance(mf, scf.uhf.UHF):
        raise InputError("Initial moments need orbitals for each spin; use unrestricted=True.")
    if (np.abs(moments) > mf.mol.atom_charges() + 1e-6).any():
        atom = int(np.argmax(np.abs(moments) - mf.mol.atom_charges()))
        raise InputError(
            f"Atom {atom + 1} has the moment {moments[atom]:g}, but only "
            f"{mf.mol.atom_charge(atom)} electrons; give up minus down electrons for each atom."
        )
    up, down = spherical_density(free_atoms(mf.mol, OUTER_S), moments, mf.mol.nao_nr())
    if _guess_name(mf) in ("minao", "atom"):
        return np.stack([up, down])
    return (guess_density(mf).sum(axis=0) + np.stack([up - down, down - up])) / 2


def _given_density(mf: Any) -> np.ndarray | None:
    """What PySCF would start from in place of a guess: orbitals, a matrix or a checkpoint."""
    if mf.mo_coeff is not None and mf.mo_occ is not None:
        return _density_of_orbitals(mf)
    name = mf.init_guess
    if name is not None and not isinstance(name, str):
        return np.asarray(name)
    if name and name.lower().startswith("chk"):
        try:
            return np.asarray(mf.copy().set(verbose=0).init_guess_by_chkfile())
        except (OSError, KeyError, TypeError):
            fault = f"The chkfile {mf.chkfile} holds no orbitals"
    elif name and name.lower() not in GUESSES:
        fault = f"There is no init_guess {name!r}"
    else:
        return None
    warn(f"{fault}, so the default guess is used.")
    return None


def _density_of_orbitals(mf: Any) -> np.ndarray:
    """Orthonormalised first, since they may be those of a nearby geometry."""
    is_pair = np.ndim(mf.mo_occ[0]) == 1
    pairs = zip(mf.mo_coeff, mf.mo_occ, strict=True) if is_pair else [(mf.mo_coeff, mf.mo_occ)]
    overlap, densities = mf.mol.intor_symmetric("int1e_ovlp"), []
    for c, occupations in ((np.asarray(c), np.asarray(n)) for c, n in pairs):
        if c.shape != (len(overlap), len(occupations)):
            raise InputError(
                f"mo_coeff has the shape {c.shape}, which does not fit {len(overlap)} basis "
                f"functions and {len(occupations)} occupations; set mo_coeff to None."
            )
        c, occupations = c[:, occupations > 0], occupations[occupations > 0]
        values, vectors = np.linalg.eigh(c.conj().T @ overlap @ c)
        c = c @ (vectors / np.sqrt(np.maximum(values, 1e-12))) @ vectors.conj().T
        if not is_pair and isinstance(mf, scf.uhf.UHF) and not (occupations % 1).any():
            by_spin = np.stack([c @ c.conj().T, c * (occupations - 1) @ c.conj().T])
            return by_spin[::-1] if mf.nelec[0] < mf.nelec[1] else by_spin
        densities.append(c * occupations @ c.conj().T)
    return np.stack(densities)


def _by_spin(density: np.ndarray, model: RoughModel) -> Density:
    square = (len(model.orthonormalizer),) * 2
    if density.shape not in (square, (1, *square), (2, *square)) or not np.isfinite(density).all():
        raise InputError(
            f"The initial density is not a finite matrix of the shape {square}, or a pair of them; "
            "correct init_guess."
        )
    if np.abs(density.imag).max() > 1e-10:
        raise InputError("The initial guess is complex; gfjax works with real orbitals.")
    density = (density.real + density.real.mT).reshape(-1, *square) / 2
    return density if len(density) <= len(model.counts) else density.sum(axis=0)[None]


def _orbitals_of(density: Density, model: RoughModel) -> np.ndarray | None:
    """The orbitals, if the density is that of one determinant with the right electrons."""
    inverse = model.orthonormalizer.T @ model.mol.intor_symmetric("int1e_ovlp")
    by_block = np.repeat(density, len(model.counts) // len(density), axis=0) * len(density) / 2
    occupations, natural = np.linalg.eigh(-inverse @ by_block @ inverse.T)
    wanted = np.arange(len(inverse)) < np.array(model.counts)[:, None]
    if np.abs(occupations + wanted).max() > 0.1:
        return None
    return (natural * wanted[:, None])[:, :, : max(model.counts)]


def _minao_density(mol: gto.Mole) -> Float[np.ndarray, "functions functions"]:
    """PySCF's `minao` guess for light atoms, without its search of the ANO file at every call."""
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
