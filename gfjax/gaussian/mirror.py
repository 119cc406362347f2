"""`from_pyscf`: the problem that a PySCF mean-field object would solve, or a refusal."""

import dataclasses
from typing import Any

import numpy as np
from pyscf import df, dft, gto, scf

from gfjax.errors import InputError
from gfjax.gaussian.build import build
from gfjax.gaussian.problem import GaussianProblem
from gfjax.molecule import Molecule, electrons_by_spin
from gfjax.problem import require_float64
from gfjax.xc import resolve_functional

# Classes from these modules change how PySCF gets to the answer, but not the energy.
_PLAIN_MODULES = {
    "builtins",
    "pyscf.lib.misc",
    "pyscf.df.df_jk",
    "pyscf.soscf.newton_ah",
    *(f"pyscf.scf.{name}" for name in ("hf", "uhf", "hf_symm", "uhf_symm")),
    *(f"pyscf.dft.{name}" for name in ("rks", "uks", "rks_symm", "uks_symm")),
}
_FEATURES = {
    "solvent": "a solvent model",
    "smearing": "smearing",
    "rohf": "ROHF or ROKS",
    "ghf": "GHF or GKS",
    "x2c": "the X2C Hamiltonian",
    "qmmm": "QM/MM charges",
    "pbc": "a periodic cell",
    "sgx": "seminumerical exchange (SGX)",
    "dispersion": "a dispersion correction",
}
_SETTINGS = {
    "disp": "a dispersion correction (disp)",
    "gcp": "a counterpoise correction (gcp)",
    "nlc": "non-local correlation (nlc)",
    "omega": "range separation (omega)",
    "only_dfj": "fitting of the Coulomb term alone (only_dfj)",
    "irrep_nelec": "fixed occupations by symmetry (irrep_nelec)",
}
_MODEL_METHODS = (
    *("get_hcore", "get_ovlp", "get_veff", "get_jk", "get_j", "get_k", "get_fock", "get_occ"),
    *("make_rdm1", "energy_elec", "energy_tot", "energy_nuc"),
)


def from_pyscf(mf: Any) -> GaussianProblem:
    """Mirror an RHF, UHF, RKS or UKS object: its basis, core potentials, grid and fitting basis.

    A setting that would change the energy and cannot be mirrored is refused by name.
    """
    require_float64()
    if not isinstance(mf, scf.hf.SCF):
        raise InputError(f"from_pyscf takes an RHF, UHF, RKS or UKS, not a {type(mf).__name__}.")
    if feature := _unsupported(mf):
        raise InputError(f"gfjax cannot mirror {feature}; remove it, or use a plain RKS or UKS.")
    mol = mf.mol
    check_mole(mol)
    functional = resolve_functional(mf.xc if isinstance(mf, dft.rks.KohnShamDFT) else "hf")
    up, down = mf.nelec if isinstance(mf, scf.uhf.UHF) else mol.nelec
    if up != down and not isinstance(mf, scf.uhf.UHF):
        raise InputError("gfjax cannot mirror a restricted open shell (ROHF); use UHF or UKS.")
    neutral = int(mol.atom_charges().sum())
    charge, spin = int(neutral - up - down), int(up - down)
    electrons_by_spin(neutral, charge, spin)
    molecule = dataclasses.replace(_molecule_of(mol), charge=charge, spin=spin)
    return build(mf, functional, molecule)


def check_mole(mol: gto.MoleBase) -> None:
    if not isinstance(mol, gto.Mole):
        raise InputError("Gaussian problems are not periodic; use plane_wave_problem for a cell.")
    if mol.omega:
        raise InputError("gfjax cannot mirror range separation (mol.omega); set it to zero.")
    if mol.nao_nr() == 0:
        raise InputError(
            "The Mole has no basis functions; give it atoms and a basis, and build it."
        )


def _molecule_of(mol: gto.Mole) -> Molecule:
    labels = [mol.atom_pure_symbol(atom) for atom in range(mol.natm)]
    symbols = tuple(label.split("-")[-1] for label in labels)
    ghosts = tuple(bool(gto.is_ghost_atom(label)) for label in labels)
    return Molecule(symbols, np.array(mol.atom_coords()), ghosts)


def _unsupported(mf: Any) -> str | None:
    for base in type(mf).__mro__:
        path = f"{base.__module__}.{base.__name__}"
        if feature := next((text for key, text in _FEATURES.items() if key in path.lower()), None):
            return f"{feature} ({base.__name__})"
    for base in type(mf).__mro__:
        if base.__module__ not in _PLAIN_MODULES and set(_MODEL_METHODS) & set(vars(base)):
            return f"the class {base.__name__}"
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        return f"the class {type(mf).__name__}"
    for name, text in _SETTINGS.items():
        if getattr(mf, name, None):
            return text
    for name in _MODEL_METHODS:
        if name in vars(mf):
            return f"a replaced {name} method"
    if (fitting := getattr(mf, "with_df", None)) and type(fitting) is not df.DF:
        return f"the fitting class {type(fitting).__name__}"
    if hasattr(mf, "_scf") and getattr(mf._scf, "with_df", None) is not (fitting or None):
        return "density fitting of the Newton step alone"
    numint = getattr(mf, "_numint", None)
    if numint is not None and any(map(callable, vars(numint).values())):
        return "a functional set by define_xc_"
    return None
