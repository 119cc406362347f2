"""The default spacing, from how hard the pseudopotentials are."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from gfjax._support.warn import warn
from gfjax.dft.pseudo.atom import solve_atom
from gfjax.dft.pseudo.potential import Pseudopotential

_FINEST, _WIDEST = 0.12, 0.2  # bohr
_LOSS = 1e-5  # Ha
_MARGIN = 0.81  # for the filter and the stencil; set by the egg-box error of GTH O and F
_STEP = 0.1
_G = np.arange(_STEP, 60, _STEP)


def default_spacing(potentials: Mapping[str, Pseudopotential]) -> float:
    """In whole hundredths of a bohr, and fine enough for the hardest element."""
    hardest = max(potentials, key=lambda element: _largest_wavenumber(potentials[element]))
    needed = math.floor(100 * _MARGIN * np.pi / _largest_wavenumber(potentials[hardest])) / 100
    if needed < _FINEST:
        warn(
            f"The pseudopotential of {hardest} needs a spacing of {needed:g} bohr, and the default "
            f"stops at {_FINEST:g}; for accurate energies give that spacing, or a softer UPF file."
        )
    return min(max(needed, _FINEST), _WIDEST)


@functools.cache
def _largest_wavenumber(potential: Pseudopotential) -> float:
    """Beyond it, waves lower the atom's energy by less than `_LOSS`, to second order.

    Such a wave has the amplitude (V ψ)(G) over its kinetic energy, and sees ψ as a slow function.
    """
    atom, measure = solve_atom(potential), _STEP * _G**2 / (2 * np.pi) ** 3
    driving = 4 * np.pi * atom.density[0] * potential.local_transform(_G) ** 2
    for ell, projector, weight in potential.projector_shells(_G):
        orbitals = [f for own, f in atom.orbital_transforms(_G) if own == ell]
        for n, orbital in enumerate(orbitals):
            capacity = 2 * (2 * ell + 1)
            electrons = min(capacity, potential.electrons[ell] - n * capacity)
            driving += electrons * (weight * (measure @ (projector * orbital)) * projector) ** 2
    beyond = np.cumsum((measure * driving / (_G**2 / 2))[::-1])[::-1]
    return float(_G[np.count_nonzero(beyond > _LOSS) - 1])
