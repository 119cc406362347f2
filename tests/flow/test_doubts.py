"""A converged run warns when it is not what its caller asked for, and only then."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import gto, scf

import gfjax
from gfjax.runs.runner import run_flow
from tests.toys import random_orbitals

pytestmark = pytest.mark.filterwarnings("error::gfjax.GfjaxWarning")
WATER = "O 0 0 .1173; H 0 .7572 -.4692; H 0 -.7572 -.4692"


@functools.cache
def levels():
    return scf.RHF(gto.M(atom=WATER, basis="6-31g", verbose=0)).run().mo_coeff


def cation(kind=scf.UHF):
    return kind(gto.M(atom=WATER, basis="6-31g", charge=1, spin=1, verbose=0))


def core_hole():
    return gfjax.from_pyscf(cation()).with_coefficients((levels()[:, :5], levels()[:, 1:5]))


def held_by_pyscf():
    occupations = np.arange(13) < 5, (np.arange(13) < 5) & (np.arange(13) > 0)
    return gfjax.from_pyscf(
        cation().set(mo_coeff=np.stack([levels()] * 2), mo_occ=np.array(occupations, float))
    )


@pytest.mark.parametrize(
    "start",
    [
        core_hole,
        held_by_pyscf,
        lambda: gfjax.from_pyscf(cation()).with_initial_orbitals(core_hole().initial_orbitals),
        lambda: core_hole().with_positions(core_hole().positions * 1.01),
        lambda: gfjax.from_pyscf(cation(scf.ROHF)).with_coefficients(levels()[:, [1, 2, 3, 4, 0]]),
    ],
)
def test_a_core_hole_that_collapses_is_warned_of(start):
    problem = start()
    with pytest.warns(gfjax.GfjaxWarning, match="collapsed to another state"):
        solution = gfjax.solve(problem)
    blocks = getattr(problem, "weighted", np.asarray)
    first, last = (
        np.asarray(blocks(u))[1, :, :4] for u in (problem.initial_orbitals, solution.orbitals)
    )
    cosine = np.linalg.svd(first.T @ last, compute_uv=False).min()
    assert (
        solution.converged and solution.overlap == pytest.approx(cosine, abs=1e-6) and cosine < 0.1
    )


def test_a_start_that_is_no_state_or_is_kept_gives_no_warning():
    problem = gfjax.from_pyscf(cation())
    own = gfjax.solve(problem)
    assert own.overlap > 0.9
    assert gfjax.solve(problem.with_coefficients((levels()[:, :5], levels()[:, :4]))).overlap > 0.9
    filled = np.asarray(problem.initial_orbitals).any(axis=1, keepdims=True)
    for noise in random_orbitals(np.random.default_rng(0), (5, 2, 13, 5)):
        assert gfjax.solve(problem.with_initial_orbitals(noise * filled)).overlap < 0.5


def test_a_step_that_an_implicit_mapping_never_gets(tmp_path):
    x = np.linspace(-8, 8, 161)[:, None]  # a condensate in a trap, on a grid of spacing 0.1

    def condensate(u, _):
        return jnp.sum(25 * jnp.diff(u, axis=0) ** 2) + jnp.sum(x**2 * u**2 / 4 + 50 * u**4)

    start = np.exp(-(x**2) / 2)
    problem = gfjax.from_energy(condensate, start / np.linalg.norm(start))
    long, short = (gfjax.Flow(gfjax.Linear(1.0), gfjax.Fixed(dt)) for dt in (10.0, 0.05))
    assert gfjax.solve(problem, short).unsolved_steps == 0
    with pytest.warns(gfjax.GfjaxWarning, match="could not be solved at the dt"):
        solution = gfjax.solve(problem, long)
    assert solution.converged and solution.unsolved_steps == np.sum(solution.history.dt[1:] < 10)

    with pytest.warns(gfjax.GfjaxWarning):
        run_flow(problem, long, max_steps=3, output=tmp_path)
    with pytest.warns(gfjax.GfjaxWarning, match=f"{solution.unsolved_steps} of {solution.steps}"):
        run_flow(problem, long, output=tmp_path, resume=True)


def test_float32_says_that_it_cannot_tell_a_shallow_saddle_from_a_minimum():
    def ridge(u, levels):
        return jnp.sum(levels[:, None] * u**2)

    def at_the_first_axis(*levels):
        return gfjax.from_energy(ridge, np.eye(3, 1), np.array(levels)).astype(jnp.float32)

    with pytest.warns(gfjax.GfjaxWarning, match="float32 cannot tell"):
        gfjax.solve(at_the_first_axis(1.0, 0.999, 3.0), stable=True)
    with pytest.warns(gfjax.GfjaxWarning, match="at index 0 .* float32 cannot tell"):
        gfjax.search(at_the_first_axis(1.0, 0.999, 3.0), budget=1)
    assert gfjax.search(at_the_first_axis(1.0, 2.0, 3.0), budget=1)[0].converged


def test_a_core_hole_is_warned_of_with_smearing_too():
    hole = levels()[:, :5], levels()[:, 1:5]
    problem = gfjax.from_pyscf(scf.addons.smearing(cation(), sigma=0.005, fix_spin=True))
    problem.with_coefficients((levels()[:, :5], levels()[:, :4]))
    with pytest.warns(gfjax.GfjaxWarning, match="will collapse"):
        problem.with_coefficients(hole)


def test_the_orbitals_of_a_failed_scf_are_no_chosen_state():
    assert not gfjax.from_pyscf(cation().run(max_cycle=2)).start_is_given
    assert gfjax.from_pyscf(cation().run()).start_is_given
