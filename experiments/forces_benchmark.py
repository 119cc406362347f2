"""Forces and a relaxation beside PySCF, in def2-SVP with density fitting and the default grid.

    python experiments/forces_benchmark.py [pbe] [b3lyp] [relaxation] [--repeats N] [--molecule M]

"pbe" and "b3lyp" time the energy and forces of benzene, with the code compiled, and compare the
peak memory with that of a solve alone. "relaxation" times ASE's BFGS on ethanol, compilation
included. Run it on a quiet machine. Each job is a fresh process, and the two codes take turns.
"""

import argparse
import json
import resource
import statistics
import time

from side_by_side import BEST_THREADS, TOLERANCE, geometry, mean_field, run_process, save

FMAX = 0.01  # eV/Å
RATTLE = 0.05  # Å


def pyscf_forces(mf):
    gradients = mf.nuc_grad_method()
    gradients.grid_response = True
    return -gradients.kernel()


def pyscf_point(atoms, xc):
    import pyscf.df.grad.rks  # noqa: F401  (imports are not timed)

    start = time.perf_counter()
    mf = mean_field(atoms, xc).run()
    solved = time.perf_counter()
    forces = pyscf_forces(mf)
    end = time.perf_counter()
    assert mf.converged
    return {"seconds": end - start, "force_seconds": end - solved, "forces": forces.tolist()}


def gfjax_point(atoms, xc):
    """A first pass compiles the programs and gives the memory. The second is timed."""
    import ase

    import gfjax

    def energy_and_forces():
        start = time.perf_counter()
        problem = gfjax.gaussian_problem(ase.Atoms(*zip(*atoms, strict=True)), xc=xc)
        solution = gfjax.solve(problem, tol=TOLERANCE)
        solved, solve_peak = time.perf_counter(), peak_gb()
        forces = problem.forces(solution.orbitals).tolist()
        end = time.perf_counter()
        assert solution.converged
        times = {"seconds": end - start, "force_seconds": end - solved, "forces": forces}
        return times, {"solve_peak_gb": solve_peak, "forces_peak_gb": peak_gb()}

    memory = energy_and_forces()[1]
    return energy_and_forces()[0] | memory


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def relax(atoms, make_calculator):
    import ase
    from ase.optimize import BFGS

    system = ase.Atoms(*zip(*atoms, strict=True))
    system.rattle(RATTLE, seed=0)
    start = time.perf_counter()
    system.calc = make_calculator()
    optimiser = BFGS(system, logfile=None)
    assert optimiser.run(fmax=FMAX, steps=100)
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "steps": optimiser.nsteps, "ev": system.get_potential_energy()}


def pyscf_relaxation(atoms, xc):
    import pyscf.df.grad.rks  # noqa: F401
    from ase.calculators.calculator import Calculator
    from ase.units import Bohr, Hartree

    class PySCF(Calculator):
        """Each geometry starts from the density of the last, as in PySCF's own scanners."""

        implemented_properties = ("energy", "forces")
        density = None

        def calculate(self, atoms, properties, system_changes):
            super().calculate(atoms, properties, system_changes)
            mf = mean_field(list(zip(atoms.symbols, atoms.positions, strict=True)), xc)
            energy = mf.kernel(self.density)
            assert mf.converged
            self.density = mf.make_rdm1()
            self.results = {"energy": energy * Hartree, "forces": pyscf_forces(mf) * Hartree / Bohr}

    return relax(atoms, PySCF)


def gfjax_relaxation(atoms, xc):
    import jax

    import gfjax

    gfjax.gaussian_problem("H2", basis="sto-3g")  # imports are not timed
    calculator, compiled = gfjax.Calculator, []

    def listen(event, duration, fun_name="", **_):
        if "backend_compile" in event:
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    result = relax(atoms, lambda: calculator(xc=xc, tol=TOLERANCE))
    programs = {"solve_compilations": "advance", "forces_compilations": "forces"}
    counts = {key: sum(part in name for name in compiled) for key, part in programs.items()}
    return result | counts


JOBS = {job.__name__: job for job in (pyscf_point, gfjax_point, pyscf_relaxation, gfjax_relaxation)}


def compare(kind, name, xc, repeats):
    import numpy as np

    def job(code):
        arguments = json.dumps([f"{code}_{kind}", geometry(name)[0], xc])
        environment = BEST_THREADS | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        return run_process([__file__, "--job", arguments], environment)

    turns = [{code: job(code) for code in ("gfjax", "pyscf")} for _ in range(repeats)]
    row = {"molecule": name, "repeats": repeats}
    for code, first in turns[0].items():
        keys = first.keys() - {"forces"}
        row[code] = {
            key: statistics.median(turn[code][key] for turn in turns) for key in sorted(keys)
        }
    ours = row["gfjax"]
    row["ratio"] = ours["seconds"] / row["pyscf"]["seconds"]
    if kind == "point":
        row["memory_ratio"] = ours["forces_peak_gb"] / ours["solve_peak_gb"]
        row["force_difference"] = np.abs(
            np.subtract(*(r["forces"] for r in turns[0].values()))
        ).max()
    print(kind, xc, json.dumps(row), flush=True)
    return row


CASES = {
    "pbe": ("point", "benzene", "pbe"),
    "b3lyp": ("point", "benzene", "b3lyp"),
    "relaxation": ("relaxation", "CH3CH2OH", "pbe"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--molecule", help="in place of each case's own; nothing is then saved")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        name, *arguments = json.loads(options.job)
        print(json.dumps(JOBS[name](*arguments)))
    for case in () if options.job else options.cases:
        kind, name, xc = CASES[case]
        row = compare(kind, options.molecule or name, xc, options.repeats)
        if options.molecule is None:
            save("forces", **{case: row})
