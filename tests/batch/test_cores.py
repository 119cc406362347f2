"""Devices are fixed when JAX starts, so each case is a process of its own."""

import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from gfjax._support import cores

SETTINGS = ("JAX_NUM_CPU_DEVICES", "OMP_NUM_THREADS", "XLA_FLAGS")
needs_two = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")


def python(*arguments, **settings):
    environment = {k: v for k, v in os.environ.items() if k not in SETTINGS} | settings
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


@needs_two
@pytest.mark.parametrize(
    ("start", "settings", "devices"),
    [
        ("import gfjax, jax", {"OMP_NUM_THREADS": "2"}, 2),
        ("import jax, gfjax", {"OMP_NUM_THREADS": "2"}, 2),
        ("import gfjax, jax", {"OMP_NUM_THREADS": "1"}, 1),
        ("import gfjax, jax", {"JAX_NUM_CPU_DEVICES": "1"}, 1),
        ("import gfjax, jax", {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}, 3),
        ("import jax; jax.config.update('jax_num_cpu_devices', 3); import gfjax", {}, 3),
        ("import jax; jax.devices(); import gfjax", {}, 1),
        # What a parent's gfjax chose is no choice of the user's.
        ("import gfjax, jax", {"JAX_NUM_CPU_DEVICES": "+5", "OMP_NUM_THREADS": "2"}, 2),
        ("import jax, gfjax", {"JAX_NUM_CPU_DEVICES": "+5", "OMP_NUM_THREADS": "1"}, 1),
    ],
)
def test_the_import_asks_for_devices_only_if_the_user_has_not(start, settings, devices):
    assert python("-c", f"{start}; print(jax.device_count())", **settings) == devices


@pytest.mark.parametrize("threads", ["1", "1,4", " 1 "])
def test_omp_num_threads_bounds_the_cores(threads, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    assert cores.usable_cores() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "many")
    assert 1 <= cores.usable_cores() <= os.cpu_count()


def run(folder, steps):
    """Go on to so many steps, and say how the work was spread."""
    import jax

    import gfjax
    from gfjax._support.devices import mesh_in
    from gfjax.dft.gaussian import splitting
    from gfjax.flow.driver import on_spare_cores
    from gfjax.flow.user_code import code_key
    from gfjax.runs.runner import run_flow
    from tests.compilations import compilations

    splitting._LEAST_SHARE = 1
    problem = gfjax.gaussian_problem("NH2", "6-31g", "0.2*hf + 0.8*lda,", grid_level=0)
    with compilations() as names:
        solution = run_flow(problem, max_steps=steps, output=folder, resume=True)
    spread, in_thread = on_spare_cores(problem), []
    worker = threading.Thread(target=lambda: in_thread.append(on_spare_cores(problem)))
    worker.start()
    worker.join()
    printing = code_key(problem, gfjax.gf_ex(), lambda s: jax.debug.callback(print, ordered=True))
    factors = getattr(spread.repulsion, "part", spread.repulsion).factors
    first = factors.addressable_shards[0].data
    return {
        "devices": getattr(mesh_in(spread), "size", 1),
        "energies": solution.history.energy.tolist(),
        "programs": names.count("jit(_advance_piece)"),
        "is_ordinary": not any(x.committed for x in jax.tree.leaves(solution)),
        "shares_memory": np.shares_memory(np.asarray(first), np.asarray(problem.repulsion.factors)),
        "callbacks_keep_to_one": mesh_in(on_spare_cores(problem, printing)) is None,
        "takes_numpy": mesh_in(on_spare_cores(jax.device_get(problem))) == mesh_in(spread),
        "threads_keep_to_one": mesh_in(in_thread) is None,
    }


@needs_two
def test_a_run_takes_the_cores_and_resumes_on_another_number(tmp_path):
    def on(threads, folder, steps):
        arguments = ("-m", "tests.batch.test_cores", tmp_path / folder, steps)
        found = python(*arguments, OMP_NUM_THREADS=str(threads))
        assert found.pop("devices") == threads and found.pop("programs") == 1
        energies = found.pop("energies")
        assert all(found.values()), found
        return energies

    assert len(on(2, "parts", 3)) == 4
    np.testing.assert_allclose(on(1, "parts", 100), on(2, "whole", 100), rtol=0, atol=1e-10)


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1], int(sys.argv[2]))))
