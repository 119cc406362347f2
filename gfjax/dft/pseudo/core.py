"""Whether a discretisation resolves the core densities, and how fine one that does would be.

A core density that has lost its short waves rings, far out into the vacuum. There it has no valence
density to hide in, and ρ^(4/3) turns the ripples into energy. Codes differ in which waves they keep
and in what they make of a negative density, so none of their energies is then the right one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gfjax.dft.pseudo.atom import rough_xc_potential, solve_atom
from gfjax.dft.pseudo.potential import Pseudopotential, Radial
from gfjax.dft.pseudo.valence import Valence

TOLERANCE = 1e-4  # Ha an atom
_STEP, _FARTHEST = 0.02, 12.0  # bohr
_WAVENUMBER_STEP, _LARGEST_WAVENUMBER = 0.05, 60.0  # 1/bohr
_GROWTH = 1.05

# How much of each wave is kept, by a discretisation that reaches up to the given wavenumber
Window = Callable[[Radial, float], Radial]


class UnresolvedCore(NamedTuple):
    element: str
    error: float  # Ha an atom, roughly
    wavenumber: float  # 1/bohr; enough for every element


def unresolved_core(
    valence: Valence, window: Window, wavenumber: float, volume: float = np.inf
) -> UnresolvedCore | None:
    """The worst element, if any is beyond the tolerance. `volume` is that of a periodic cell."""
    cored = {name: p for name, p in valence.potentials.by_element.items() if p.has_core}
    radius = min(np.cbrt(3 * volume / (4 * np.pi * len(valence.atoms))), _FARTHEST)

    def errors(largest: float) -> dict[str, float]:
        if largest >= _LARGEST_WAVENUMBER:
            return dict.fromkeys(cored, 0.0)
        return {name: _error(p, window, largest, radius) for name, p in cored.items()}

    found = errors(wavenumber)
    if max(found.values(), default=0) <= TOLERANCE:
        return None
    needed = _GROWTH * wavenumber
    while max(errors(needed).values()) > TOLERANCE / 2:
        needed *= _GROWTH
    worst = max(found, key=found.__getitem__)
    return UnresolvedCore(worst, found[worst], needed)


def _error(potential: Pseudopotential, window: Window, largest: float, radius: float) -> float:
    """What the lost waves do to a local functional's energy, in one atom's share of space."""
    r = np.arange(_STEP / 2, max(radius, 1.0), _STEP)
    shells = 4 * np.pi * _STEP * r**2
    count = int(largest / _WAVENUMBER_STEP) + 1
    step = largest / count  # so that a sharp edge falls between two points
    g = step * (np.arange(2 * count) + 0.5)
    g = g[window(g, largest) > 1e-9]
    kept = step * g**2 * window(g, largest) * potential.core_transform(g) / (2 * np.pi**2)
    valence = solve_atom(potential).density_at(r)
    # In a crystal, the neighbours' tails make up for what lies outside.
    valence = valence + max(potential.charge - shells @ valence, 0) / shells.sum()
    exact = valence + potential.core_density(r)
    rung = valence + np.sinc(np.outer(r, g) / np.pi) @ kept
    change = 0.75 * shells @ (rung * rough_xc_potential(rung) - exact * rough_xc_potential(exact))
    linear = shells @ (rough_xc_potential(exact) * (rung - exact))
    # The rest has one sign, so it does not pass through zero by chance as the whole may.
    return float(max(abs(change), abs(change - linear)))
