"""The kinds of Kohn-Sham problem that configs, commands and the calculator can ask for."""

import dataclasses
import pkgutil
from collections.abc import Callable, Collection, Mapping
from typing import Any

from gfjax.runs.schema import NAME_OR_FILE, POSITIVE, SWITCH, Value, whole


@dataclasses.dataclass(frozen=True)
class Discretisation:
    name: str  # as in `describe()` and a sweep's table
    title: str  # completes "is for ..."
    selected_by: str | None  # the setting that asks for it; None for the default
    constructor: str  # "module:name", imported late so that reading a config needs no JAX
    keys: Mapping[str, Value]  # the settings that are its own

    @property
    def build(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(self.constructor)


GAUSSIAN = Discretisation(
    "gaussian",
    "Gaussian bases",
    None,
    "gfjax:gaussian_problem",
    {
        "basis": NAME_OR_FILE,
        "density_fit": SWITCH,
        "fitting_basis": NAME_OR_FILE,
        "grid_level": whole(0, 9),
        "ecp": NAME_OR_FILE,
        "pseudo": NAME_OR_FILE,
    },
)
PLANE_WAVE = Discretisation(
    "plane_wave",
    "plane waves",
    "ecut",
    "gfjax:plane_wave_problem",
    {
        "ecut": POSITIVE,
        "vacuum": POSITIVE,
        "fft_shape": Value(
            "three positive whole numbers",
            lambda x: isinstance(x, list) and len(x) == 3 and all(map(whole(1).test, x)),
        ),
    },
)
DISCRETISATIONS = (GAUSSIAN, PLANE_WAVE)


def discretisation_of(settings: Collection[str]) -> Discretisation:
    """The one that these settings select."""
    return next((kind for kind in DISCRETISATIONS if kind.selected_by in settings), GAUSSIAN)
