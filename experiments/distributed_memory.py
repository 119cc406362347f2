"""The peak memory of two processes that each build their share of a problem, over that of one.

    python -m experiments.distributed_memory [MOLECULE [XC [BASIS]]]

Run it from the top of the checkout. The processes speak over 127.0.0.1, and each has one core.
"""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

from experiments.side_by_side import geometry, run_process, save
from tests import loopback


def job(atoms, xc, basis, port=None, rank=None):
    import ase
    import jax

    import gfjax

    if port is not None:
        loopback.join(port, rank)
    system, devices = ase.Atoms(*zip(*atoms, strict=True)), port and jax.devices()
    solution = gfjax.solve(gfjax.gaussian_problem(system, basis, xc, devices=devices))
    assert solution.converged
    return {"energy": float(solution.energy), "gradients": int(solution.gradient_evaluations)}


def main(name="aspirin", xc="pbe", basis="def2-qzvp"):
    def run(*place, threads=1):
        arguments = json.dumps([geometry(name)[0], xc, basis, *place])
        environment = loopback.environment() | {"OMP_NUM_THREADS": str(threads)}
        return run_process(["-m", __spec__.name, "--job", arguments], environment, inherit=False)

    alone, port = run(threads=2), loopback.free_port()
    with ThreadPoolExecutor(2) as pool:
        pair = list(pool.map(lambda rank: run(port, rank), range(2)))
    row = {"one": alone, "two": pair, "ratio": max(x["peak_gb"] for x in pair) / alone["peak_gb"]}
    print(json.dumps(row, indent=1))
    save("distributed", **{f"{name} {xc} {basis}": row})


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        print(json.dumps(job(*json.loads(sys.argv[2]))))
    else:
        main(*sys.argv[1:])
