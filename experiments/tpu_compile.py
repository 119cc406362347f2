"""Every kind of solve through the TPU compiler. Start it with `make tpu`, never directly."""

import itertools
import json
import os
import re
import sys
import time
from pathlib import Path

import equinox as eqx
import jax
from jax.experimental import topologies

import gfjax
from gfjax.runs.schemes import SCHEMES, make_flow

RESULTS = Path(__file__).with_name("results") / "tpu_compile.json"
# Slater exchange alone, since a TPU emulates float64, and each logarithm compiles for a long time.
PROBLEMS = {
    "gaussian": lambda: gfjax.gaussian_problem("LiH", "sto-3g", "0.5*hf + 0.5*lda", grid_level=0),
    "plane waves": lambda: gfjax.plane_wave_problem("H2", 6, "lda", vacuum=3),
    "real space": lambda: gfjax.real_space_problem("H2", spacing=0.5, radius=3, xc="lda"),
}


def through_solve(problem):
    def level(weights):
        functional = jax.tree.map(lambda x: weights * x, problem.functional)
        varied = eqx.tree_at(lambda p: p.functional, problem, functional)
        return gfjax.solve(varied).orbital_energies[0]

    return jax.grad(level)(problem.occupation / 2)


def through_unroll(problem):
    return jax.grad(lambda flow: gfjax.unroll(problem, flow, 3).energy)(gfjax.gf_ex())


CALLS = {
    "stable": lambda p: gfjax.solve(p, stable=True),
    "vmap": lambda p: jax.vmap(gfjax.solve)(gfjax.stack([p, p])),
    "grad of solve": through_solve,
    "grad of unroll": through_unroll,
} | {name: lambda p, name=name: gfjax.solve(p, make_flow({"scheme": name})) for name in SCHEMES}


def main(pattern=""):
    if os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
        sys.exit("Start this with `make tpu`, which keeps libtpu off the network.")
    device = topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    tpu = jax.sharding.SingleDeviceSharding(device)
    jax.default_backend = lambda: "tpu"  # so that gfjax lays its grids out for one
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    failed = 0
    for kind, dtype, call in itertools.product(PROBLEMS, ("float64", "float32"), CALLS):
        if not re.search(pattern, name := f"{kind}, {dtype}, {call}"):
            continue
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=tpu),
            PROBLEMS[kind]().astype(dtype),
        )
        started = time.process_time()
        try:
            jax.jit(CALLS[call]).lower(shapes).compile()
            results[name] = "compiles"
        except Exception as error:  # lowering and compiling each have errors of their own
            results[name], failed = " ".join(str(error).split())[:200], failed + 1
        print(f"{name}: {results[name]} ({time.process_time() - started:.0f} s)", flush=True)
        RESULTS.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
