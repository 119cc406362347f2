import functools
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from gfjax.flow import driver
from gfjax.runs import searching

DEPTHS = np.array([1.0, 2.0, 2.0, 3.0])  # a minimum on each axis; two are copies by symmetry


@functools.cache
def wells():
    return gfjax.from_energy(lambda u, d: -jnp.sum(d[:, None] * u**4), np.eye(4, 1), DEPTHS)


def outline(minima):
    return [(round(float(m.energy), 8), m.start, m.hits) for m in minima]


def test_each_minimum_is_found_once_and_the_search_repeats(monkeypatch):
    assert gfjax.solve(wells(), stable=True).energy == -1
    monkeypatch.setattr(driver, "advance", None)  # tracing another program would fail
    minima = gfjax.search(wells(), budget=25)
    assert [energy for energy, _, _ in outline(minima)] == [-3, -2, -1]
    assert all(m.converged and m.stability.lowest_eigenvalue > 0 for m in minima)
    assert sum(m.hits for m in minima) == 25 and minima[-1].start == "the first guess"
    assert outline(gfjax.search(wells(), budget=25)) == outline(minima)
    assert outline(gfjax.search(wells(), budget=25, seed=1)) != outline(minima)
    assert outline(gfjax.search(wells(), budget=1)) == [(-1, "the first guess", 1)]


def test_a_search_that_converges_nowhere_says_so():
    problem = wells().with_initial_orbitals(np.full((4, 1), 0.5))
    with pytest.warns(gfjax.ConvergenceWarning, match="None of the 3 starts"):
        assert gfjax.search(problem, max_steps=1, budget=3) == []
    with pytest.raises(gfjax.InputError, match="cannot be traced"):
        jax.jit(gfjax.search)(problem)


def test_an_unconverged_start_below_every_minimum_is_not_passed_over_in_silence():
    with pytest.warns(gfjax.ConvergenceWarning, match="there is a lower one"):
        assert outline(gfjax.search(wells(), max_steps=1, budget=6)) == [(-1, "the first guess", 1)]


def test_a_killed_search_resumes(tmp_path, monkeypatch):
    run, calls = searching.run_in_folder, []

    def dies_at_the_sixth(*arguments):
        calls.append(None)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return run(*arguments)

    monkeypatch.setattr(searching, "run_in_folder", dies_at_the_sixth)
    with pytest.raises(KeyboardInterrupt):
        searching.run_search(wells(), output=tmp_path, budget=10)
    with pytest.raises(gfjax.InputError, match="--resume"):
        searching.run_search(wells(), output=tmp_path, budget=10)
    resumed = searching.run_search(wells(), output=tmp_path, budget=10, resume=True)
    assert outline(resumed) == outline(gfjax.search(wells(), budget=10))
    assert json.loads((tmp_path / "result.json").read_text())["energy"] == resumed[0].energy


def resumed_energy(folder, **options):
    found = searching.run_search(wells(), output=folder, resume=True, **options)
    stored = json.loads((folder / "result.json").read_text())
    assert (stored["energy"], stored["converged"]) == (found[0].energy, found[0].converged)
    return round(stored["energy"], 8)


def test_a_resumed_search_never_ends_higher(tmp_path):
    first = searching.run_search(wells(), output=tmp_path, budget=10)
    assert outline(first)[0][0] == -3
    for options in ({"budget": 1}, {"budget": 1, "seed": 5}, {"budget": 2, "max_steps": 0}):
        assert resumed_energy(tmp_path, **options) == -3
    again = searching.run_search(wells(), output=tmp_path, budget=1, resume=True)
    assert [row[0] for row in outline(again)] == [row[0] for row in outline(first)]

    for _ in range(2):
        with pytest.warns(gfjax.ConvergenceWarning, match="there is a lower one"):
            assert resumed_energy(tmp_path, budget=1, tol=1e-300, max_steps=0) == -3
        assert not json.loads((tmp_path / "result.json").read_text())["converged"]
    assert resumed_energy(tmp_path, budget=1, tol=1e-6) == -3

    for start in (tmp_path / "starts").iterdir():
        if start.name != "0-0":
            shutil.rmtree(start)
    assert resumed_energy(tmp_path, budget=1) == -3
