"""Devices are fixed when JAX starts, so the sharded runs are this file run as a script."""

import json
import math
import pickle
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import gfjax
from gfjax._support.compiling import jit
from gfjax.dft.gaussian import integrals
from tests import loopback

HYBRID = {"name": "NH2", "xc": "0.2*hf + 0.8*lda,", "spin": 1}


def gaussian(name="H2O", xc="lda", **keywords):
    return gfjax.gaussian_problem(name, "6-31g", xc, grid_level=0, **keywords)


BUILDERS = {
    "gaussian": gaussian,
    "exchange": lambda: gaussian("NH2", "hf", spin=1),
    "screened": lambda: gaussian(xc="0.3*lr_hf(0.4) + lda,"),
    "exact": lambda: gaussian(xc="hf", density_fit=False),
    "plane_wave": lambda: gfjax.plane_wave_problem("NH2", 4.0, "lda", spin=1, vacuum=2.5),
    "grid": lambda: gfjax.real_space_problem("NH2", 0.7, 3.1, spin=1, unrestricted=False),
    "stack": lambda: gfjax.stack([gaussian(name, "hf") for name in ("H2O", "LiH", "H2")]),
}


def solved(problem):
    solution = gfjax.solve(problem)
    return solution.energy, solution.converged


def evaluated(problem):
    point = problem.evaluate(problem.initial_orbitals)
    return point.energy, (point.gradient**2).sum()


def preconditioned(problem):
    point = problem.evaluate(u := problem.initial_orbitals)
    return point.energy, (problem.precondition(u, point.lagrange, point.gradient) ** 2).sum()


PROGRAMS = {
    "grid": preconditioned,
    "exchange": evaluated,
    "screened": evaluated,
    "exact": evaluated,
    "stack": jax.vmap(solved),
}


def large_arrays(case, problem):
    if case == "grid":
        return [problem.initial_orbitals]
    if case == "plane_wave":
        return [problem.initial_orbitals, problem.ions.projectors.forms]
    parts = (problem.repulsion, problem.quadrature, problem.preconditioner.response)
    leaves = jax.tree_util.tree_leaves_with_path(parts)
    arrays = [x for path, x in leaves if ".basis." not in jax.tree_util.keystr(path)]
    return [x for x in arrays if x.ndim > 1 and x.dtype == float]


def report(case):
    problem = gfjax.shard(BUILDERS[case]())
    program = jax.jit(PROGRAMS.get(case, solved)).lower(problem).compile()
    gathers = re.findall(r"= (.*?) all-gather(?:-start)?\(", program.as_text())
    shapes = [shape for gather in gathers for shape in re.findall(r"f64\[([\d,]+)\]", gather)]
    large = large_arrays(case, problem)
    return {
        "values": [np.asarray(x, float).tolist() for x in program(problem)],
        "shares": [x.addressable_shards[0].data.size / x.size for x in large],
        "largest": max(x.size for x in large),
        "gathered": max((math.prod(map(int, shape.split(","))) for shape in shapes), default=0),
    }


def what_one_device_could_do():
    """Differences from the unsharded problem's results."""
    plain = gaussian("LiH", "hf")
    split, there = gfjax.shard(plain), 1.02 * plain.positions
    u = gfjax.solve(split).orbitals
    gfjax.shard(plain.with_initial_orbitals(u))  # which the orbitals have not made a sharded one
    moved = jax.jit(lambda p, r: p.with_positions(r).energy(u))
    with pytest.warns(gfjax.GfjaxWarning, match="is NaN"):
        assert np.isnan(moved(split, 0 * there))
    waves = gfjax.shard(BUILDERS["plane_wave"]())
    stack, stable = BUILDERS["stack"](), jax.vmap(lambda p: gfjax.solve(p, stable=True))
    pairs = [
        (moved(split, there), plain.with_positions(there).energy(u)),
        (split.forces(u), plain.forces(np.asarray(u))),
        *(
            (jit(evaluated)(pickle.loads(pickle.dumps(p))), jit(evaluated)(p))
            for p in (split, waves)
        ),
        (
            stable(gfjax.shard(stack)).stability.lowest_eigenvalue,
            stable(stack).stability.lowest_eigenvalue,
        ),
    ]
    return [np.abs(np.subtract(*pair)).max() for pair in pairs]


def on_three_devices():
    uneven = gfjax.shard(BUILDERS["stack"](), jax.devices()[:2])
    with pytest.raises(gfjax.InputError, match="already sharded"):
        gfjax.shard(gfjax.shard(BUILDERS["exact"]()))
    energies, converged = jax.jit(jax.vmap(solved))(uneven)
    return {case: report(case) for case in BUILDERS} | {
        "as_ever": what_one_device_could_do(),
        "uneven": [energies.tolist(), converged.tolist()],
    }


def as_one_of_two_processes(port, rank):
    loopback.join(port, rank)
    built, zeros = [], integrals.zeros
    whole = gfjax.shard(gaussian(**HYBRID))
    integrals.zeros = lambda *shape: built.append(shape[0]) or zeros(*shape)
    problems = [whole, gaussian(**HYBRID, devices=jax.devices())]
    large = [x for problem in problems for x in large_arrays("gaussian", problem)]
    return {
        "values": [[float(s.energy), int(s.steps)] for s in map(gfjax.solve, problems)],
        "shares": [sum(s.data.size for s in x.addressable_shards) / x.size for x in large],
        "rows built": built[0] / len(problems[1].repulsion.part.factors),
    }


def in_processes(devices, *argument_lists):
    environment = loopback.environment() | {"JAX_NUM_CPU_DEVICES": str(devices)}
    commands = [[sys.executable, "-m", __name__, *map(str, given)] for given in argument_lists]
    children = [subprocess.Popen(c, env=environment, stdout=subprocess.PIPE) for c in commands]
    try:
        outputs = [child.communicate(timeout=1800)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    assert [child.returncode for child in children] == [0] * len(children)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def on_one_device(case):
    return jit(PROGRAMS.get(case, solved))(BUILDERS[case]())


@pytest.fixture(scope="module")
def reports():
    return in_processes(3, [])[0]


@pytest.mark.parametrize("case", BUILDERS)
def test_three_devices_agree_with_one_and_keep_the_arrays_split(case, reports):
    found = reports[case]
    np.testing.assert_allclose(found["values"], on_one_device(case), rtol=0, atol=1e-9)
    assert np.all(found["values"][1])
    assert found["shares"] and set(found["shares"]) == {1 / 3}
    if case == "grid":  # so small that the density on its one patch outweighs U
        assert found["gathered"] <= 21**3
    else:
        assert found["gathered"] < found["largest"] / 10


def test_a_stack_that_the_devices_do_not_divide(reports):
    np.testing.assert_allclose(reports["uneven"], on_one_device("stack"), rtol=0, atol=1e-9)


def test_a_sharded_problem_moves_pickles_and_checks_stability(reports):
    np.testing.assert_allclose(reports["as_ever"], 0, atol=1e-8)


def test_two_processes_agree_with_one_device():
    port = loopback.free_port()
    alone = gfjax.solve(gaussian(**HYBRID))
    for found in in_processes(2, [port, 0], [port, 1]):
        expected = [[alone.energy, alone.steps]] * 2
        np.testing.assert_allclose(found["values"], expected, rtol=0, atol=1e-9)
        assert set(found["shares"]) == {found["rows built"]} == {1 / 2}


def test_refusals():
    problem = gaussian("H2", "hf")
    for devices in ([], 2, ["cpu"], jax.devices()[:1] * 2):
        with pytest.raises(gfjax.InputError, match="give distinct devices"):
            gfjax.shard(problem, devices)
    with pytest.raises(gfjax.InputError, match="cannot split a list"):
        gfjax.shard([problem])
    with pytest.raises(gfjax.InputError, match="devices needs density fitting"):
        gaussian(density_fit=False, devices=jax.devices())


if __name__ == "__main__":
    given = map(int, sys.argv[1:])
    print(json.dumps(as_one_of_two_processes(*given) if sys.argv[1:] else on_three_devices()))
