"""Molden and cube files, for viewers and for analysis programs."""

import io
import math
import numbers
import os
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import ase
import ase.io.cube
import numpy as np
from jaxtyping import Float
from pyscf import gto
from pyscf.tools import cubegen, molden

from gfjax._support.compiling import jit
from gfjax._support.errors import InputError
from gfjax._support.memory import require_memory
from gfjax.dft.filling.filled import FilledProblem
from gfjax.dft.gaussian.problem import GaussianProblem
from gfjax.dft.kohn_sham import KohnShamProblem, spin_blocks
from gfjax.flow.solution import Solution
from gfjax.geometry.molecule import ATOMIC_NUMBERS, pyscf_element, whole_number
from gfjax.interop import handover
from gfjax.problem import Problem
from gfjax.runs.storage import atomic_write

_SPACING, _MARGIN = 0.2, 5.0  # bohr
_EMPTY = 1e-6  # an orbital that holds less is not determined
_SPINS = ("alpha", "beta")
_evaluate = jit(Problem.evaluate)


class _Canonical(NamedTuple):
    """The canonical orbitals of one spin block, the occupied ones first."""

    coefficients: Float[np.ndarray, "functions orbitals"]
    energies: Float[np.ndarray, " orbitals"]
    occupations: Float[np.ndarray, " orbitals"]
    occupied: int  # how many the electrons would fill with no smearing


def write_molden(
    path: str | os.PathLike[str],
    problem: GaussianProblem,
    solution: Solution,
    *,
    overwrite: bool = False,
) -> None:
    """Write the atoms, the basis and the canonical orbitals of a Gaussian problem.

    With a functional written in JAX, an applied field, ROHF or smearing, only the orbitals that
    hold electrons are written. Those of ROHF are made canonical for each spin apart.
    An atom with a core potential has its true atomic number, and is listed under `[core]` and
    `[Pseudo]`. A ghost is named as in `GHOST-O`, and has the atomic number 0.

    Args:
        path: The file to write.
        problem: A problem in a Gaussian basis that ends at g functions.
        solution: Its solution. One that did not converge gives a warning, and says so in the title.
        overwrite: Whether to replace a file that exists.

    Returns:
        Nothing. The file appears whole or not at all.

    Example:
        >>> import gfjax
        >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
        >>> gfjax.write_molden("h2.molden", problem, gfjax.solve(problem), overwrite=True)
    """
    target = _checked_path(path, overwrite)
    handover.check_pair(problem, solution)
    if not isinstance(getattr(problem, "base", problem), GaussianProblem):
        raise InputError("Molden files hold only Gaussian bases; use write_cube for the others.")
    mol = problem.origin.mean_field.mol
    if max(map(mol.bas_angular, range(mol.nbas))) > 4:
        raise InputError("Molden files end at g functions, and this basis has h; use write_cube.")
    blocks = _canonical(problem, solution)

    def write(scratch: str) -> None:
        with open(scratch, "w") as file:
            file.write(_molden_header(mol))
            for spin, (c, energies, occupations, _) in zip(_SPINS, blocks, strict=False):
                molden.orbital_coeff(mol, file, c, spin.title(), None, energies, occupations, False)

    handover.warn_if_unconverged(solution)
    _publish(target, write, _title("Canonical orbitals", solution), title_line=1)


def _molden_header(mol: gto.Mole) -> str:
    """PySCF's header, which has the valence charge where the format wants the atomic number."""
    molden.header(mol, text := io.StringIO(), ignore_h=False)
    atoms, pseudo = "", ""
    for index, (label, _) in enumerate(mol._atom):
        symbol, ghost = pyscf_element(label)
        name = f"GHOST-{symbol}" if ghost and symbol != "X" else symbol
        number = 0 if ghost else ATOMIC_NUMBERS[symbol]
        position = " ".join(f"{x:20.14f}" for x in mol.atom_coord(index))
        atoms += f"{name} {index + 1} {number} {position}\n"
        if mol.atom_nelec_core(index):
            pseudo += f"{name} {index + 1} {mol.atom_charge(index)}\n"
    basis = text.getvalue().partition("[GTO]")[2]
    header = f"[Molden Format]\ntitle\n[Atoms] (AU)\n{atoms}[GTO]{basis}"
    return f"{header}[Pseudo]\n{pseudo}\n" if pseudo else header


def write_cube(
    path: str | os.PathLike[str],
    problem: KohnShamProblem,
    solution: Solution,
    orbital: int | str | None = None,
    *,
    spin: str | None = None,
    spacing: float | None = None,
    margin: float | None = None,
    overwrite: bool = False,
) -> None:
    """Write the electron density, or one canonical orbital, on a grid in atomic units.

    Args:
        path: The file to write.
        problem: A Kohn-Sham problem. Plane waves and the real-space grid keep their own points.
        solution: Its solution. One that did not converge gives a warning, and says so in the title.
        orbital: An index from 0, or a name such as "homo", "homo-1" or "lumo". None gives the
            density.
        spin: "alpha" or "beta". Without it, the density is the total and the orbital is alpha.
        spacing: For a Gaussian basis, the rough distance between points: 0.2 bohr by default.
        margin: For a Gaussian basis, how far the box reaches past the atoms: 5 bohr by default.
        overwrite: Whether to replace a file that exists.

    Returns:
        Nothing. The file appears whole or not at all.

    Example:
        >>> import gfjax
        >>> problem = gfjax.gaussian_problem("H2", "sto-3g", "hf")
        >>> solution = gfjax.solve(problem)
        >>> gfjax.write_cube("homo.cube", problem, solution, "homo", spacing=0.5, overwrite=True)
    """
    target = _checked_path(path, overwrite)
    handover.check_pair(problem, solution)
    if spin is not None and spin not in _SPINS:
        raise InputError(f"spin is {spin!r}; give 'alpha', 'beta' or None.")
    base: Any = getattr(problem, "base", problem)
    if isinstance(base, GaussianProblem):
        writer = _gaussian_writer(base.origin.mean_field.mol, spacing, margin)
    elif spacing is None and margin is None:
        writer = _grid_writer(base)
    else:
        raise InputError("This problem is written on its own grid; drop spacing and margin.")
    blocks = _canonical(problem, solution)
    share = 0.5 if spin and len(blocks) == 1 else 1.0
    if spin is not None or orbital is not None:
        blocks = [blocks[-1 if spin == "beta" else 0]]
    if orbital is None:
        weighted = [(c * np.sqrt(share * f))[:, f > 0] for c, _, f, _ in blocks]
        values = np.hstack(weighted)
        what = f"{(spin or 'total').title()} electron density (1/bohr^3)"
    else:
        index = _orbital_index(orbital, blocks[0])
        values = blocks[0].coefficients[:, index]
        what = f"Orbital {index} ({spin or 'alpha'}) at {blocks[0].energies[index]:.6f} Ha"
    handover.warn_if_unconverged(solution)
    _publish(target, lambda scratch: writer(scratch, values), _title(what, solution), title_line=0)


# Writes one orbital if given a vector, and the sum of the columns' squares if given a matrix.
_CubeWriter = Callable[[str, np.ndarray], None]


def _gaussian_writer(mol: gto.Mole, spacing: float | None, margin: float | None) -> _CubeWriter:
    spacing, margin = _length(spacing, "spacing", _SPACING), _length(margin, "margin", _MARGIN)
    sides = np.ptp(mol.atom_coords(), axis=0) + 2 * margin
    if sides.min() <= spacing:
        raise InputError(f"spacing is {spacing:g} bohr, as wide as the box; give a smaller one.")
    points = math.prod(side / spacing for side in sides.tolist())
    require_memory(80 * points, f"A cube of {points:.3g} points", "Raise the spacing.")

    def write(scratch: str, c: np.ndarray) -> None:
        if c.ndim == 1:
            cubegen.orbital(mol, scratch, c, resolution=spacing, margin=margin)
        else:
            cubegen.density(mol, scratch, c @ c.T, resolution=spacing, margin=margin)

    return write


def _grid_writer(problem: Any) -> _CubeWriter:
    molecule, bohr = problem.molecule, ase.units.Bohr  # the value that ASE's writer divides by

    def write(scratch: str, u: np.ndarray) -> None:
        if u.ndim == 1:
            values = problem.orbital_values(u[:, None])[0]
        else:
            values = problem.density(u) / problem.occupation
        cell, origin = molecule.cell, np.zeros(3)
        if cell is None:
            cell, origin = float(problem.spacing) * np.diag(values.shape), np.array(problem.origin)
        atoms = ase.Atoms(molecule.symbols, molecule.positions * bohr, cell=cell * bohr)
        with open(scratch, "w") as file:
            ase.io.cube.write_cube(file, atoms, np.asarray(values, float), origin * bohr)
            file.write("\n")

    return write


def _canonical(problem: KohnShamProblem, solution: Solution) -> list[_Canonical]:
    """All orbitals if PySCF can form the Fock matrix, and otherwise those that hold electrons."""
    base, columns = problem, solution.orbitals
    if isinstance(problem, FilledProblem):
        base, columns = problem.base, problem.weighted(columns)
    elif not handover.obstacle(problem):
        mf = handover.mean_field(problem, solution)
        parts = (mf.mo_coeff, mf.mo_energy, mf.mo_occ)
        by_spin = zip(*parts, strict=True) if problem.unrestricted else [parts]
        return [_Canonical(c, levels, f, int(np.count_nonzero(f))) for c, levels, f in by_spin]
    point = _evaluate(problem, solution.orbitals)
    handover.check_match(solution, float(point.energy), float(np.linalg.norm(point.gradient)))
    lagrange = point.lagrange if base is problem else _evaluate(base, columns).lagrange
    blocks = []
    for u, levels in zip(spin_blocks(columns), spin_blocks(lagrange), strict=True):
        u, levels = np.asarray(u, float), np.asarray(levels, float)
        filling, axes = np.linalg.eigh(u.T @ u)
        filling, axes = filling[filling > _EMPTY], axes[:, filling > _EMPTY]
        to_natural = axes / np.sqrt(filling)
        energies, rotation = np.linalg.eigh(to_natural.T @ levels @ to_natural)
        c = u @ to_natural @ rotation
        c = np.asarray(base.orthonormalizer) @ c if isinstance(base, GaussianProblem) else c
        f = float(base.occupation) * filling @ rotation**2
        blocks.append(_Canonical(c, energies, f, round(filling.sum())))
    return blocks


def _orbital_index(orbital: int | str, block: _Canonical) -> int:
    occupied, known = block.occupied, len(block.energies)
    if not isinstance(orbital, str):
        index = whole_number(orbital, "orbital")
    elif name := re.fullmatch(r"(homo|lumo)([+-]\d{1,9})?", orbital.lower().replace(" ", "")):
        index = occupied - (name[1] == "homo") + int(name[2] or 0)
    else:
        raise InputError(f"orbital is {orbital!r}; give an index, or a name such as 'homo-1'.")
    if not 0 <= index < known:
        kind = "occupied orbitals" if known == occupied else "orbitals"
        remedy = f"give an index from 0 to {known - 1}" if known else "choose the other spin"
        raise InputError(f"There is no orbital {orbital!r} among the {known} {kind}; {remedy}.")
    return index


def _length(value: Any, name: str, default: float) -> float:
    if value is None:
        return default
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}; give a positive number of bohr.")
    return float(value)


def _checked_path(path: Any, overwrite: bool) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The path is a {type(path).__name__}; give the file's name first.")
    target = Path(path)
    if os.path.isdir(target):
        raise InputError(f"'{target}' is a folder; give the name of a file.")
    if os.path.lexists(target) and not overwrite:
        raise InputError(f"'{target}' exists; pass overwrite=True, or give another name.")
    return target


def _title(what: str, solution: Solution) -> str:
    state = "" if solution.converged else f", NOT CONVERGED ({solution.status})"
    return f"{what} from gfjax, E = {solution.energy:.8f} Ha{state}"


def _publish(target: Path, write: Callable[[str], None], title: str, title_line: int) -> None:
    """The writers fill a scratch file, so that a failure leaves `target` as it was."""
    with atomic_write(target) as file, tempfile.TemporaryDirectory() as folder:
        scratch = os.path.join(folder, "export")
        write(scratch)
        with open(scratch, "rb") as lines:
            for number, line in enumerate(lines):
                file.write(f"{title}\n".encode() if number == title_line else line)
