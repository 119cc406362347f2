"""From a molecule and settings to a checked plane-wave problem."""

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
from gfjax.dft.planewave.basis import Basis, default_grid, mode_counts
from gfjax.dft.planewave.guess import guess_orbitals
from gfjax.dft.planewave.ions import Ions
from gfjax.dft.planewave.problem import PlaneWaveProblem
from gfjax.dft.planewave.sampling import gamma_point_doubt
from gfjax.dft.pseudo.core import unresolved_core
from gfjax.dft.pseudo.problem import Settings
from gfjax.dft.pseudo.valence import Valence, positive_setting
from gfjax.dft.xc import resolve_functional
from gfjax.geometry.molecule import Molecule, whole_number

DEFAULT_VACUUM = 7.0  # bohr between the outermost atoms and each face of the box


def build_plane_wave_problem(
    molecule: Molecule,
    *,
    ecut: float = 20.0,
    xc: Any = "lda,vwn",
    fft_shape: Any = None,
    unrestricted: bool | None = None,
    vacuum: float = DEFAULT_VACUUM,
    pseudo: Any = None,
) -> PlaneWaveProblem:
    """The problem for a cutoff in Ha. A molecule with no cell is centred in `vacuum` bohr."""
    require_float64()
    ecut = positive_setting(ecut, "ecut", "Ha, such as 20")
    functional = resolve_functional(xc)
    has_own_cell = molecule.cell is not None
    molecule, lengths = _place(molecule, positive_setting(vacuum, "vacuum", "bohr, such as 7"))
    valence = Valence.build(molecule, functional, pseudo, unrestricted, "plane waves")
    counts, charge = valence.counts, molecule.charge

    # Checked first with the least grid, because absurd cutoffs overflow the choice of one.
    _check_memory(lengths, ecut, mode_counts(lengths, min(ecut, 1e30)), valence)
    grid = _checked_grid(fft_shape, lengths, ecut)
    _check_memory(lengths, ecut, grid, valence)
    basis = Basis.build(lengths, ecut, grid)
    if len(basis.kinetic) < max(counts):
        raise InputError(
            f"ecut = {ecut:g} Ha gives {len(basis.kinetic)} plane waves for {max(counts)} "
            "orbitals; raise ecut."
        )
    if charge:
        warn(
            f"The cell has charge {charge:+g}, so a uniform neutralising background is added. The "
            "energy then converges only as 1/L with the size of the box."
        )
    if has_own_cell and (doubt := gamma_point_doubt(molecule)):
        warn(doubt)
    _check_cores(valence, lengths, ecut, grid)

    ions = Ions.build(basis, valence)
    start = valence.start(functools.partial(guess_orbitals, basis, ions, valence))
    described = {
        "discretisation": "plane_wave",
        "cell_bohr": np.diag(lengths).tolist(),
        "ecut": ecut,
        "fft_shape": list(grid),
    }
    facts = Facts(Settings(valence, described))
    parts: list = [start, valence.occupation, molecule.positions, basis, ions, functional, facts]
    return jax.device_put(PlaneWaveProblem(*parts))


def _place(molecule: Molecule, vacuum: float) -> tuple[Molecule, np.ndarray]:
    """The molecule with its cell filled in, and the lengths of the cell."""
    positions = np.array(molecule.positions, np.float64)
    if molecule.cell is None:
        low, high = positions.min(axis=0), positions.max(axis=0)
        lengths = high - low + 2 * vacuum
        positions += (lengths - low - high) / 2
    else:
        lengths = _cell_lengths(np.asarray(molecule.cell, np.float64))
    return dataclasses.replace(molecule, positions=positions, cell=np.diag(lengths)), lengths


def _cell_lengths(cell: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(cell, axis=1)
    axes = cell / lengths[:, None]
    if np.abs(np.abs(axes) - np.eye(3)).max() > 1e-8:
        cosines = [axes[1] @ axes[2], axes[0] @ axes[2], axes[0] @ axes[1]]
        angles = np.degrees(np.arccos(np.clip(cosines, -1, 1)))
        if np.abs(cosines).max() > 1e-8:
            raise InputError(
                f"The cell is not orthorhombic (its angles are {_triple(angles)} degrees); use an "
                "orthorhombic supercell."
            )
        raise InputError(
            "The orthorhombic cell's vectors do not lie along x, y and z in that order; rotate "
            "the cell and the atoms so that they do."
        )
    return lengths


def _checked_grid(fft_shape: Any, lengths: np.ndarray, ecut: float) -> tuple[int, ...]:
    if fft_shape is None:
        return default_grid(lengths, ecut)
    sizes = np.asarray(fft_shape, dtype=object)
    if sizes.shape not in ((), (3,)):
        raise InputError(f"fft_shape is {fft_shape!r}; give three whole numbers, or None.")
    grid = tuple(whole_number(n, "A size in fft_shape") for n in np.broadcast_to(sizes, 3))
    least = mode_counts(lengths, ecut)
    if any(n < m for n, m in zip(grid, least, strict=True)):
        raise InputError(
            f"fft_shape {grid} cannot hold the plane waves of ecut = {ecut:g} Ha; give at least "
            f"{least}, or None for {default_grid(lengths, ecut)}."
        )
    if any(n < 2 * m - 1 for n, m in zip(grid, least, strict=True)):
        warn(
            f"fft_shape {grid} is too coarse for the density at ecut = {ecut:g} Ha, so the energy "
            f"has an aliasing error; {default_grid(lengths, ecut)} has none."
        )
    return grid


def _check_cores(valence: Valence, lengths: np.ndarray, ecut: float, grid: tuple[int, ...]) -> None:
    """Judged by the sphere of the density's waves, which is all that Quantum ESPRESSO keeps."""
    largest = math.sqrt(8 * ecut)
    is_coarse = np.less(grid, mode_counts(lengths, 4 * ecut)).any()
    if is_coarse:
        largest = min(largest, np.pi * float(np.min(grid / lengths)))
    core = unresolved_core(valence, lambda g, edge: 1.0 * (g < edge), largest, lengths.prod())
    if core is None:
        return
    needed = math.ceil(core.wavenumber**2 / 8)
    remedies = [f"raise ecut to {needed}"] * (needed > ecut) + ["drop fft_shape"] * int(is_coarse)
    warn(
        f"{f'fft_shape {grid}' if is_coarse else f'ecut = {ecut:g} Ha'} does not resolve the core "
        f"density of {core.element}, so the energy may be off, and differ from other codes', by up "
        f"to about {core.error:.0e} Ha for each such atom; {' and '.join(remedies)}, or use a "
        "softer core correction."
    )


def _check_memory(
    lengths: np.ndarray, ecut: float, grid: tuple[int, ...], valence: Valence
) -> None:
    """An estimate for a whole solve, from the arrays that it holds at once."""
    largest = math.sqrt(2 * ecut)
    rows = math.prod(largest * float(length) / math.pi + 1 for length in lengths) * math.pi / 6
    spins, elements = len(valence.counts), len(valence.potentials.by_element)
    points, columns = math.prod(map(float, grid)), spins * max(valence.counts)
    require_memory(
        valence.orbital_bytes(rows) + 8 * points * (20 * spins + 2 * elements),
        f"A cell of {_triple(lengths)} bohr with {columns} orbitals at ecut = {ecut:g} Ha",
        "Lower ecut or fft_shape, or shrink the cell or the vacuum.",
    )


def _triple(values: np.ndarray) -> str:
    return ", ".join(f"{value:.8g}" for value in values)
