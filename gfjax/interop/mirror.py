"""`from_pyscf`: the problem that a PySCF mean-field object would solve, or a refusal."""

from typing import Any

import numpy as np
from pyscf import df, dft, gto, scf

from gfjax._support.checks import require_float64
from gfjax._support.errors import InputError
from gfjax._support.warn import warn
from gfjax.dft.filling.open_shell import restricted_open_shell
from gfjax.dft.filling.start import smeared
from gfjax.dft.gaussian.bases.fitting import check_fitting_basis, warn_of_fitting
from gfjax.dft.gaussian.bases.mole import check_mole
from gfjax.dft.gaussian.build import build
from gfjax.dft.gaussian.method import functional_of
from gfjax.dft.gaussian.problem import GaussianProblem
from gfjax.geometry.molecule import ATOMIC_NUMBERS, Molecule, electrons_by_spin, pyscf_element
from gfjax.interop.differences import check_smearing_name, warn_of_differences
from gfjax.interop.open_shell import as_unrestricted

# Classes from these modules change nothing in the energy that gfjax does not mirror.
_PLAIN_MODULES = {
    "builtins",
    "pyscf.lib.misc",
    "pyscf.df.df_jk",
    "pyscf.soscf.newton_ah",
    "pyscf.solvent._attach_solvent",
    *("pyscf.x2c.sfx2c1e", "pyscf.x2c.x2c", "pyscf.qmmm.itrf"),
    *(f"pyscf.scf.{name}" for name in ("hf", "rohf", "uhf", "hf_symm", "uhf_symm", "smearing")),
    *(f"pyscf.dft.{name}" for name in ("rks", "roks", "uks", "rks_symm", "uks_symm")),
}
# By a part of the name of the PySCF module that brings them
_FEATURES = {
    "pbc": "a periodic cell",
    "solvent": "a solvent model",
    "sgx": "seminumerical exchange (SGX)",
    "kspu": "DFT+U",
    "dft3c": "a composite 3c method",
    "dispersion": "a dispersion correction",
    "atom_": "a spherically averaged atom",
    "ghf": "GHF or GKS",
    "dhf": "a four-component Hamiltonian",
}
_SETTINGS = {
    "gcp": "a counterpoise correction (gcp)",
    "irrep_nelec": "fixed occupations by symmetry (irrep_nelec)",
}
# Of a newton() object: what PySCF reads from the object inside, and what from the wrapper
_ENERGY_SETTINGS = (
    *("xc", "nlc", "disp", "get_hcore", "energy_nuc"),
    *("with_x2c", "mm_mol", "with_solvent"),
)
_START_SETTINGS = {
    *("_nelec", "mo_coeff", "mo_occ", "chkfile"),
    *("init_guess", "init_guess_breaksym", "get_init_guess"),
}
_MODEL_METHODS = (
    *("get_ovlp", "get_veff", "get_jk", "get_j", "get_k", "get_fock", "get_occ"),
    *("make_rdm1", "energy_elec", "energy_tot", "get_dispersion", "do_nlc"),
    *("eig", "_eigh", "check_linear_dependency", "initialize_grids"),
)


def from_pyscf(mf: Any) -> Any:
    """Mirror a PySCF mean-field object: its method, basis, potentials, grid and fitting basis.

    A setting that would change the energy and cannot be mirrored is refused by name. Where PySCF's
    own run is known to give another energy, a warning says why. `mf` is left as it was. The flow
    starts where PySCF would: from the object's orbitals if it has any, else from its `init_guess`.

    Args:
        mf: An RHF, ROHF, UHF, RKS, ROKS or UKS object, which need not have been run.

    Returns:
        The problem that it would solve.

    Example:
        >>> import gfjax
        >>> from pyscf import gto, scf
        >>> problem = gfjax.from_pyscf(scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.74")))
        >>> print(f"{gfjax.solve(problem).energy:.6f}")
        -1.116759
    """
    require_float64()
    if not isinstance(mf, scf.hf.SCF):
        raise InputError(f"from_pyscf takes an HF or KS object, not a {type(mf).__name__}.")
    # newton() takes its energy from the object that it wraps, and only its Hessian from itself.
    wrapper, mf = mf, mf._scf if hasattr(type(mf), "undo_soscf") else mf
    if feature := _unsupported(wrapper) or _unsupported(mf):
        raise InputError(
            f"gfjax cannot mirror {feature}; remove it, or use plain RHF, UHF, RKS or UKS."
        )
    is_newton = wrapper is not mf
    mf = _private_copy(_inside_newton(wrapper) if is_newton else mf)
    problem = _filled(mf)
    warn_of_differences(mf, problem, is_newton)
    return problem


def _private_copy(mf: Any) -> Any:
    """PySCF fills caches, builds grids and moves origins in the objects that it is given."""
    own = mf.copy().set(mol=mf.mol.copy(), scf_summary=dict(mf.scf_summary))
    for name in ("grids", "nlcgrids") if "grids" in vars(mf) else ():
        setattr(own, name, getattr(mf, name).copy())
    return own


def _filled(mf: Any) -> Any:
    """The problem with the object's kind of occupations."""
    if isinstance(mf, scf.rohf.ROHF):
        if "sigma" in vars(mf) and mf.sigma:
            raise InputError("gfjax cannot mirror smearing with ROHF or ROKS; use UHF or UKS.")
        return restricted_open_shell(_mirrored(as_unrestricted(mf)))
    if not hasattr(type(mf), "undo_smearing"):
        return _mirrored(mf)
    plain = mf.undo_smearing()
    if not (mf.sigma and mf.smearing_method):
        return _mirrored(plain)
    if mf.mu0 is not None:
        raise InputError("gfjax cannot mirror smearing at a fixed chemical potential; drop mu0.")
    check_smearing_name(mf)
    if not mf.fix_spin:
        plain._nelec = None  # PySCF then counts the Mole's electrons
    return smeared(_mirrored(plain), mf.sigma, mf.smearing_method, fix_spin=mf.fix_spin)


def _mirrored(mf: Any) -> GaussianProblem:
    """The problem of a restricted or unrestricted object with whole occupations."""
    mol = mf.mol
    check_mole(mol)
    functional = functional_of(mf)
    if fitting := vars(mf).get("with_df"):
        if mf.only_dfj and functional.has_exact_exchange:
            raise InputError("gfjax cannot mirror only_dfj with exact exchange; fit both, or none.")
        if fitting.auxbasis is not None and fitting._cderi is None:
            check_fitting_basis(mol, fitting.auxbasis)
        if fitting.auxmol is not None and fitting._cderi is None:
            mf = _without_auxmol(mf)
        if fitting._cderi is None or fitting.auxmol is not None:  # else the basis is not known
            auxbasis = fitting.auxbasis if fitting._cderi is None else fitting.auxmol._basis
            warn_of_fitting(mol, auxbasis, functional.has_exact_exchange)
    electrons, spin = mol.nelectron, mol.spin
    if isinstance(mf, scf.uhf.UHF) and mf._nelec is not None:
        electrons, spin = sum(mf.nelec), mf.nelec[0] - mf.nelec[1]
    neutral = int(mol.atom_charges().sum())
    up, down = electrons_by_spin(neutral, neutral - electrons, spin)
    if up != down and not isinstance(mf, scf.uhf.UHF):
        raise InputError(
            f"An RHF or RKS object, smeared or not, cannot have the Mole's spin {spin}; use ROHF "
            "or ROKS with no smearing, or UHF or UKS."
        )
    sites = [(*pyscf_element(mol.atom_symbol(a)), mol.atom_coord(a)) for a in range(mol.natm)]
    # A centre of bond functions stays in the Mole, but is no atom.
    atoms: list[Any] = list(zip(*(s for s in sites if s[0] in ATOMIC_NUMBERS), strict=True))
    symbols, ghosts, positions = atoms
    molecule = Molecule(symbols, positions, ghosts, neutral - up - down, up - down)
    return build(mf, functional, molecule)


def _inside_newton(wrapper: Any) -> Any:
    """The object that gives the energy, with the electrons and the start that the wrapper gives."""
    mf = wrapper._scf.copy()
    for name in _ENERGY_SETTINGS:
        outer, inner = vars(wrapper).get(name), vars(mf).get(name)
        if outer is not None and outer is not inner and outer != inner:
            raise InputError(
                f"{name} was set after newton(), where PySCF's energy ignores it; set it first."
            )
    for name in _START_SETTINGS & set(vars(wrapper)):
        setattr(mf, name, vars(wrapper)[name])
    if mf.mo_coeff is None or mf.mo_occ is None:
        return mf
    occupations = np.asarray(mf.mo_occ)  # which Newton's method never changes
    if isinstance(mf, scf.rohf.ROHF):
        occupations = np.stack([np.minimum(occupations, 1), np.maximum(occupations - 1, 0)])
        occupations = occupations[::-1] if mf.mol.spin < 0 else occupations
    is_unrestricted = occupations.ndim == 2
    if (occupations % 1).any() or not (is_unrestricted or occupations.sum() == mf.mol.nelectron):
        raise InputError(
            "gfjax cannot mirror newton() with a mo_occ that is fractional or does not fit the "
            "Mole's charge; set mo_occ to None."
        )
    if is_unrestricted:
        mf.nelec = tuple(int(n) for n in occupations.sum(axis=-1))
    return mf


def _without_auxmol(mf: Any) -> Any:
    """PySCF makes its `auxmol` anew from `auxbasis`, unless it holds the integrals too."""
    fitting = mf.with_df.copy()
    fitting.auxmol = df.addons.make_auxmol(mf.mol, fitting.auxbasis)
    if not gto.same_basis_set(mf.with_df.auxmol, fitting.auxmol):
        message = "PySCF ignores with_df.auxmol, and so does gfjax; set with_df.auxbasis instead."
        warn(message)
    return mf.copy().set(with_df=fitting)


def _unsupported(mf: Any) -> str | None:
    unusual = [base for base in type(mf).__mro__ if base.__module__ not in _PLAIN_MODULES]
    for key, text in _FEATURES.items():
        for base in unusual:
            if base.__module__.startswith("pyscf.") and key in base.__module__:
                return f"{text} ({type(mf).__name__})"
    for base in unusual:
        if replaced := [name for name in _MODEL_METHODS if name in vars(base)]:
            return f"the class {base.__name__}, which replaces {replaced[0]}"
    if not isinstance(mf, scf.hf.RHF | scf.uhf.UHF):
        return f"the class {type(mf).__name__}"
    for name, text in _SETTINGS.items():
        if vars(mf).get(name) or getattr(type(mf), name, None):
            return text
    for name in _MODEL_METHODS:
        if name in vars(mf):
            # PySCF's add-ons, such as frac_occ, define the new method inside themselves.
            addon, nested, _ = getattr(vars(mf)[name], "__qualname__", "").partition(".<locals>")
            return f"a replaced {name} method" + (f" (from {addon})" if nested else "")
    if (fitting := vars(mf).get("with_df")) and not _is_plain(fitting, df.DF):
        return f"custom density fitting ({type(fitting).__name__})"
    if isinstance(mf, dft.rks.KohnShamDFT):
        if not _is_plain(mf._numint, dft.numint.NumInt):
            return "a functional set by define_xc_, or another custom _numint"
        if mf._numint.libxc is not dft.libxc:
            return "a functional library other than libxc (_numint.libxc)"
        if mf.xc in getattr(dft.libxc, "_CUSTOM_FUNC_R", ()):
            return "a functional set by register_custom_functional_"
    return None


def _is_plain(part: Any, kind: type) -> bool:
    """Whether it is of just this class, with none of its methods replaced."""
    return type(part) is kind and not any(callable(getattr(kind, k, None)) for k in vars(part))
