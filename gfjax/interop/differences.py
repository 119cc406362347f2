"""Warnings for the objects whose own run in PySCF would end on another energy than gfjax's."""

from typing import Any

import numpy as np
from pyscf import scf

from gfjax._support.errors import InputError
from gfjax._support.warn import warn
from gfjax.dft.filling.smearing import Smeared
from gfjax.dft.gaussian.build import DEPENDENT
from gfjax.interop.symmetry import lacks_symmetry, relaxes_in

_NOTHING = 1e-12  # Ha
_SHORTCUTS = (scf.rohf.HF1e, scf.hf_symm.HF1e, scf.uhf.HF1e, scf.uhf_symm.HF1e)
_ADAPTED = (scf.hf_symm.RHF, scf.hf_symm.ROHF, scf.uhf_symm.UHF)


def check_smearing_name(mf: Any) -> None:
    name = str(mf.smearing_method)
    if name.lower() not in ("fermi", "fermi-dirac", "gauss", "gaussian"):
        raise InputError(
            f"The smearing method {name!r} is not supported, and PySCF would run Gaussian smearing "
            "in its place; use 'fermi' or 'gaussian'."
        )
    if name.lower() == "fermi-dirac":
        warn(
            f"gfjax reads {name!r} as Fermi-Dirac smearing, but PySCF runs Gaussian smearing for "
            "every name but 'fermi', so their energies differ. Write 'fermi'."
        )
    again = vars(mf).get("method")
    if again and (str(again).lower() == "fermi") != (name.lower() == "fermi"):
        warn(
            f"PySCF ignores the method {again!r} of a second call of smearing(), and gfjax too "
            f"keeps {name!r}. Set mf.smearing_method instead."
        )


def warn_of_differences(mf: Any, problem: Any, is_newton: bool) -> None:
    """`mf` is the object that gives the energy, and `problem` is its mirror."""
    functional = problem.functional
    dispersion = functional.dispersion.evaluate(mf.mol)[0] if functional.dispersion else 0.0
    remembered = mf.scf_summary.get("dispersion", dispersion) if functional.dispersion else 0.0
    if isinstance(mf, _SHORTCUTS) and not is_newton:
        _warn_of_shortcut(mf, dispersion)
    elif hasattr(type(mf), "undo_smearing"):
        warn_of_smeared_dispersion(dispersion)
    elif abs(remembered - dispersion) > 1e-9:
        warn(
            "PySCF would reuse the dispersion energy of this object's earlier settings, and gfjax "
            "computes it anew, so their energies differ. Call mf.reset()."
        )
    if isinstance(mf, _ADAPTED) and mf.mol.symmetry:
        _warn_of_imposed_symmetry(mf, problem)
    _warn_of_pruning(mf)


def warn_of_smeared_dispersion(dispersion: float) -> None:
    if abs(dispersion) > _NOTHING:
        warn(
            f"With smearing, PySCF's energy leaves out the dispersion correction ({dispersion:.3g} "
            "Ha), and gfjax's includes it. Add it to any energy that PySCF computes."
        )


def _warn_of_shortcut(mf: Any, dispersion: float) -> None:
    """For one electron, PySCF adds the lowest level of `get_hcore` to the Mole's `energy_nuc`."""
    solvent, is_smeared = vars(mf).get("with_solvent"), hasattr(type(mf), "undo_smearing")
    nuclei = "the energy of the nuclei among the point charges"
    if vars(mf).get("mm_mol") is None:
        nuclei = "the nuclear energy that you set"
    parts = {
        "the solvent": solvent is not None and solvent.eps != 1,
        "the dispersion correction": abs(dispersion) > _NOTHING,
        "the smearing": is_smeared and mf.sigma and mf.smearing_method and mf.mol.nao_nr() > 1,
        nuclei: abs(mf.energy_nuc() - mf.mol.energy_nuc()) > _NOTHING,
        "all electrons but one": sum(mf.nelec) > 1,
    }
    if lost := [part for part, is_lost in parts.items() if is_lost]:
        kind = "scf.uhf.UHF" if isinstance(mf, scf.uhf.UHF) else "scf.rohf.ROHF"
        warn(
            f"PySCF's shortcut for one electron (HF1e) leaves out {' and '.join(lost)}, which "
            f"gfjax includes, so their energies differ. {kind}(mol) takes no shortcut."
        )


def _warn_of_imposed_symmetry(mf: Any, problem: Any) -> None:
    mol = mf.mol
    if lacks_symmetry(mf, mol):
        warn(
            f"The point charges or your get_hcore lack the Mole's symmetry {mol.groupname}. "
            "PySCF would impose it on the orbitals and gfjax does not, so their energies differ. "
            "Build the Mole with symmetry=False."
        )
    elif not isinstance(problem, Smeared) and mol.nelectron > 1:
        c = np.asarray(problem.orthonormalizer) @ problem.orbitals_by_spin(problem.initial_orbitals)
        if subgroup := relaxes_in(mol, c @ c.mT):
            warn(
                "The state fills a degenerate level unevenly. PySCF would hold its orbitals to the "
                f"symmetry {mol.groupname}, and gfjax lets them relax to a lower energy. Build the "
                f"Mole with symmetry='{subgroup}' for the same state in both."
            )


def _warn_of_pruning(mf: Any) -> None:
    theirs = scf.hf.remove_overlap_zero_eigenvalue * scf.hf.overlap_zero_eigenvalue_threshold
    if theirs == DEPENDENT:
        return
    values = np.linalg.eigvalsh(mf.mol.intor_symmetric("int1e_ovlp"))
    if np.any((values > theirs) != (values > DEPENDENT)):
        warn(
            f"PySCF is set to prune overlap eigenvalues below {theirs:g}, and gfjax prunes those "
            f"below {DEPENDENT:g}, so their energies differ. Use a basis with less dependence."
        )
