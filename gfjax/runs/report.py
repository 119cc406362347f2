"""What a run says about the molecule and its state, beyond the solver's own figures."""

from typing import Any

from gfjax.flow.solution import Solution
from gfjax.runs import storage


def report(problem: Any, solution: Solution) -> dict[str, Any]:
    """JSON values for `--json`, result.json and the summary."""
    molecule = problem.molecule
    atoms = zip(molecule.symbols, molecule.ghosts, strict=True)
    found = {
        "molecule": {
            "formula": molecule.formula,
            "atoms": [f"ghost-{symbol}" if ghost else symbol for symbol, ghost in atoms],
            "sources": dict(molecule.sources),
        },
        **problem.analyse(solution),
    }
    return storage.plain(found)
