"""What the flow has no use for in a PySCF object, kept for `to_pyscf` to give back."""

import os
from typing import Any, NamedTuple

from pyscf import gto


class SetAside(NamedTuple):
    symmetry: bool | str  # as the Mole was given it
    chkfile: str | bool  # a name, or whether the object has PySCF's temporary file


def set_aside(mf: Any) -> SetAside:
    """Of a user's object, or of a blank copy, which has neither and keeps them as `_set_aside`."""
    return vars(mf).get("_set_aside") or SetAside(mf.mol.symmetry or False, _chkfile(mf))


def with_symmetry(mol: gto.Mole, symmetry: bool | str) -> gto.Mole:
    """A silent copy with the group and axes that PySCF finds at this geometry."""
    return mol.copy(deep=False).set(symmetry=symmetry, verbose=0)._build_symmetry()


def _chkfile(mf: Any) -> str | bool:
    if not isinstance(mf.chkfile, str | os.PathLike) or not mf.chkfile:
        return False
    is_temporary = mf.chkfile == getattr(vars(mf).get("_chkfile"), "name", None)
    return is_temporary or os.fspath(mf.chkfile)
