"""From the checked `[problem]` table of a config to a problem."""

import inspect
from typing import Any

from gfjax._support.errors import InputError
from gfjax._support.held import held
from gfjax._support.warn import collected_warnings
from gfjax.dft.electrons import Electrons
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.dft.xc import resolve_functional
from gfjax.geometry import load_molecule
from gfjax.geometry.molecule import Molecule
from gfjax.runs.config import MOLECULE_KEYS, PROBLEM_KEYS, check_problem
from gfjax.runs.discretisations import GAUSSIAN, discretisation_of
from gfjax.runs.schema import Table


def self_contained(table: Table) -> Table:
    """The table with a `HeldFile` for each file that it names. `make_problem` takes either."""
    return {key: held(x) if PROBLEM_KEYS[key].may_be_file else x for key, x in table.items()}


def make_problem(system: Any, table: Table) -> KohnShamProblem:
    """`system` is a path, a built-in name or a Molecule. Defaults are those of the constructors."""
    molecule, options = _arguments(system, table)
    problem: KohnShamProblem = discretisation_of(options).build(molecule, **options)
    return problem.astype("float32") if table.get("float32") else problem


def check_quickly(system: Any, table: Table) -> bool:
    """Refuse the faults that show without any integral. Building the problem finds the rest.

    Returns whether gfjax corrects PySCF's choice of a basis or a potential here, as 0.1.0 did not.
    """
    with collected_warnings():  # building it will give them
        molecule, options = _arguments(system, table)
        if discretisation_of(options) is not GAUSSIAN:
            resolve_functional(options.get("xc", "pbe"))
            electrons = Electrons.among(options)
            electrons.needs_two_blocks(electrons.load(molecule, {}))
            return False
        from gfjax.dft.gaussian.settings import recipe

        call = inspect.signature(GAUSSIAN.build).bind(molecule, **options)
        call.apply_defaults()
        return recipe(**call.arguments).departs_from_pyscf


def _arguments(system: Any, table: Table) -> tuple[Molecule, Table]:
    """What the constructor is called with."""
    check_problem(table)
    options = {key: value for key, value in table.items() if key != "float32"}
    reading = {key: options.pop(key) for key in MOLECULE_KEYS if key in options}
    molecule = load_molecule(system, **reading)
    if "vacuum" in options and molecule.cell is not None:
        raise InputError("The geometry has its own cell, so vacuum (--vacuum) is unused; drop it.")
    if "grid_level" in options and not resolve_functional(options.get("xc", "pbe")).needs_grid:
        raise InputError(
            "Hartree-Fock has no grid, so grid_level (--grid-level) is unused; drop it."
        )
    if "fitting_basis" in options:
        options["density_fit"] = options.pop("fitting_basis")
    return molecule, options
