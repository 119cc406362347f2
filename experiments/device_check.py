"""Check gfjax on your GPU or TPU, and time it beside this machine's CPU.

    python experiments/device_check.py           # small cases
    python experiments/device_check.py benzene   # the same cases, for another molecule

Each case runs in two fresh processes: on JAX's default device, and on the CPU in float64. The exit
status is 1 if a run fails or two results differ by more than the precision allows.
"""

import json
import sys
import time

from side_by_side import run_process

ALLOWED = {"float64": 1e-8, "float32": 1e-4}  # of the result's size, or of 1 if that is more
CASES = ("pbe", "b3lyp", "stable", "vmap", "grad of unroll", "plane waves", "real space")


def prepare(case, molecule, dtype):
    """A function of no arguments that gives the case's result, or NaN if it did not converge."""
    import jax
    import jax.numpy as jnp

    import gfjax

    def energy(solution):
        return jnp.where(solution.converged, solution.energy, jnp.nan).sum()

    if case == "plane waves":
        problem = gfjax.plane_wave_problem(molecule, 15, "lda", vacuum=4)
    elif case == "real space":
        problem = gfjax.real_space_problem(molecule, spacing=0.4, radius=5, xc="lda")
    else:
        problem = gfjax.gaussian_problem(molecule, xc="b3lyp" if case == "b3lyp" else "pbe")
    problem = problem.astype(dtype)
    if case == "vmap":
        stack = gfjax.stack([problem] * 4)
        return lambda: energy(jax.vmap(gfjax.solve)(stack))
    if case == "grad of unroll":
        slope = jax.jit(jax.grad(lambda flow, problem: gfjax.unroll(problem, flow, 5).energy))
        return lambda: slope(gfjax.gf_ex(), problem).auxiliary.m
    return lambda: energy(gfjax.solve(problem, stable=case == "stable"))


def job(case, molecule, dtype):
    import jax

    run, seconds = prepare(case, molecule, dtype), []
    for _ in range(2):
        start = time.perf_counter()
        result = float(run())
        seconds.append(time.perf_counter() - start)
    return {"result": result, "seconds": seconds, "device": jax.devices()[0].device_kind}


def main(molecule="water"):
    failures = 0
    print("case, dtype: device, difference, first call (s), second call (s), over the CPU's")
    for case in CASES:
        command = [__file__, "--job", case, molecule]
        cpu = run_process([*command, "float64"], {"JAX_PLATFORMS": "cpu"})
        for dtype, allowed in ALLOWED.items():
            try:
                run = run_process([*command, dtype])
            except RuntimeError as error:
                print(f"{case}, {dtype}: FAILED, {error}")
                failures += 1
                continue
            difference, (first, second) = run["result"] - cpu["result"], run["seconds"]
            agrees = abs(difference) <= allowed * max(1, abs(cpu["result"]))
            failures += not agrees
            print(
                f"{case}, {dtype}: {run['device']}, {difference:.1e}, {first:.2f}, {second:.3f},"
                f" {second / cpu['seconds'][1]:.2f}{'' if agrees else '  DIFFERS'}",
                flush=True,
            )
    return bool(failures)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        print(json.dumps(job(*sys.argv[2:])))
    else:
        sys.exit(main(*sys.argv[1:]))
