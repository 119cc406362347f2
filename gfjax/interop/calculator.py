"""An ASE calculator: energies, forces and dipoles in eV and ångström."""

import dataclasses
import inspect
import json
import os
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

from gfjax._support.errors import ConvergenceWarning, InputError, suggestion
from gfjax._support.parameters import count
from gfjax._support.pickling import ByValue
from gfjax._support.warn import collected_warnings, warn
from gfjax.dft.filling.filled import FilledProblem
from gfjax.dft.gaussian.nuclear.moving import NEAR, without_integrals
from gfjax.dft.gaussian.shapes import fixed_shapes
from gfjax.dft.xc import resolve_functional
from gfjax.flow.search import search
from gfjax.flow.solve import solve
from gfjax.geometry import load_molecule
from gfjax.geometry.frame import STATE_KEYS
from gfjax.geometry.molecule import BOHR, Molecule
from gfjax.runs.discretisations import (
    DISCRETISATIONS,
    GAUSSIAN,
    PLANE_WAVE,
    Discretisation,
    discretisation_of,
)

_SOLVER = {"flow", "tol", "max_steps", "stable", "search"}
# Up to so many atoms, screening the first geometry's integrals saves less than a compilation costs.
_FEW_ATOMS = 24


class _Solved(NamedTuple):
    """The last geometry that converged."""

    positions: Float[np.ndarray, "atoms 3"]
    problem: Any
    orbitals: Any


class _Box(NamedTuple):
    """The plane-wave cell, and what takes the atoms' positions into it."""

    cell: Float[np.ndarray, "3 3"]
    shift: Float[np.ndarray, "3"]
    room: Float[np.ndarray, "3"]  # between the molecule and its images, at first

    @classmethod
    def of(cls, boxed: Molecule, given: Molecule) -> "_Box":
        cell, extent = np.asarray(boxed.cell), np.ptp(given.positions, axis=0)
        return cls(cell, boxed.positions[0] - given.positions[0], np.diag(cell) - extent)

    def holding(self, molecule: Molecule) -> Molecule:
        room = np.diag(self.cell) - np.ptp(molecule.positions, axis=0)
        if molecule.cell is None and (room < self.room / 2).any():
            message = (
                "The molecule has grown into half the vacuum of its box, which stays fixed; give "
                "more vacuum, or call the calculator's reset() for a new box."
            )
            warn(message)
        placed = molecule.positions + self.shift
        return dataclasses.replace(molecule, positions=placed, cell=self.cell)


class Calculator(calculator.Calculator):
    """An ASE calculator of energies, forces and dipoles, in eV and ångström.

    Each geometry starts from the orbitals of the last. A solve that does not converge raises ASE's
    `SCFError`. `problem` and `solution` are those of the latest geometry.

    Args:
        atoms: Atoms to attach it to.
        **keywords: Those of `gaussian_problem`; or with `ecut` those of `plane_wave_problem`, or
            with `spacing` or `radius` those of `real_space_problem`. Also the `flow`, `tol`,
            `max_steps` and `stable` of `solve`, and `search`: True or a number of starts, to look
            for the lowest state whenever it starts afresh. Their units stay atomic.

    Example:
        >>> import gfjax
        >>> from ase.build import molecule
        >>> atoms = molecule("H2", calculator=gfjax.Calculator(basis="sto-3g", xc="hf"))
        >>> print(f"{atoms.get_potential_energy():.1f}")
        -30.4
    """

    implemented_properties = ["energy", "free_energy", "forces", "dipole"]

    def __init__(self, *, atoms: Atoms | None = None, **keywords: Any) -> None:
        self._contents: dict[str, Any] = {}  # of the keywords, when they were last set
        self._keywords: dict[str, Any] = {}
        self.reset()
        super().__init__(atoms=atoms)
        self.set(**keywords)

    def set(self, **keywords: Any) -> dict[str, Any]:
        """Change keywords. Any change starts afresh, also one made inside a dict or a file.

        Args:
            **keywords: As for the calculator itself. None restores a default.

        Returns:
            The keywords that changed.

        Example:
            >>> import gfjax
            >>> gfjax.Calculator(xc="hf").set(xc="hf", tol=1e-8)
            {'tol': 1e-08}
        """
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
        """Forget the results, the orbitals and the plane-wave box.

        Example:
            >>> import gfjax
            >>> gfjax.Calculator().reset()
        """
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
            try:
                computed = np.asarray(self.problem.forces(self.solution.orbitals))
            except InputError as error:
                raise calculator.PropertyNotImplementedError(str(error)) from None
            forces = np.zeros((len(self.atoms), 3))  # dummy atoms feel none
            forces[self.atoms.numbers > 0] = computed * Hartree / BOHR
            self.results["forces"] = forces

    def _get_name(self) -> str:
        return "gfjax"

    def _forget(self) -> None:
        self.problem: Any = None
        self.solution: Any = None
        self._box: _Box | None = None
        self._molecule: Molecule | None = None
        self._solved: _Solved | None = None

    def _solve(self, atoms: Atoms) -> None:
        keywords, kind = dict(self._keywords), discretisation_of(self._keywords)
        options = {name: keywords.pop(name) for name in _SOLVER & set(keywords)}
        state = {name: keywords.pop(name, None) for name in ("charge", "spin")}
        molecule = load_molecule(atoms, **state)
        if kind is not PLANE_WAVE and not atoms.pbc.any():
            molecule = dataclasses.replace(molecule, cell=None)
        if self._molecule is None or _system(molecule) != _system(self._molecule):
            self._forget()
        self._molecule, self.problem, self.solution, last = molecule, None, None, self._solved
        if last and np.linalg.norm(molecule.positions - last.positions, axis=1).max() > NEAR:
            last = None
        self.problem = problem = self._problem(kind, molecule, keywords, last)
        budget = options.pop("search", False)
        with collected_warnings(ConvergenceWarning):
            if budget and last is None:
                self.solution = solution = _lowest(problem, budget, options)
            else:
                self.solution = solution = solve(problem, **options)
        if not solution.converged:
            raise calculator.SCFError(
                f"gfjax did not converge ({solution.status}): the gradient norm is "
                f"{solution.gradient_norm:.1e} after {solution.steps} steps. "
                f"{solution.status.message}"
            )
        self._solved = _Solved(molecule.positions, without_integrals(problem), solution.orbitals)
        dipole = np.asarray(problem.dipole(solution.orbitals))
        if self._box is not None:
            dipole = dipole - (molecule.charge or 0) * self._box.shift
        # As in ASE's other calculators, forces belong to the free energy, and the energy is
        # extrapolated to no smearing.
        free, entropy = float(solution.energy), float(solution.energy_terms.get("entropy", 0))
        self.results = {
            "energy": (free - entropy / 2) * Hartree,
            "free_energy": free * Hartree,
            "dipole": dipole * BOHR,
        }

    def __getstate__(self) -> Any:
        return ByValue(vars(self))  # the keywords may hold a lambda

    def _problem(
        self,
        kind: Discretisation,
        molecule: Molecule,
        keywords: dict[str, Any],
        last: _Solved | None,
    ) -> Any:
        """The problem of this geometry, started from the `last` orbitals if there are any."""
        if self._box is not None:
            molecule = self._box.holding(molecule)
            keywords.pop("vacuum", None)
        moved = None if last is None else _moved(last.problem, molecule.positions)
        problem = moved
        if problem is None:
            with fixed_shapes(len(molecule.symbols) <= _FEW_ATOMS or self._solved is not None):
                problem = kind.build(molecule, **keywords)
        if kind is PLANE_WAVE and self._box is None:
            self._box = _Box.of(problem.molecule, molecule)
        if last is None:
            return problem
        old, u = last.problem, last.orbitals
        if isinstance(old, FilledProblem) and moved is None:
            old, u = old.base, old.determinant(u)
        if kind is GAUSSIAN and not isinstance(old, FilledProblem):
            # This also suits the preconditioner to a state that is far from the guess.
            c = np.asarray(old.orthonormalizer) @ np.asarray(u)
            base = getattr(problem, "base", problem)
            started = base.with_coefficients(c, source=old).with_start_given(False)
            return started if base is problem else problem.over(started)
        # These are no orbitals of the user's choice, so leaving them deserves no warning.
        return problem if moved is None else moved.with_initial_orbitals(u).with_start_given(False)


def _moved(problem: Any, positions: Float[np.ndarray, "atoms 3"]) -> Any:
    """None if it must be built anew, as when its grid is left behind or its basis changes size."""
    try:
        moved = problem.with_positions(positions)
    except InputError:  # if the geometry is at fault, building will say so
        return None
    old, new = (getattr(each, "base", each).initial_orbitals.shape for each in (problem, moved))
    return moved if old == new else None


def _lowest(problem: Any, budget: bool | int, options: dict[str, Any]) -> Any:
    options.pop("stable", None)
    minima = search(problem, **options, budget=None if budget is True else budget)
    if not minima:
        raise calculator.SCFError("gfjax did not converge from any start; raise max_steps.")
    return minima[0]


def _keywords_of(kind: Discretisation) -> set[str]:
    return set(inspect.signature(kind.build).parameters) - {"system", "unit", "frame", "devices"}


def _check_keywords(keywords: dict[str, Any]) -> None:
    if not isinstance(keywords.get("search", False), bool):
        count(keywords["search"], "search", 1)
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
