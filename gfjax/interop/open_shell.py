"""PySCF's restricted open-shell objects, which gfjax builds from unrestricted ones, and back."""

from typing import Any

from pyscf import dft, lib, scf

from gfjax.dft.gaussian.one_electron import is_custom

# Each list has a class before those that it derives from.
_UNRESTRICTED = {
    dft.rks_symm.ROKS: dft.uks.UKS,
    dft.roks.ROKS: dft.uks.UKS,
    scf.hf_symm.HF1e: scf.uhf.UHF,
    scf.hf_symm.ROHF: scf.uhf.UHF,
    scf.rohf.HF1e: scf.uhf.UHF,
    scf.rohf.ROHF: scf.uhf.UHF,
}
_RESTRICTED = {
    dft.uks.UKS: dft.roks.ROKS,
    scf.uhf.HF1e: scf.rohf.ROHF,
    scf.uhf.UHF: scf.rohf.ROHF,
}


def as_unrestricted(mf: Any) -> Any:
    """A UHF or UKS object with all the settings of a ROHF or ROKS one."""
    return _converted(mf, _UNRESTRICTED)


def as_restricted(mf: Any) -> Any:
    return _converted(mf, _RESTRICTED)


def _converted(mf: Any, classes: dict[type, type]) -> Any:
    old = next(kind for kind in classes if isinstance(mf, kind))
    new = lib.view(mf, lib.replace_class(type(mf), old, classes[old]))
    for name in ("irrep_nelec", "init_guess_breaksym"):
        vars(new).pop(name, None)
    if is_custom(mf):  # a user's subclass does not survive the change of its base
        new.get_hcore, new.energy_nuc = mf.get_hcore, mf.energy_nuc
    return new
