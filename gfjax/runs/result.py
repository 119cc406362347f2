"""The outcome of a run, as JSON values."""

from typing import Any

import jax
import numpy as np

from gfjax.flow.solution import Solution
from gfjax.flow.status import Code
from gfjax.runs import storage


def result_of(solution: Solution) -> dict[str, Any]:
    """What `--json` prints and result.json holds about one solution, as JSON values."""
    found = jax.device_get(solution)
    stability, levels = found.stability, found.orbital_energies
    filled = np.any(found.orbitals != 0, axis=-2)
    result = {
        "energy": found.energy,
        "converged": int(found.status.code) == Code.converged,
        "status": found.status.name,
        "steps": found.steps,
        "gradient_norm": found.gradient_norm,
        "orthogonality": found.orthogonality,
        "gradient_evaluations": found.gradient_evaluations,
        "hessian_products": found.hessian_products,
        "energy_terms": found.energy_terms,
        "orbital_energies": levels
        if levels.ndim == 1
        else [block[: mask.sum()] for block, mask in zip(levels, filled, strict=True)],
        "stability": {
            "checked": stability.checked,
            "lowest_eigenvalue": stability.lowest_eigenvalue,
            "gap": stability.gap,
            "escapes": stability.escapes,
        },
    }
    return storage.plain(result)


def result_for(problem: Any, solution: Solution, forces: bool = False) -> dict[str, Any]:
    """`result_of`, and what a Kohn-Sham problem says about its molecule and its state."""
    molecule = problem.molecule
    atoms = zip(molecule.symbols, molecule.ghosts, strict=True)
    found = {
        "molecule": {
            "formula": molecule.formula,
            "atoms": [f"ghost-{symbol}" if ghost else symbol for symbol, ghost in atoms],
            "sources": dict(molecule.sources),
        },
        **problem.analyse(solution),
        "functional_on_host": problem.functional.on_host,
    }
    if forces:
        found["forces"] = np.asarray(problem.forces(solution.orbitals))
    return result_of(solution) | storage.plain(found)


def minima_of(problem: Any, solutions: list[Solution]) -> list[dict[str, Any]]:
    """A row for each minimum that a search found."""
    rows = [
        {
            "energy": solution.energy,
            "s_squared": problem.analyse(solution)["s_squared"],
            "start": solution.start,
            "hits": solution.hits,
        }
        for solution in solutions
        if int(solution.status.code) == Code.converged
    ]
    return storage.plain(rows)
