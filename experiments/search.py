"""How often `search` reaches the lowest known energy at its defaults, and what it costs.

    python experiments/search.py [--seeds 5] [--until-found] [ID ...]

Searches that are in the results are not run again. The cost is in gradients plus Hessian products,
over those of `solve(stable=True)`. `--until-found` ends a search at the lowest known energy, which
settles whether it gets there, and gives no cost. PySCF confirms any energy below the lowest known.
"""

import argparse
import statistics
import warnings

from side_by_side import save
from state_cases import own_cases, problem_of, pyscf_of, reported_cases, stored

import gfjax
from gfjax.flow.search import explore
from gfjax.flow.solve import MAX_STEPS


class FoundError(Exception):
    """Ends a search early."""


def work(solution):
    return int(solution.gradient_evaluations) + int(solution.hessian_products)


def one_search(case, problem, first, seed, until_found):
    """`first` is the solution of the first start, which no seed changes."""
    runs, target = [], case["lowest_known"] + case["tolerance"]

    def solve_start(number, start, limit):
        runs.append(gfjax.solve(start, max_steps=limit, stable=True) if number else first)
        if until_found and runs[-1].converged and runs[-1].energy <= target:
            raise FoundError
        return runs[-1]

    try:
        minima = explore(problem, solve_start, MAX_STEPS, None, seed, False)
        row = {"minima": len(minima), "cost": sum(map(work, runs)) / work(first)}
    except FoundError:
        row = {}
    energies = [float(run.energy) if run.converged else float("inf") for run in runs]
    lowest = min(energies)
    row["above_lowest"], row["starts"] = lowest - case["lowest_known"], len(runs)
    row["found_at"] = next((n + 1 for n, e in enumerate(energies) if e <= target), None)
    if row["above_lowest"] < -case["tolerance"]:
        density = problem.density_matrix(runs[energies.index(lowest)].orbitals).__array__()
        row["pyscf_less_gfjax"] = pyscf_of(case).energy_tot(density) - lowest
    return row


def run_case(case, seeds, until_found):
    rows = stored("search").get(case["id"], {}).get("seeds", {})
    is_done = {int(seed) for seed, row in rows.items() if until_found or "cost" in row}
    if wanted := [seed for seed in range(seeds) if seed not in is_done]:
        problem = problem_of(case)
        first = gfjax.solve(problem, stable=True)
        stable = {"above_lowest": float(first.energy) - case["lowest_known"], "work": work(first)}
    for seed in wanted:
        rows[str(seed)] = one_search(case, problem, first, seed, until_found)
        print(case["id"], seed, rows[str(seed)], flush=True)
        save("search", **{case["id"]: {"stable": stable, "seeds": rows}})


def summarise(name, cases):
    results = stored("search")
    done = [case for case in cases if case["id"] in results]
    rows = [row for case in done for row in results[case["id"]]["seeds"].values()]
    costs = [row["cost"] for row in rows if "cost" in row]
    alone = sum(results[c["id"]]["stable"]["above_lowest"] <= c["tolerance"] for c in done)
    print(
        f"{name}: {len(done)} of {len(cases)} cases run; stable=True suffices for {alone}; "
        f"{sum(row['found_at'] is not None for row in rows)} of {len(rows)} searches succeed; "
        f"median cost {statistics.median(costs or [float('nan')]):.1f} over {len(costs)} whole ones"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("ids", nargs="*")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--until-found", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gfjax.GfjaxWarning)
    warnings.simplefilter("ignore", gfjax.ConvergenceWarning)
    for name, cases in {"reported": reported_cases(), "own": list(own_cases())}.items():
        for case in cases:
            if case["id"] in options.ids or not options.ids:
                run_case(case, options.seeds, options.until_found)
        summarise(name, cases)
