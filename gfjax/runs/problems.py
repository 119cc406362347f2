"""From the checked `[problem]` table of a config to a problem."""

from typing import Any

from gfjax._support.errors import InputError
from gfjax._support.held import held
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.dft.xc import resolve_functional
from gfjax.geometry import load_molecule
from gfjax.runs.config import MOLECULE_KEYS, PROBLEM_KEYS, check_problem
from gfjax.runs.discretisations import discretisation_of
from gfjax.runs.schema import Table


def self_contained(table: Table) -> Table:
    """The table with a `HeldFile` for each file that it names. `make_problem` takes either."""
    return {key: held(x) if PROBLEM_KEYS[key].may_be_file else x for key, x in table.items()}


def make_problem(system: Any, table: Table) -> KohnShamProblem:
    """`system` is a path, a built-in name or a Molecule. Defaults are those of the constructors."""
    check_problem(table)
    options = dict(table)
    float32 = options.pop("float32", False)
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
    problem: KohnShamProblem = discretisation_of(options).build(molecule, **options)
    return problem.astype("float32") if float32 else problem
