"""The keywords that change the one-electron Hamiltonian, applied as a PySCF user would."""

import dataclasses
from typing import Any

import numpy as np

from gfjax._support.errors import InputError
from gfjax.geometry.molecule import BOHR, MIN_DISTANCE, concrete_array


def with_hamiltonian(mf: Any, x2c: Any, point_charges: Any, hcore: Any) -> Any:
    if not isinstance(x2c, bool | np.bool_):
        raise InputError(f"x2c is {repr(x2c)[:40]}; give True for scalar X2C, or False.")
    if hcore is not None:
        if x2c or point_charges is not None:
            raise InputError(
                "hcore is the whole one-electron Hamiltonian; drop x2c and point_charges, and add "
                "their terms to it."
            )
        mf.get_hcore = _Given(hcore if callable(hcore) else _matrix(hcore), mf.mol)
    if x2c:
        if mf.mol.has_ecp():
            raise InputError(
                "X2C needs all electrons, and this basis comes with a core potential; use an "
                "all-electron basis such as 'x2c-svpall', or drop x2c."
            )
        mf = mf.sfx2c1e()
    return mf if point_charges is None else _among_charges(mf, point_charges)


@dataclasses.dataclass(frozen=True, eq=False)
class _Given:
    """Stands in for `get_hcore`."""

    hcore: Any
    mol: Any

    def __call__(self, mol: Any = None) -> Any:
        return self.hcore(self.mol if mol is None else mol) if callable(self.hcore) else self.hcore


def _matrix(hcore: Any) -> Any:
    try:
        return np.asarray(hcore) * 1.0
    except (TypeError, ValueError):
        raise InputError(
            "hcore is neither a concrete matrix nor a function; give a matrix in the atomic "
            "orbitals, or a function that makes one from a PySCF Mole."
        ) from None


def _among_charges(mf: Any, point_charges: Any) -> Any:
    from pyscf import qmmm

    rows = concrete_array(point_charges, "point charges")
    if not rows.size:
        return mf
    if rows.ndim != 2 or rows.shape[1] != 4 or not np.isfinite(rows).all():
        raise InputError("point_charges needs rows of four finite numbers: x, y, z in Å, and q.")
    nuclei = mf.mol.atom_coords()[mf.mol.atom_charges() > 0]
    distances = np.linalg.norm(rows[:, None, :3] / BOHR - nuclei, axis=-1).min(axis=1)
    if distances.min() < MIN_DISTANCE:
        raise InputError(f"Point charge {distances.argmin() + 1} is on a nucleus; move or drop it.")
    return qmmm.mm_charge(mf, rows[:, :3] / BOHR, rows[:, 3], unit="bohr")
