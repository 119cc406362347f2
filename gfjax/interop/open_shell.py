"""Changes of a PySCF object's class: to and from restricted open shells, and to symmetry."""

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
_ADAPTED = {
    dft.roks.ROKS: dft.rks_symm.ROKS,
    dft.rks.RKS: dft.rks_symm.RKS,
    dft.uks.UKS: dft.uks_symm.UKS,
    scf.rohf.ROHF: scf.hf_symm.ROHF,
    scf.hf.RHF: scf.hf_symm.RHF,
    scf.uhf.UHF: scf.uhf_symm.UHF,
}


def as_unrestricted(mf: Any) -> Any:
    """A UHF or UKS object with all the settings of a ROHF or ROKS one."""
    return _converted(mf, _UNRESTRICTED)


def as_restricted(mf: Any) -> Any:
    return _converted(mf, _RESTRICTED)


def without_shortcut(mf: Any) -> Any:
    """PySCF's class for one electron would drop a solvent, and more, if it were run again."""
    return _converted(mf, {scf.uhf.HF1e: scf.uhf.UHF}) if isinstance(mf, scf.uhf.HF1e) else mf


def as_adapted(mf: Any) -> Any:
    """The class that PySCF gives to a Mole with symmetry."""
    if mf.mol.groupname == "C1":
        return mf
    plain = next(kind for kind in _ADAPTED if isinstance(mf, kind))
    if all(base.__module__.startswith("pyscf.") for base in type(mf).__mro__[:-1]):
        new = lib.view(mf, lib.replace_class(type(mf), plain, _ADAPTED[plain]))
    else:  # super() would fail in a user's class with another base
        new = lib.view(mf, lib.make_class((type(mf), _ADAPTED[plain])))
    if isinstance(new, scf.rohf.ROHF):
        new.set(_irrep_doccs=[], _irrep_soccs=[])
    return new.set(irrep_nelec={})


def _converted(mf: Any, classes: dict[type, type]) -> Any:
    old = next(kind for kind in classes if isinstance(mf, kind))
    new = lib.view(mf, lib.replace_class(type(mf), old, classes[old]))
    for name in ("irrep_nelec", "init_guess_breaksym"):
        vars(new).pop(name, None)
    for name in ("get_hcore", "energy_nuc"):
        if is_custom(mf, (name,)):  # a user's subclass does not survive the change of its base
            setattr(new, name, getattr(mf, name))
    return new
