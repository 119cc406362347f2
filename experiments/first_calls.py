"""What the first call costs in a notebook, over that of a plain solve. NH2, PBE, 6-31G.

python experiments/first_calls.py [REPEATS]
"""

import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

CASES = ("plain", "stable", "grad of unroll")


def seconds(case):
    import jax

    import gfjax

    problem = gfjax.gaussian_problem("NH2", "6-31g", "pbe")
    slope = jax.jit(jax.grad(lambda flow, problem: gfjax.unroll(problem, flow, 5).energy))
    started = time.perf_counter()
    if case.startswith("grad"):
        jax.block_until_ready(slope(gfjax.gf_ex(), problem))
    else:
        assert gfjax.solve(problem, stable=case == "stable").converged
    return time.perf_counter() - started


def main(repeats="3"):
    times = {case: [] for case in CASES}
    for case in CASES * int(repeats):
        times[case].append(float(subprocess.check_output([sys.executable, __file__, case])))
    medians = {case: statistics.median(found) for case, found in times.items()}
    results = {case: {"seconds": t, "ratio": t / medians["plain"]} for case, t in medians.items()}
    print(text := json.dumps(results, indent=1))
    (Path(__file__).with_name("results") / "first_calls.json").write_text(text + "\n")


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] in CASES:
        print(seconds(sys.argv[1]))
    else:
        main(*sys.argv[1:])
