"""A `GaussianProblem` from the settings of a PySCF mean-field object."""

import copy
import hashlib
import json
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float
from pyscf import df, dft, gto, lib, scf

from gfjax._support.buffers import adopt
from gfjax._support.errors import GfjaxWarning, InputError
from gfjax._support.facts import Facts
from gfjax._support.memory import GB, memory_limit, require_memory
from gfjax.dft.gaussian.grid import build_quadrature
from gfjax.dft.gaussian.guess import guess_density, guess_potential
from gfjax.dft.gaussian.integrals import build_repulsion, repulsion_bytes
from gfjax.dft.gaussian.preconditioner import build_preconditioner
from gfjax.dft.gaussian.problem import GaussianProblem, Origin
from gfjax.dft.gaussian.terms import build_terms
from gfjax.dft.xc import Functional
from gfjax.geometry.molecule import Molecule

_DEPENDENT = 1e-6  # overlap eigenvalues below this are pruned, as in PySCF
_MOST_STORED = 1.25 * GB  # of basis values on the grid; the rest are recomputed
_WITHOUT_SYMMETRY = {
    dft.rks_symm.RKS: dft.rks.RKS,
    dft.uks_symm.UKS: dft.uks.UKS,
    scf.hf_symm.RHF: scf.hf.RHF,
    scf.uhf_symm.HF1e: scf.uhf.UHF,
    scf.uhf_symm.UHF: scf.uhf.UHF,
}


def build(mf: Any, functional: Functional, molecule: Molecule) -> GaussianProblem:
    """`mf` is left as it was."""
    mol, unrestricted = mf.mol, isinstance(mf, scf.uhf.UHF)
    counts = [int(n) for n in mf.nelec] if unrestricted else [mol.nelectron // 2]
    auxmol = _fitting_mole(mf)
    spare = _spare_memory(mol, auxmol, functional.is_hybrid, sum(counts))
    x = _orthonormalizer(mol.intor_symmetric("int1e_ovlp"))
    if x.shape[1] < max(counts):
        raise InputError(
            f"The basis has {x.shape[1]} independent functions, too few for {max(counts)} "
            "orbitals. Use a larger basis, or another charge or spin."
        )
    core, kinetic = core_hamiltonian(mol), mol.intor_symmetric("int1e_kin")
    repulsion = build_repulsion(mf, auxmol, functional.is_hybrid)
    density = guess_density(mf)
    potential, exchange = guess_potential(mol, density, functional, repulsion)
    fock = core + potential
    levels, states = np.linalg.eigh(x.T @ fock @ x)
    preconditioner = build_preconditioner(levels, states, x, counts, repulsion, exchange)
    blocks = np.asarray(preconditioner.occupied)

    quadrature = None
    if functional.needs_grid:
        grids = _built_grids(mf, np.stack([density / 2] * 2) if unrestricted else density)
        budget = min(_MOST_STORED, spare / 2)
        quadrature = build_quadrature(
            mol, grids.coords, grids.weights, functional.needs_gradient, budget
        )
    with mol.with_common_origin((0, 0, 0)):
        position = mol.intor_symmetric("int1e_r", comp=3)
    settings = _settings(mf, auxmol, molecule, functional)
    return GaussianProblem(
        initial_orbitals=adopt(blocks if unrestricted else blocks[0]),
        occupation=adopt(np.array(1.0 if unrestricted else 2.0)),
        orthonormalizer=adopt(x),
        kinetic=adopt(x.T @ kinetic @ x),
        external=adopt(x.T @ (core - kinetic) @ x),
        position=adopt(x.T @ position @ x),
        nuclear_repulsion=adopt(np.array(mf.energy_nuc(), float)),
        nuclear_dipole=adopt(mol.atom_charges() @ mol.atom_coords()),
        repulsion=repulsion,
        quadrature=quadrature,
        functional=functional,
        preconditioner=preconditioner,
        field=None,
        facts=Facts(Origin(molecule, blank_copy(mf), settings)),
        terms=build_terms(mf, auxmol, functional),
    )


def core_hamiltonian(mol: gto.Mole) -> Float[np.ndarray, "functions functions"]:
    with warnings.catch_warnings():  # GTH projectors use integrals that PySCF's table omits
        warnings.filterwarnings("ignore", "Function int1e_r.* not found")
        return scf.hf.get_hcore(mol)


def _fitting_mole(mf: Any) -> gto.Mole | None:
    fitting = getattr(mf, "with_df", None)
    if not fitting:
        return None
    return fitting.auxmol or df.addons.make_auxmol(mf.mol, fitting.auxbasis)


def _spare_memory(mol: gto.Mole, auxmol: gto.Mole | None, hybrid: bool, orbitals: int) -> float:
    functions, fit = int(mol.nao_nr()), None if auxmol is None else int(auxmol.nao_nr())
    needed = repulsion_bytes(functions, fit, hybrid) + 8 * 40 * functions**2
    if fit is None:
        needed += repulsion_bytes(functions, None, False) / 2  # while the integrals are unpacked
        remedy = "Use density fitting, or a smaller basis."
    else:
        needed += 8 * fit * (2 * fit + 4 * functions * orbitals)
        remedy = "Use a smaller basis, a functional with no exact exchange, or plane waves."
    require_memory(needed, f"A problem of {functions} basis functions", remedy)
    return memory_limit() - needed


def _orthonormalizer(
    overlap: Float[np.ndarray, "functions functions"],
) -> Float[np.ndarray, "functions basis"]:
    """S^(-1/2), in which orbitals carry over between nearby geometries, unless S is singular."""
    values, vectors = np.linalg.eigh(overlap)
    kept = values > _DEPENDENT
    x = vectors[:, kept] / np.sqrt(values[kept])
    if kept.all():
        return x @ vectors.T
    warnings.warn(
        f"The basis is linearly dependent: pruned {np.sum(~kept)} of {len(kept)} functions, whose "
        f"overlap eigenvalues are below {_DEPENDENT:g}.",
        GfjaxWarning,
        stacklevel=5,
    )
    return x


def _built_grids(mf: Any, density: np.ndarray) -> Any:
    if mf.grids.coords is not None:
        return mf.grids
    if mf.small_rho_cutoff > 1e-20:  # PySCF thins the grid by the guess density
        return mf.copy().set(grids=mf.grids.copy()).initialize_grids(dm=density).grids
    return mf.grids.copy().build(sort_grids=False)


def blank_copy(mf: Any) -> Any:
    """The settings alone, without symmetry, sharing nothing that either object may change."""
    blank, mol = mf.copy(), mf.mol.copy()
    if hasattr(mf, "undo_df") and not mf.with_df:
        blank = blank.undo_df()
    for adapted, plain in _WITHOUT_SYMMETRY.items():  # the flow keeps to no point group
        if isinstance(blank, adapted):
            blank = lib.view(blank, lib.replace_class(type(blank), adapted, plain))
            vars(blank).pop("irrep_nelec", None)
    mol.symmetry, mol.groupname, mol.symm_orb = False, "C1", None
    for name in ("with_df", "grids", "nlcgrids", "second_grids", "_numint"):
        if getattr(blank, name, None):
            setattr(blank, name, getattr(blank, name).copy())
    if hasattr(blank, "with_df"):
        blank.with_df._cderi_to_save = None
        blank.with_df.auxbasis = None  # or an equal copy would not be taken
        blank.with_df.auxbasis = copy.deepcopy(mf.with_df.auxbasis)
    blank.reset(mol)
    if hasattr(mf, "grids"):
        blank.grids.atom_grid = copy.deepcopy(mf.grids.atom_grid)
        if mf.grids.coords is not None:  # a grid made by hand cannot be built again
            blank.grids.set(coords=mf.grids.coords.copy(), weights=mf.grids.weights.copy())
    blank.chkfile = blank._chkfile = None
    return blank.set(mo_coeff=None, mo_occ=None, mo_energy=None, e_tot=0, converged=False)


def _settings(
    mf: Any, auxmol: gto.Mole | None, molecule: Molecule, functional: Functional
) -> dict[str, Any]:
    mol = mf.mol
    return {
        "discretisation": "gaussian",
        "symbols": [mol.atom_symbol(atom) for atom in range(mol.natm)],
        "positions": mol.atom_coords().tolist(),
        "charge": molecule.charge,
        "spin": molecule.spin,
        "unrestricted": isinstance(mf, scf.uhf.UHF),
        "basis": _name(mol.basis, mol._basis),
        "basis_functions": int(mol.nao_nr()),
        "core_potential": _name(mol.pseudo or mol.ecp, mol._ecp | mol._pseudo)
        if mol.has_ecp()
        else None,
        "fitting_basis": None if auxmol is None else _name(auxmol.basis, auxmol._basis),
        "grid_level": int(mf.grids.level) if functional.needs_grid else None,
    }


def _name(given: Any, parsed: dict[str, Any]) -> str:
    """The name of a basis or potential, or a digest of one given as numbers."""
    parts = list(given.values()) if isinstance(given, dict) else [given]
    if all(isinstance(part, str) and "\n" not in part for part in parts):
        return ", ".join(sorted({part.lower() for part in parts}))
    text = json.dumps(parsed, sort_keys=True, default=lambda array: np.asarray(array).tolist())
    return f"custom {hashlib.sha256(text.encode()).hexdigest()[:8]}"
