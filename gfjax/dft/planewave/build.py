"""From a molecule and settings to a checked plane-wave problem."""

import dataclasses
import math
import numbers
import warnings
from typing import Any

import jax
import numpy as np

from gfjax._support.errors import GfjaxWarning, InputError
from gfjax._support.facts import Facts
from gfjax._support.memory import require_memory
from gfjax.dft.planewave.basis import Basis, default_grid, mode_counts
from gfjax.dft.planewave.guess import guess_orbitals
from gfjax.dft.planewave.ions import Ions
from gfjax.dft.planewave.problem import PlaneWaveProblem, Settings
from gfjax.dft.pseudo.gth import Pseudopotential, load_pseudopotential, table_for
from gfjax.dft.xc import resolve_functional
from gfjax.geometry.molecule import Molecule, electrons_by_spin, is_unrestricted, whole_number
from gfjax.problem import require_float64

DEFAULT_VACUUM = 7.0  # bohr between the outermost atoms and each face of the box


def build_plane_wave_problem(
    molecule: Molecule,
    *,
    ecut: float = 20.0,
    xc: Any = "lda,vwn",
    fft_shape: Any = None,
    unrestricted: bool | None = None,
    vacuum: float = DEFAULT_VACUUM,
) -> PlaneWaveProblem:
    """The problem for a cutoff in Ha. A molecule with no cell is centred in `vacuum` bohr."""
    require_float64()
    ecut = _positive(ecut, "ecut", "Ha, such as 20")
    functional = resolve_functional(xc)
    if functional.is_hybrid:
        raise InputError(
            f"{xc!r} needs exact exchange, and hybrid functionals are not supported in plane "
            "waves; use an LDA or GGA such as 'pbe', or a Gaussian basis."
        )
    if any(molecule.ghosts):
        raise InputError("Ghost atoms have no meaning in plane waves; remove them.")
    molecule, lengths = _place(molecule, _positive(vacuum, "vacuum", "bohr, such as 7"))
    symbols, charge, spin = molecule.symbols, molecule.charge or 0, molecule.spin or 0
    table = table_for(functional.pyscf_name, functional.needs_gradient)
    potentials = {symbol: load_pseudopotential(table, symbol) for symbol in sorted(set(symbols))}
    up, down = electrons_by_spin(sum(potentials[s].charge for s in symbols), charge, spin)
    counts = (up, down) if is_unrestricted(unrestricted, spin) else (up,)

    # Checked first with the least grid, because absurd cutoffs overflow the choice of one.
    atoms = [potentials[symbol] for symbol in symbols]
    _check_memory(lengths, ecut, mode_counts(lengths, min(ecut, 1e30)), counts, atoms)
    grid = _checked_grid(fft_shape, lengths, ecut)
    _check_memory(lengths, ecut, grid, counts, atoms)
    basis = Basis.build(lengths, ecut, grid)
    if len(basis.kinetic) < max(counts):
        raise InputError(
            f"ecut = {ecut:g} Ha gives {len(basis.kinetic)} plane waves for {max(counts)} "
            "orbitals; raise ecut."
        )
    if charge:
        warnings.warn(
            f"The cell has charge {charge:+g}, so a uniform neutralising background is added. The "
            "energy then converges only as 1/L with the size of the box.",
            GfjaxWarning,
            stacklevel=2,
        )

    ions = Ions.build(basis, symbols, potentials)
    orbitals = guess_orbitals(basis, ions, symbols, molecule.positions, potentials, max(counts))
    blocks = np.stack([orbitals * (np.arange(max(counts)) < n) for n in counts])
    start = blocks if len(counts) == 2 else blocks[0]
    occupation = np.asarray(2 / len(counts))
    facts = Facts(Settings(molecule, ecut, table))
    parts: list = [start, occupation, molecule.positions, basis, ions, functional, facts]
    return jax.device_put(PlaneWaveProblem(*parts))


def _positive(value: Any, name: str, unit: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} is {value!r}; give a positive number in {unit}.")
    if not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value}; give a positive, finite number in {unit}.")
    return float(value)


def _place(molecule: Molecule, vacuum: float) -> tuple[Molecule, np.ndarray]:
    """The molecule with its cell, charge and spin filled in, and the lengths of the cell."""
    positions = np.array(molecule.positions, np.float64)
    if molecule.cell is None:
        low, high = positions.min(axis=0), positions.max(axis=0)
        lengths = high - low + 2 * vacuum
        positions += (lengths - low - high) / 2
    else:
        lengths = _cell_lengths(np.asarray(molecule.cell, np.float64))
    placed = dataclasses.replace(
        molecule,
        positions=positions,
        cell=np.diag(lengths),
        charge=molecule.charge or 0,
        spin=molecule.spin or 0,
    )
    return placed, lengths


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
        warnings.warn(
            f"fft_shape {grid} is too coarse for the density at ecut = {ecut:g} Ha, so the energy "
            f"has an aliasing error; {default_grid(lengths, ecut)} has none.",
            GfjaxWarning,
            stacklevel=3,
        )
    return grid


def _check_memory(
    lengths: np.ndarray,
    ecut: float,
    grid: tuple[int, ...],
    counts: tuple[int, ...],
    atoms: list[Pseudopotential],
) -> None:
    """An estimate for a whole solve, from the arrays that it holds at once."""
    largest = math.sqrt(2 * ecut)
    rows = math.prod(largest * float(length) / math.pi + 1 for length in lengths) * math.pi / 6
    points, columns = math.prod(map(float, grid)), len(counts) * max(counts)
    projectors = sum((2 * c.ell + 1) * len(c.coupling) for atom in atoms for c in atom.channels)
    orbital_sized = 8 * rows * (45 * columns + 3 * projectors)  # mostly the L-BFGS history
    needed = orbital_sized + 8 * points * (20 * len(counts) + 2 * len(set(atoms)))
    require_memory(
        needed,
        f"A cell of {_triple(lengths)} bohr with {columns} orbitals at ecut = {ecut:g} Ha",
        "Lower ecut or fft_shape, or shrink the cell or the vacuum.",
    )


def _triple(values: np.ndarray) -> str:
    return ", ".join(f"{value:.8g}" for value in values)
