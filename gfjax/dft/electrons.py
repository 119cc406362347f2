"""The keywords that say how electrons fill the orbitals, which every constructor shares."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from gfjax._support.errors import InputError
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.geometry import load_molecule
from gfjax.geometry.molecule import Molecule


@dataclasses.dataclass(frozen=True)
class Electrons:
    unrestricted: bool | None = None
    moments: Any = None
    smearing: float | None = None
    smearing_method: str | None = None
    bands: int | None = None

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> "Electrons":
        return cls(**{field.name: keywords.get(field.name) for field in dataclasses.fields(cls)})

    def __post_init__(self) -> None:
        for name in ("smearing_method", "bands") if self.smearing is None else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name} needs smearing; give its width in Ha, such as 0.01.")

    @property
    def is_restricted(self) -> bool:
        """By request, whatever the spin."""
        return self.unrestricted is not None and not self.unrestricted

    def load(self, system: Any, keywords: Mapping[str, Any]) -> Molecule:
        """Our moments replace the geometry's, and their sum any spin but the keyword's."""
        reading = {key: keywords.get(key) for key in ("charge", "spin", "unit", "frame")}
        molecule = load_molecule(system, **reading)
        if self.moments is None:
            return dataclasses.replace(molecule, moments=None) if self.is_restricted else molecule
        molecule = dataclasses.replace(molecule, moments=self.moments)
        if molecule.moments and self.is_restricted:
            raise InputError(
                "moments need orbitals for each spin; drop unrestricted=False, or them."
            )
        if not molecule.moments or molecule.sources["spin"] == "the option":
            return molecule
        sources = {**molecule.sources, "spin": "the sum of the moments"}
        return dataclasses.replace(molecule, spin=round(sum(molecule.moments)), sources=sources)

    def needs_two_blocks(self, molecule: Molecule) -> bool:
        """Of the problem to build. A restricted open shell is made from an unrestricted one."""
        if molecule.spin and self.is_restricted and self.smearing is not None:
            raise InputError(
                "Smearing does not go with a restricted open shell (ROHF or ROKS); drop "
                "unrestricted=False."
            )
        return bool(self.unrestricted or molecule.spin or molecule.moments)

    def fill(self, problem: KohnShamProblem) -> Any:
        """The built problem, wrapped if it is to be a restricted open shell or smeared."""
        if self.smearing is not None:
            from gfjax.dft.filling.start import smeared

            return smeared(problem, self.smearing, self.smearing_method or "fermi", self.bands)
        if self.is_restricted and problem.unrestricted:
            from gfjax.dft.filling.open_shell import restricted_open_shell

            return restricted_open_shell(problem)
        return problem
