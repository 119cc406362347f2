"""`gfjax run MOLECULE` as a whole process with a full cache, beside a script that runs PySCF.

    python experiments/process_benchmark.py [MOLECULE [REPEATS]]

PBE in def2-SVP, with density fitting. Run it on a quiet machine; the two codes take turns.
"""

import compileall
import json
import statistics
import sys
import tempfile
from pathlib import Path

from side_by_side import BEST_THREADS, geometry, run_process, save

import gfjax

PYSCF = """
import json, sys
sys.path.insert(0, sys.argv[1])
from side_by_side import mean_field
atoms, spin = json.loads(sys.argv[2])
mf = mean_field(atoms, "pbe", spin).run()
assert mf.converged
print(json.dumps({"energy": mf.e_tot}))
"""


def main(name="H2O", repeats=7):
    compileall.compile_dir(Path(gfjax.__file__).parent, quiet=1)  # as installing it does
    ours = ["-m", "gfjax", "run", name, "--json"]
    theirs = ["-c", PYSCF, Path(__file__).parent, json.dumps(geometry(name))]
    with tempfile.TemporaryDirectory() as cache:
        environment = BEST_THREADS | {"JAX_COMPILATION_CACHE_DIR": cache}
        empty = run_process(ours, environment)
        turns = [
            (run_process(ours, environment), run_process(theirs, BEST_THREADS))
            for _ in range(int(repeats))
        ]
    full, pyscf = (
        statistics.median(run["process_seconds"] for run in runs)
        for runs in zip(*turns, strict=True)
    )
    row = {"empty": empty["process_seconds"], "full": full, "pyscf": pyscf, "ratio": full / pyscf}
    row |= {
        "energy_difference": turns[0][0]["energy"] - turns[0][1]["energy"],
        "repeats": len(turns),
    }
    print(name, json.dumps(row))
    save("process", **{name: row})


if __name__ == "__main__":
    main(*sys.argv[1:])
