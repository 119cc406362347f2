"""The kinds of Kohn-Sham problem that configs, commands and the calculator can ask for."""

import dataclasses
import pkgutil
from collections.abc import Callable, Collection, Mapping
from typing import Any

from gfjax.runs.schema import NAME, NAME_OR_FILE, NUMBER, POSITIVE, SWITCH, Value, list_of, whole


@dataclasses.dataclass(frozen=True)
class Discretisation:
    name: str  # as in `describe()` and a sweep's table
    title: str  # completes "is for ..."
    selected_by: str | None  # the setting that asks for it; None for the default
    constructor: str  # "module:name", imported late so that reading a config needs no JAX
    keys: Mapping[str, Value]  # the settings that are its own; each is a keyword, a key and a flag
    also_selected_by: tuple[str, ...] = ()

    @property
    def build(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(self.constructor)


_PSEUDO = dataclasses.replace(NAME_OR_FILE, may_be_several=True).flag(
    "P", "a GTH table (gth-pbe); not in a Gaussian basis, also tm or UPF files; EL=P for one"
)
GAUSSIAN = Discretisation(
    "gaussian",
    "Gaussian bases",
    None,
    "gfjax.dft.constructors:gaussian_problem",
    {
        "basis": NAME_OR_FILE.flag(
            "B", "a name or a file; EL=B for one element (default: def2-svp)", "def2-svp"
        ),
        "density_fit": SWITCH.flag(None, "fitted (default) or exact integrals"),
        "fitting_basis": NAME_OR_FILE.flag("B", "default: one that suits the basis"),
        "grid_level": whole(0, 9).flag("L", "0 to 9 (default: 3)"),
        "ecp": NAME_OR_FILE.flag("P", "core potentials (default: the basis's own)"),
        "pseudo": _PSEUDO,
        "guess": NAME.flag("G", "minao (default), atom, huckel, mod_huckel, hcore, sap or vsap"),
        "x2c": SWITCH.flag(None, "the scalar-relativistic X2C Hamiltonian"),
        "point_charges": list_of(list_of(NUMBER, "", 4), "rows of x, y, z (angstrom) and q").flag(
            "X", "x y z (angstrom) and q of each"
        ),
        "solvent": Value(
            "a name or a dielectric constant", lambda x: NAME.test(x) or POSITIVE.test(x)
        ).flag("S", "a polarisable continuum: a name or a dielectric constant"),
        "solvent_model": NAME.flag("M", "c-pcm (default), cosmo, ief-pcm or ss(v)pe"),
    },
)
PLANE_WAVE = Discretisation(
    "plane_wave",
    "plane waves",
    "ecut",
    "gfjax.dft.constructors:plane_wave_problem",
    {
        "ecut": POSITIVE.flag("E", "use plane waves up to E Ha"),
        "vacuum": POSITIVE.flag("V", "bohr on each side of the molecule (default: 7)"),
        "fft_shape": list_of(whole(1), "three positive whole numbers", 3).flag(
            "N", "default: no aliasing"
        ),
        "pseudo": _PSEUDO,
    },
)
REAL_SPACE = Discretisation(
    "real_space",
    "real-space grids",
    "spacing",
    "gfjax.dft.constructors:real_space_problem",
    {
        "spacing": POSITIVE.flag("H", "use a grid of H bohr (default: what the potentials need)"),
        "radius": POSITIVE.flag("R", "use a grid out to R bohr from the atoms (default: 7)"),
        "patches": SWITCH.flag(None, "grids that move with the atoms (default), or none"),
        "pseudo": _PSEUDO,
    },
    also_selected_by=("radius",),
)
DISCRETISATIONS = (GAUSSIAN, PLANE_WAVE, REAL_SPACE)


def discretisation_of(settings: Collection[str]) -> Discretisation:
    """The one that these settings select."""
    selected = (
        kind
        for kind in DISCRETISATIONS
        if any(key in settings for key in (kind.selected_by, *kind.also_selected_by))
    )
    return next(selected, GAUSSIAN)
