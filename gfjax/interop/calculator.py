"""An ASE calculator: energies, forces and dipoles in eV and ångström."""

import dataclasses
import inspect
import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from ase import Atoms
from ase.calculators import calculator
from ase.units import Hartree
from jaxtyping import Float

from gfjax._support.errors import ConvergenceWarning, GfjaxWarning, InputError, suggestion
from gfjax.dft.constructors import gaussian_problem, plane_wave_problem
from gfjax.dft.gaussian.problem import GaussianProblem
from gfjax.dft.xc import resolve_functional
from gfjax.flow.solution import Solution
from gfjax.flow.solve import solve
from gfjax.geometry import load_molecule
from gfjax.geometry.frame import STATE_KEYS
from gfjax.geometry.molecule import BOHR, Molecule
from gfjax.interop import handover
from gfjax.runs.discretisations import DISCRETISATIONS, GAUSSIAN, Discretisation, discretisation_of

_SOLVER = {"flow", "tol", "max_steps", "stable"}
# After a longer move the old orbitals are no better than a guess, and may be of another state.
_NEAR = 0.5 / BOHR


class _Box(NamedTuple):
    """The plane-wave cell, and what takes the atoms' positions into it."""

    cell: Float[np.ndarray, "3 3"]
    shift: Float[np.ndarray, "3"]
    room: Float[np.ndarray, "3"]  # between the molecule and its images, at first


class Calculator(calculator.Calculator):
    """Takes the keywords of `gaussian_problem`, or with `ecut` those of `plane_wave_problem`, and
    the `flow`, `tol`, `max_steps` and `stable` of `solve`. Their units stay atomic.

    Each geometry starts from the orbitals of the last. A solve that does not converge raises ASE's
    `SCFError`. `problem` and `solution` are those of the latest geometry.
    """

    implemented_properties = ["energy", "free_energy", "forces", "dipole"]

    def __init__(self, *, atoms: Atoms | None = None, **keywords: Any) -> None:
        self._contents: dict[str, Any] = {}  # of the keywords, when they were last set
        self._keywords: dict[str, Any] = {}
        self.reset()
        super().__init__(atoms=atoms)
        self.set(**keywords)

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change keywords, which starts afresh. None restores a default."""
        merged = {k: v for k, v in {**self.parameters, **keywords}.items() if v is not None}
        _check_keywords(merged)
        resolved = _copied(merged)
        if callable(xc := merged.get("xc")):  # traced once, so that all geometries share a program
            resolved["xc"] = resolve_functional(xc)
        contents = jax.tree.map(_content, resolved)
        changed = {
            name: merged.get(name)
            for name in contents | self._contents
            if not eqx.tree_equal(contents.get(name), self._contents.get(name))
        }
        self.parameters = calculator.Parameters(_copied(merged))
        if changed:
            self._keywords, self._contents = resolved, contents
            self.reset()
        return changed

    def reset(self) -> None:
        """Forget the results, the orbitals and the plane-wave box."""
        super().reset()
        self._forget()

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        changes = super().check_state(atoms, tol)
        # ASE does not look at `info`, which may hold the charge and the spin.
        if self.atoms is not None and _stated(self.atoms) != _stated(atoms):
            changes.append("info")
        return changes

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """The keywords as JSON values, for trajectories and databases."""
        return json.loads(json.dumps(self.parameters, default=repr))

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = calculator.all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        if self.atoms is None:
            raise InputError("The calculator has no atoms; set atoms.calc and ask the atoms.")
        if system_changes or not self.results:
            self.results = {}
            self._solve(self.atoms)
        if "forces" in (properties or ()):
            forces = np.zeros((len(self.atoms), 3))  # dummy atoms feel none
            forces[self.atoms.numbers > 0] = _forces(self.problem, self.solution) * Hartree / BOHR
            self.results["forces"] = forces

    def _get_name(self) -> str:
        return "gfjax"

    def _forget(self) -> None:
        self.problem: Any = None
        self.solution: Any = None
        self._box: _Box | None = None
        self._molecule: Molecule | None = None
        self._start: tuple[np.ndarray, np.ndarray] | None = None  # positions and their orbitals

    def _solve(self, atoms: Atoms) -> None:
        keywords, kind = dict(self._keywords), discretisation_of(self._keywords)
        options = {name: keywords.pop(name) for name in _SOLVER & set(keywords)}
        state = {name: keywords.pop(name, None) for name in ("charge", "spin")}
        molecule = load_molecule(atoms, **state)
        if kind is GAUSSIAN and not atoms.pbc.any():
            molecule = dataclasses.replace(molecule, cell=None)
        if self._molecule is None or _system(molecule) != _system(self._molecule):
            self._forget()
        self._molecule, self.solution, orbitals = molecule, None, None
        if self._start is not None:
            moved = np.linalg.norm(molecule.positions - self._start[0], axis=1).max()
            orbitals = self._start[1] if moved <= _NEAR else None
        build = self._gaussian_problem if kind is GAUSSIAN else self._plane_wave_problem
        self.problem = problem = build(molecule, keywords, orbitals)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            self.solution = solution = solve(problem, **options)
        if not solution.converged:
            raise calculator.SCFError(
                f"gfjax did not converge ({solution.status}): the gradient norm is "
                f"{solution.gradient_norm:.1e} after {solution.steps} steps. "
                f"{solution.status.message}"
            )
        orbitals = np.asarray(solution.orbitals)
        dipole = np.asarray(problem.dipole(solution.orbitals))
        if self._box is None:
            orbitals = _lowdin_axes(problem) @ orbitals
        else:
            dipole = dipole - (molecule.charge or 0) * self._box.shift
        self._start = (molecule.positions, orbitals)
        energy = float(solution.energy) * Hartree
        self.results = {"energy": energy, "free_energy": energy, "dipole": dipole * BOHR}

    def _gaussian_problem(
        self, molecule: Molecule, keywords: dict[str, Any], orbitals: np.ndarray | None
    ) -> Any:
        self.problem = None  # two sets of integrals need not fit in memory
        problem = gaussian_problem(molecule, **keywords)
        if orbitals is None:
            return problem
        # The nearest orthonormal orbitals, which are the same ones unless the basis is pruned
        projected = _lowdin_axes(problem).T @ orbitals
        for block in projected if projected.ndim == 3 else [projected]:
            occupied = block.any(axis=0)
            left, _, right = np.linalg.svd(block[:, occupied], full_matrices=False)
            block[:, occupied] = left @ right
        return problem.with_initial_orbitals(projected)

    def _plane_wave_problem(
        self, molecule: Molecule, keywords: dict[str, Any], orbitals: np.ndarray | None
    ) -> Any:
        extent = np.ptp(molecule.positions, axis=0)
        if self._box is None:
            problem = plane_wave_problem(molecule, **keywords)
            cell, placed = np.asarray(problem.molecule.cell), problem.molecule.positions
            self._box = _Box(cell, placed[0] - molecule.positions[0], np.diag(cell) - extent)
            return problem
        cell, shift, room = self._box
        if molecule.cell is None and (np.diag(cell) - extent < room / 2).any():
            message = (
                "The molecule has grown into half the vacuum of its box, which stays fixed; give "
                "more vacuum, or call the calculator's reset() for a new box."
            )
            warnings.warn(message, GfjaxWarning, stacklevel=2)
        placed = molecule.positions + shift
        if orbitals is not None:
            return self.problem.with_positions(placed).with_initial_orbitals(orbitals)
        keywords.pop("vacuum", None)
        boxed = dataclasses.replace(molecule, positions=placed, cell=cell)
        return plane_wave_problem(boxed, **keywords)


def _keywords_of(kind: Discretisation) -> set[str]:
    return set(inspect.signature(kind.build).parameters) - {"system", "unit", "frame"}


def _check_keywords(keywords: dict[str, Any]) -> None:
    chosen = discretisation_of(keywords)
    for name in sorted(set(keywords) - _SOLVER - _keywords_of(chosen)):
        owner = next((kind for kind in DISCRETISATIONS if name in _keywords_of(kind)), None)
        if owner is None:
            known = sorted(_SOLVER.union(*map(_keywords_of, DISCRETISATIONS)))
            hint = suggestion(name, known) or f" It takes {', '.join(known)}."
            raise InputError(f"The calculator has no keyword {name!r}.{hint}")
        if chosen.selected_by is None:
            raise InputError(
                f"{name} is for {owner.title}; select them by giving {owner.selected_by}."
            )
        raise InputError(
            f"{name} is for {owner.title}, and {chosen.selected_by} for {chosen.title}; drop one."
        )


def _copied(keywords: dict[str, Any]) -> dict[str, Any]:
    """With containers and arrays of its own, which the caller's later edits do not reach."""
    return jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, keywords)


def _content(value: Any) -> Any:
    """What a value stands for: a file's name may stay while its content changes."""
    is_file = isinstance(value, str | os.PathLike) and os.path.isfile(value)
    return Path(value).read_bytes() if is_file else value


def _stated(atoms: Atoms) -> dict[str, str]:
    return {key: str(value) for key, value in atoms.info.items() if str(key).lower() in STATE_KEYS}


def _system(molecule: Molecule) -> tuple[Any, ...]:
    """All of a molecule but its positions."""
    cell = None if molecule.cell is None else molecule.cell.tolist()
    return molecule.symbols, molecule.charge, molecule.spin, molecule.moments, cell


def _lowdin_axes(problem: GaussianProblem) -> Float[np.ndarray, "functions basis"]:
    """The rows of U in Löwdin's basis. Those of a pruned basis are eigenvectors of the overlap."""
    x = np.asarray(problem.orthonormalizer)
    return np.eye(len(x)) if x.shape[0] == x.shape[1] else x / np.linalg.norm(x, axis=0)


def _forces(problem: Any, solution: Solution) -> Float[np.ndarray, "atoms 3"]:
    if not isinstance(problem, GaussianProblem):
        return np.asarray(problem.forces(solution.orbitals))
    if reason := handover.obstacle(problem):
        raise calculator.PropertyNotImplementedError(f"Gaussian forces need PySCF. {reason}")
    mf = handover.mean_field(problem, solution)
    for symbol, potential in list(mf.mol._pseudo.items()):
        if potential[4] == 0:  # PySCF's gradient fails with no projector at all, so add a zero one
            mf.mol._pseudo[symbol] = [*potential[:4], 1, [1.0, 1, [[0.0]]]]
    gradients = mf.nuc_grad_method()
    if problem.functional.needs_grid:
        gradients.grid_response = True
    return -gradients.kernel()
