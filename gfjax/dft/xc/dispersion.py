"""Grimme's D3 and D4 corrections, from the packages dftd3 and dftd4, under PySCF's names."""

import importlib
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from gfjax._support.errors import InputError

_D3_DAMPING = {
    "d3bj": "RationalDampingParam",
    "d3zero": "ZeroDampingParam",
    "d3bjm": "ModifiedRationalDampingParam",
    "d3zerom": "ModifiedZeroDampingParam",
    "d3op": "OptimizedPowerDampingParam",
    "d3cso": "CSODampingParam",
}
_VERSIONS = (*_D3_DAMPING, "d4")
_HEAVIEST = 103  # the last element of both models
# Of D4, as in PySCF; dftd4 has no entry. VV10 gives COACH's pair terms, so only the triples remain.
_COACH = {"s6": 0.0, "s8": 0.0, "a1": 0.215, "a2": 5.8, "alp": 16.0}


class Dispersion(NamedTuple):
    version: str
    method: str  # the functional whose damping parameters are used
    three_body: bool

    def __str__(self) -> str:
        """As PySCF's `disp`."""
        is_default = self.three_body == (self.version == "d4")
        suffix = "" if is_default else "atm" if self.three_body else "2b"
        return f"{self.version}{suffix}:{self.method}"

    def evaluate(self, mol: Any) -> tuple[float, Float[np.ndarray, "atoms 3"]]:
        """The energy of a PySCF Mole, and its gradient in the positions. Ghosts take no part."""
        from pyscf import gto

        is_real = mol.atom_charges() != 0
        numbers = np.array([gto.charge(symbol) for symbol in mol.elements])[is_real]
        gradient = np.zeros((mol.natm, 3))
        if not is_real.any():
            return 0.0, gradient
        if numbers.max() > _HEAVIEST:
            raise InputError(
                f"Dispersion ({self.version}) ends at lawrencium; drop the correction."
            )
        charge = float(mol.atom_charges().sum() - mol.nelectron)
        model = self._package().DispersionModel(
            numbers, mol.atom_coords()[is_real], **({"charge": charge} if self._is_d4 else {})
        )
        result = model.get_dispersion(self._damping(), grad=True)
        gradient[is_real] = result["gradient"]
        return float(result["energy"]), gradient

    @property
    def _is_d4(self) -> bool:
        return self.version == "d4"

    def _package(self) -> ModuleType:
        package = "dftd4" if self._is_d4 else "dftd3"
        try:
            return importlib.import_module(f"{package}.interface")
        except ImportError:
            raise InputError(
                f"The dispersion correction {self.version} needs {package}; install it with: "
                f"pip install {package} (or the extra, gfjax[dispersion])"
            ) from None

    def _damping(self) -> Any:
        kind = getattr(self._package(), _D3_DAMPING.get(self.version, "DampingParam"))
        method = self.method if self._is_d4 else self.method.replace("-", "").replace("_", "")
        if self._is_d4 and method == "coach":
            return kind(s9=float(self.three_body), **_COACH)
        try:
            return kind(method=method, atm=self.three_body)
        except RuntimeError:
            raise InputError(
                f"The dispersion correction {self.version} has no parameters for {self.method!r}. "
                f"Choose another, or name whose to take, as in disp='{self.version}:pbe'."
            ) from None


def find_dispersion(name: str | None, disp: str | bool | None) -> Dispersion | None:
    """The correction that PySCF applies for `xc=name` and `disp`; `name` is None for a function."""
    from pyscf.scf.dispersion import parse_disp

    if not (disp is None or isinstance(disp, str)):
        if disp == 0:
            return None
        raise InputError(f"disp is {disp!r}. Pass a name such as 'd3bj' or 'd4', or False.")
    if name is None and disp and ":" not in disp:
        raise InputError(
            f"A function has no dispersion parameters. Name whose to take, as in disp='{disp}:pbe'."
        )
    try:
        method, version, three_body = parse_disp(name, disp.lower() if disp else None)
    except ValueError:
        method, version, three_body = name, disp, False
    if version is None:
        return None
    if version not in _VERSIONS:
        raise InputError(
            f"Unknown dispersion correction {version!r}. Use d3bj for D3(BJ), d3zero for the "
            f"original D3, or one of {', '.join(_VERSIONS[2:])}."
        )
    if method.endswith("3c"):
        raise InputError(f"gfjax does not have the composite 3c methods ({method}); use another.")
    dispersion = Dispersion(version, method.strip(), three_body)
    dispersion._damping()  # so that a missing package or parameter is found before any integral
    return dispersion
