"""A `GaussianProblem` from the settings of a PySCF mean-field object."""

import copy
from typing import Any

import numpy as np
from jaxtyping import Float
from pyscf import df, dft, gto, lib, scf

from gfjax._support.buffers import adopt
from gfjax._support.devices import ALONE, Share
from gfjax._support.errors import InputError
from gfjax._support.facts import Facts
from gfjax._support.memory import require_memory
from gfjax._support.warn import warn
from gfjax.dft.gaussian.bases.library import name_of
from gfjax.dft.gaussian.fock import RoughModel
from gfjax.dft.gaussian.grid import quadrature_bytes, start_quadrature
from gfjax.dft.gaussian.guess import GUESSES, first_guess, guess_density
from gfjax.dft.gaussian.integrals import build_repulsion, integral_bytes, working_bytes
from gfjax.dft.gaussian.nuclear.derivatives import build_nuclei
from gfjax.dft.gaussian.one_electron import (
    SpinPotential,
    core_hamiltonian,
    describe_hamiltonian,
    is_custom,
    position_matrices,
)
from gfjax.dft.gaussian.problem import GaussianProblem, Origin, nearest_atoms
from gfjax.dft.gaussian.set_aside import set_aside
from gfjax.dft.gaussian.terms import build_terms, describe_terms
from gfjax.dft.gaussian.threads import threads_for
from gfjax.dft.xc import Functional
from gfjax.geometry.molecule import Molecule

DEPENDENT = 1e-6  # overlap eigenvalues below this are pruned, as in PySCF
_ENVIRONMENTS = ("with_x2c", "with_solvent")
_WITHOUT_SYMMETRY = {
    dft.rks_symm.RKS: dft.rks.RKS,
    dft.uks_symm.UKS: dft.uks.UKS,
    scf.hf_symm.RHF: scf.hf.RHF,
    scf.uhf_symm.HF1e: scf.uhf.UHF,
    scf.uhf_symm.UHF: scf.uhf.UHF,
}


def build(
    mf: Any,
    functional: Functional,
    molecule: Molecule,
    *,
    orthonormalizer: Float[np.ndarray, "functions basis"] | None = None,
    share: Share = ALONE,
) -> GaussianProblem:
    """`mf` is left as it was. Given a `share` of the large arrays, the result must be split."""
    # Exact integrals and those of a core potential or a solvent are one long call of PySCF's.
    needs_openmp = not vars(mf).get("with_df") or mf.mol.has_ecp() or "with_solvent" in vars(mf)
    with threads_for(int(mf.mol.nao_nr()), needs_openmp):
        return _build(mf, functional, molecule, orthonormalizer, share)


def _build(
    mf: Any, functional: Functional, molecule: Molecule, x: np.ndarray | None, share: Share
) -> GaussianProblem:
    mol, unrestricted = mf.mol, isinstance(mf, scf.uhf.UHF)
    counts = [int(n) for n in mf.nelec] if unrestricted else [mol.nelectron // 2]
    auxmol = fitting_mole(mf)
    _require_memory(mf, auxmol, functional, counts, share.count)
    if x is None:
        x = share.as_on_first(lowdin_basis(mol.intor_symmetric("int1e_ovlp")))
    if x.shape[1] < max(counts):
        raise InputError(
            f"The basis has {x.shape[1]} independent functions, too few for {max(counts)} "
            "orbitals. Use a larger basis, or another charge or spin."
        )
    quadrature = start_quadrature(mol, _grids(mf), share) if functional.needs_grid else lambda: None
    given_core, nuclear_repulsion = core_hamiltonian(mf), float(mf.energy_nuc())
    core, terms = given_core, build_terms(mf, auxmol, functional, share)
    if core.ndim == 3:
        core, terms = core.mean(axis=0), (*terms, SpinPotential(adopt((core[0] - core[1]) / 2)))
    kinetic = mol.intor_symmetric("int1e_kin")
    repulsion = build_repulsion(mf, auxmol, functional.is_hybrid, share=share)
    model = RoughModel(mol, x, x.T @ core @ x, repulsion, functional, counts, share)
    preconditioner, is_given = first_guess(mf, model, _moments(mol, molecule))
    blocks = np.asarray(preconditioner.occupied)

    settings = _settings(mf, auxmol, molecule, functional)
    settings |= describe_hamiltonian(mf, given_core, nuclear_repulsion)
    settings |= describe_terms(mf, functional)
    held = _held_integrals(mf)
    if is_custom(mf):  # a user's function may read variables that change later
        held |= {"get_hcore": given_core, "energy_nuc": nuclear_repulsion}
    return GaussianProblem(
        initial_orbitals=adopt(blocks if unrestricted else blocks[0]),
        occupation=adopt(np.array(1.0 if unrestricted else 2.0)),
        orthonormalizer=adopt(x),
        kinetic=adopt(x.T @ kinetic @ x),
        external=adopt(x.T @ (core - kinetic) @ x),
        position=adopt(x.T @ position_matrices(mf) @ x),
        nuclear_repulsion=adopt(np.array(nuclear_repulsion)),
        nuclear_dipole=adopt(mol.atom_charges() @ mol.atom_coords()),
        repulsion=repulsion,
        quadrature=quadrature(),
        functional=functional,
        preconditioner=preconditioner,
        field=None,
        facts=Facts(Origin(molecule, blank_copy(mf), settings, held, start_is_given=is_given)),
        nuclei=build_nuclei(mf, functional),
        terms=terms,
    )


def fitting_mole(mf: Any) -> gto.Mole | None:
    fitting = vars(mf).get("with_df")
    if not fitting:
        return None
    return fitting.auxmol or df.addons.make_auxmol(mf.mol, fitting.auxbasis)


def _held_integrals(mf: Any) -> dict[str, Any]:
    """The two-electron integrals that stand in for the Mole's own, by PySCF's names for them."""
    fitting = vars(mf).get("with_df")
    if not fitting:
        return {} if mf._eri is None else {"_eri": mf._eri}
    if fitting._cderi is None or isinstance(fitting._cderi, np.ndarray):
        return {} if fitting._cderi is None else {"_cderi": fitting._cderi}
    return {"_cderi": np.concatenate([block.copy() for block in fitting.loop()])}  # from a file


def _moments(mol: gto.Mole, molecule: Molecule) -> Float[np.ndarray, " atoms"] | None:
    if molecule.moments is None:
        return None
    return np.array(molecule.moments)[nearest_atoms(mol, molecule)] * (mol.atom_charges() > 0)


def needed_memory(
    mf: Any, auxmol: gto.Mole | None, functional: Functional, counts: list[int], shares: int = 1
) -> float:
    """The bytes that building and solving take at their peak, from sizes alone."""
    mol, functions = mf.mol, int(mf.mol.nao_nr())
    needed = 8 * 40 * functions**2 + integral_bytes(mol, auxmol, functional.is_hybrid) / shares
    needed += working_bytes(mol, auxmol, functional.has_exact_exchange)
    if functional.is_range_separated:
        needed += integral_bytes(mol, auxmol, True) / shares
    if functional.needs_grid:
        needed += quadrature_bytes(mol, mf.grids) / shares
    if auxmol is not None:  # the preconditioner's response
        fit = int(auxmol.nao_nr())
        needed += 8 * fit * (fit + functions * max(counts) * len(counts) / shares)
    return needed


def _require_memory(
    mf: Any, auxmol: gto.Mole | None, functional: Functional, counts: list[int], shares: int
) -> None:
    remedy = "Use a smaller basis, or plane waves."
    require_memory(
        needed_memory(mf, auxmol, functional, counts, shares),
        f"A problem of {mf.mol.nao_nr()} basis functions",
        "Use density fitting, or a smaller basis." if auxmol is None else remedy,
    )


def lowdin_basis(
    overlap: Float[np.ndarray, "functions functions"],
) -> Float[np.ndarray, "functions basis"]:
    """S^(-1/2), in which orbitals carry over between nearby geometries, unless S is singular."""
    values, vectors = np.linalg.eigh(overlap)
    kept = values > DEPENDENT
    x = vectors[:, kept] / np.sqrt(values[kept])
    if kept.all():
        return x @ vectors.T
    warn(
        f"The basis is linearly dependent: pruned {np.sum(~kept)} of {len(kept)} functions, whose "
        f"overlap eigenvalues are below {DEPENDENT:g}."
    )
    return x


def _grids(mf: Any) -> Any:
    if mf.grids.coords is None and mf.small_rho_cutoff > 1e-20:  # PySCF thins it by the guess
        density = guess_density(mf).sum(axis=0)
        density = np.stack([density / 2] * 2) if isinstance(mf, scf.uhf.UHF) else density
        return mf.copy().set(grids=mf.grids.copy()).initialize_grids(dm=density).grids
    return mf.grids


def blank_copy(mf: Any) -> Any:
    """The settings alone, without symmetry, sharing nothing that either object may change."""
    blank, mol = mf.copy().set(_set_aside=set_aside(mf)), mf.mol.copy()
    if "with_df" in vars(mf) and not mf.with_df:
        blank = blank.undo_df()
    for adapted, plain in _WITHOUT_SYMMETRY.items():  # the flow keeps to no point group
        if isinstance(blank, adapted):
            blank = lib.view(blank, lib.replace_class(type(blank), adapted, plain))
            vars(blank).pop("irrep_nelec", None)
    mol.symmetry, mol.groupname, mol.symm_orb = False, "C1", None
    for name in ("with_df", "grids", "nlcgrids", "second_grids", "_numint", *_ENVIRONMENTS):
        if vars(blank).get(name):
            setattr(blank, name, getattr(blank, name).copy())
    if "with_df" in vars(blank):
        blank.with_df._cderi_to_save = None
        blank.with_df.auxbasis = None  # or an equal copy would not be taken
        blank.with_df.auxbasis = copy.deepcopy(mf.with_df.auxbasis)
    if vars(blank).get("mm_mol") is not None:
        blank.mm_mol = blank.mm_mol.copy()
    if hasattr(vars(blank).get("with_solvent"), "radii_table"):
        blank.with_solvent.radii_table = copy.deepcopy(mf.with_solvent.radii_table)
    blank.reset(mol)
    for name in ("grids", "nlcgrids") if "grids" in vars(mf) else ():
        old, new = getattr(mf, name), getattr(blank, name)
        new.atom_grid = copy.deepcopy(old.atom_grid)
        if old.coords is not None:  # a grid made by hand cannot be built again
            new.set(coords=old.coords.copy(), weights=old.weights.copy())
    if not isinstance(mf.init_guess, str) or mf.init_guess.lower() not in GUESSES:
        blank.init_guess = "minao"
    blank.chkfile = blank._chkfile = None
    return blank.set(mo_coeff=None, mo_occ=None, mo_energy=None, e_tot=0, converged=False)


def _settings(
    mf: Any, auxmol: gto.Mole | None, molecule: Molecule, functional: Functional
) -> dict[str, Any]:
    mol = mf.mol
    fitting_basis = None if auxmol is None else name_of(auxmol.basis, auxmol._basis)
    if auxmol is not None and mf.with_df._cderi is not None and mf.with_df.auxmol is None:
        fitting_basis = "held integrals"
    moments = {} if molecule.moments is None else {"moments": list(molecule.moments)}
    return {
        "discretisation": "gaussian",
        "symbols": [mol.atom_symbol(atom) for atom in range(mol.natm)],
        "positions": mol.atom_coords().tolist(),
        "charge": molecule.charge,
        "spin": molecule.spin,
        "unrestricted": isinstance(mf, scf.uhf.UHF),
        "basis": name_of(mol.basis, mol._basis),
        "basis_functions": int(mol.nao_nr()),
        "core_potential": name_of(mol.pseudo or mol.ecp, mol._ecp | mol._pseudo)
        if mol.has_ecp()
        else None,
        "fitting_basis": fitting_basis,
        "grid_level": int(mf.grids.level) if functional.needs_grid else None,
    } | moments
