"""The one-electron Hamiltonian of a PySCF object: plain, X2C, among point charges, or a user's."""

import hashlib
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from pyscf import gto, lib, scf

from gfjax._support.errors import InputError
from gfjax.dft.gaussian.projectors import projector_matrix, without_projectors
from gfjax.dft.gaussian.repulsion import Coefficients
from gfjax.dft.gaussian.term import Term
from gfjax.dft.xc import Functional
from gfjax.manifold import Scalar

_METHODS = ("get_hcore", "energy_nuc")
_KNOWN_MODULES = ("pyscf.scf.", "pyscf.x2c.", "pyscf.qmmm.")


class SpinPotential(Term):
    """Half the difference between the one-electron Hamiltonians of the two spins."""

    name: ClassVar[str] = "spin_potential"
    matrix: Float[Array, "functions functions"]

    def __call__(self, c: Coefficients, occupation: Scalar, functional: Functional) -> Scalar:
        up, down = jnp.sum(c * (self.matrix @ c), axis=(1, 2))
        return up - down


def core_hamiltonian(source: Any) -> Float[np.ndarray, "*spin functions functions"]:
    """Of a mean-field object, or the plain one of a Mole."""
    if isinstance(source, gto.Mole):
        return scf.hf.get_hcore(without_projectors(source)) + projector_matrix(source)
    mol = source.mol
    if vars(source).get("with_x2c") and mol.has_ecp():
        raise InputError("X2C needs all electrons; use an all-electron basis, or drop X2C.")
    if is_custom(source, ("get_hcore",)):
        return _checked(np.array(source.get_hcore(mol.copy())), source)
    return _checked(source.get_hcore(without_projectors(mol)) + projector_matrix(mol), source)


def _checked(core: np.ndarray, mf: Any) -> np.ndarray:
    square = (int(mf.mol.nao_nr()),) * 2
    if core.shape != square and not (core.shape == (2, *square) and isinstance(mf, scf.uhf.UHF)):
        raise InputError(
            f"get_hcore gives the shape {core.shape}; it must give {square}, or one such matrix "
            "for each spin of an unrestricted object."
        )
    if not np.isfinite(core).all():
        raise InputError("get_hcore gives NaN or infinity; is a point charge misplaced?")
    rounding = 1e-9 * max(np.abs(core).max(), 1)
    if np.abs(core.imag).max() > rounding or np.abs(core - core.mT).max() > rounding:
        raise InputError(
            "get_hcore gives a complex or unsymmetric matrix, as for a magnetic field or "
            "spin-orbit coupling; gfjax has real orbitals, so give a real symmetric one."
        )
    return core.real.astype(float)


def position_matrices(mf: Any) -> Float[np.ndarray, "3 functions functions"]:
    """x, y and z. With X2C they change picture, as in PySCF's dipole moment."""
    mol = about_origin(mf.mol)
    if not vars(mf).get("with_x2c"):
        return mol.intor_symmetric("int1e_r", comp=3)
    x2c = mf.with_x2c.copy().set(mol=mol)
    small = x2c.get_xmol()[0].intor_symmetric("int1e_sprsp")[3::4]  # the spin-free parts
    return x2c.picture_change(("int1e_r", small / (2 * lib.param.LIGHT_SPEED) ** 2))


def about_origin(mol: gto.Mole, origin: Any = (0, 0, 0)) -> gto.Mole:
    """A copy whose moments are about `origin`. Another thread may be reading `mol`."""
    return mol.copy(deep=False).set(_env=mol._env.copy()).set_common_origin(origin)


def is_custom(mf: Any, methods: tuple[str, ...] = _METHODS) -> bool:
    """Whether a user's code gives the one-electron Hamiltonian or the nuclei's energy."""
    classes = (base for base in type(mf).__mro__ if not base.__module__.startswith(_KNOWN_MODULES))
    return any(name in vars(owner) for owner in (mf, *classes) for name in methods)


def nuclear_energy_setting(mf: Any) -> str | None:
    """What puts a user's value in place of the nuclei's Coulomb energy, if anything does."""
    mol = mf.mol
    if is_custom(mf, ("energy_nuc",)):
        return "a replaced energy_nuc of the mean field"
    if "energy_nuc" in vars(mol) or type(mol).energy_nuc is not gto.mole.classical_coulomb_energy:
        return "a replaced energy_nuc of the Mole"
    if vars(mf).get("mm_mol") is not None:  # among point charges, PySCF does not read enuc
        return None
    if type(mol).enuc is not gto.Mole.enuc:
        return "a replaced enuc of the Mole"
    if not np.isclose(mf.energy_nuc(), mol.energy_nuc(), rtol=1e-12, atol=1e-12):
        return "a nuclear energy set by mol.enuc"
    return None


def describe_hamiltonian(mf: Any, core: np.ndarray, nuclear_repulsion: float) -> dict[str, str]:
    """Nothing for the plain Hamiltonian."""
    parts = []
    if x2c := vars(mf).get("with_x2c"):
        is_default = (x2c.approx.lower(), x2c.xuncontract, x2c.basis) == ("1e", True, None)
        parts.append("x2c" if is_default else f"x2c {_digest(core)}")
    if (charges := vars(mf).get("mm_mol")) is not None:
        sites = (charges.atom_coords(), charges.atom_charges(), charges.get_zetas())
        parts.append(f"point charges {_digest(*sites)}")
    if is_custom(mf):
        parts.append(f"custom {_digest(core, nuclear_repulsion)}")
    return {"hamiltonian": " + ".join(parts)} if parts else {}


def _digest(*arrays: Any) -> str:
    rounded = np.concatenate([np.ravel(array) for array in arrays]).round(7) + 0.0  # no -0
    return hashlib.sha256(rounded.tobytes()).hexdigest()[:8]
