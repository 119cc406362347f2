"""From a molecule and settings to a checked real-space problem."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from gfjax._support.checks import require_float64
from gfjax._support.errors import InputError
from gfjax._support.facts import Facts
from gfjax._support.memory import require_memory
from gfjax._support.warn import warn
from gfjax.dft.pseudo.core import unresolved_core
from gfjax.dft.pseudo.problem import Settings
from gfjax.dft.pseudo.valence import Valence, positive_setting
from gfjax.dft.realspace.centred import low_pass
from gfjax.dft.realspace.coulomb import GAP, Cell
from gfjax.dft.realspace.grid import Grid
from gfjax.dft.realspace.guess import guess_orbitals
from gfjax.dft.realspace.ions import Ions
from gfjax.dft.realspace.problem import RealSpaceProblem
from gfjax.dft.realspace.spacing import default_spacing
from gfjax.dft.realspace.stencils import WIDTH
from gfjax.dft.xc import Functional, resolve_functional
from gfjax.geometry.bonds import cell_doubt
from gfjax.geometry.molecule import Molecule

_WIDEST_SPACING, _LEAST_RADIUS = 1.0, 2.0  # bohr


def build_real_space_problem(
    molecule: Molecule,
    *,
    spacing: float | None = None,
    radius: float = 7.0,
    patches: bool = True,
    xc: Any = "lda,vwn",
    pseudo: Any = None,
    unrestricted: bool | None = None,
) -> RealSpaceProblem:
    """The problem for lengths in bohr. With no spacing, the potentials choose it."""
    require_float64()
    if molecule.cell is not None:
        message = "The real-space grid is not periodic, so the cell is ignored. Plane waves use it."
        warn(cell_doubt(molecule) or message)
    positions = np.array(molecule.positions, np.float64)
    molecule = dataclasses.replace(molecule, positions=positions, cell=None)
    functional = resolve_functional(xc)
    valence = Valence.build(molecule, functional, pseudo, unrestricted, "finite differences")
    if spacing is None:
        spacing = default_spacing(valence.potentials.by_element)
    spacing = positive_setting(spacing, "spacing", "bohr, such as 0.2")
    radius = positive_setting(radius, "radius", "bohr, such as 7")
    if spacing > _WIDEST_SPACING or radius < _LEAST_RADIUS:
        raise InputError(
            f"spacing = {spacing:g} and radius = {radius:g} bohr cannot hold an atom; give a "
            f"spacing of at most {_WIDEST_SPACING:g} and a radius of at least {_LEAST_RADIUS:g}."
        )

    if not isinstance(patches, bool | np.bool_):
        raise InputError(f"patches is {patches!r}; give True or False.")
    # Hydrogen's density has no hole at the nucleus.
    patched = np.flatnonzero(patches & (np.array(molecule.symbols) != "H"))

    # Checked first with the points of one sphere, since even finding the others takes memory.
    across = min(radius / spacing, 1e30)
    check = functools.partial(_check_memory, valence, functional, spacing, radius, len(patched))
    check(4 / 3 * math.pi * across**3)
    grid = Grid.build(positions, spacing, radius)
    check(len(grid.points))
    if len(grid.points) < 8 * max(valence.counts):
        raise InputError(
            f"The grid has {len(grid.points)} points for {max(valence.counts)} orbitals; lower "
            "spacing or raise radius."
        )
    if core := unresolved_core(valence, lambda g, edge: low_pass(g, np.pi / edge), np.pi / spacing):
        warn(
            f"spacing = {spacing:g} bohr does not resolve the core density of {core.element}, so "
            f"the energy may be off by up to about {core.error:.0e} Ha for each such atom; lower "
            f"spacing to {math.floor(100 * np.pi / core.wavenumber) / 100:g}, or use a softer core "
            "correction."
        )

    near, far = Cell.near(grid), Cell.far(grid)
    parts = (grid, near, far, Ions.build(grid, near, valence, patched))
    start = valence.start(functools.partial(guess_orbitals, *parts, valence))
    described = {
        "discretisation": "real_space",
        "spacing": spacing,
        "radius": radius,
        "patches": bool(patches),
        "origin_bohr": grid.origin.tolist(),
        "grid_shape": list(grid.rows.shape),
    }
    facts = Facts(Settings(valence, described))
    leaves: list = [start, valence.occupation, positions, *parts, functional, facts]
    return jax.device_put(RealSpaceProblem(*leaves))


def _check_memory(
    valence: Valence,
    functional: Functional,
    spacing: float,
    radius: float,
    patches: int,
    points: float,
) -> None:
    """An estimate for a whole solve, from the arrays that it holds at once."""
    sides = (np.ptp(valence.molecule.positions, axis=0) + 2 * radius).tolist()
    box, framed, near = (
        math.prod(min((side + extra) / spacing + 1, 1e90) for side in sides)
        for extra in (0, 2 * WIDTH * spacing, GAP)
    )
    far = math.prod(min(3 * (side + GAP), 1e90) for side in sides)
    spins, width = len(valence.counts), max(valence.counts)
    boxes = (framed + 2 * box) * width * (3 * spins if functional.needs_tau else 1)
    boxes += 60_000 * patches * spins * width
    fields = (near + far) * (6 + 2 * len(valence.potentials.by_element)) + 30 * spins * points
    require_memory(
        valence.orbital_bytes(points) + 8 * (boxes + fields),
        f"A grid of spacing {spacing:g} and radius {radius:g} bohr with {spins * width} orbitals",
        "Raise spacing or lower radius.",
    )
