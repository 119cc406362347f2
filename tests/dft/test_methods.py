"""The table of docs/methods.md, cell by cell. Programs are traced, and nothing is solved."""

import functools
import inspect
from pathlib import Path

import jax
import pytest

import gfjax
from gfjax.dft import constructors
from gfjax.interop.handover import obstacle

PAGE = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
HEADER, _, *ROWS = (
    [cell.strip(" `") for cell in line.strip("|").split("|")]
    for line in PAGE.splitlines()
    if line.startswith("|")
)
SMALL = {
    "Gaussian": (constructors.gaussian_problem, {"basis": "6-31g", "grid_level": 0, "xc": "hf"}),
    "plane waves": (constructors.plane_wave_problem, {"ecut": 2.0, "vacuum": 3.0, "xc": "lda"}),
    "real space": (constructors.real_space_problem, {"spacing": 0.6, "radius": 3.0, "xc": "lda"}),
}


def answer(attempt):
    try:
        attempt()
    except gfjax.InputError:
        return "no"
    return "yes"


@pytest.mark.filterwarnings("ignore::gfjax.GfjaxWarning")  # the grids are far too coarse
@pytest.mark.parametrize("row", ROWS, ids=[row[1] for row in ROWS])
def test_each_cell_is_true(row):
    keywords = eval(f"dict({row[1]})", {"Functional": gfjax.Functional})

    @functools.cache
    def problem(kind="Gaussian"):
        make, small = SMALL[kind]
        return make("H2", **small | keywords)

    def trace(function, kind="Gaussian"):
        jax.eval_shape(function, problem(kind), problem(kind).initial_orbitals)

    def in_discretisation(kind):
        if not set(keywords) <= set(inspect.signature(SMALL[kind][0]).parameters):
            return "-"
        return answer(lambda: trace(lambda p, u: p.energy(u), kind))

    def hand_over():
        if reason := obstacle(problem()):
            raise gfjax.InputError(reason)

    found = {kind: in_discretisation(kind) for kind in SMALL} | {
        "Hessian products": answer(lambda: trace(lambda p, u: p.linearize(u)[1](u))),
        "forces": answer(lambda: jax.eval_shape(problem().forces, problem().initial_orbitals)),
        "to_pyscf": answer(hand_over),
    }
    assert found == dict(zip(HEADER[2:], row[2:], strict=True))
