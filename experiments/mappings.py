"""Which mapping is the cheapest? The study of docs/mappings.md, in counted work.

python experiments/mappings.py study       # goes on after an interruption
python experiments/mappings.py refinement  # as a grid is refined
"""

import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import scipy.sparse.linalg
from learned_policy import TUNED_BARZILAI_BORWEIN
from side_by_side import RESULTS, load, save

import gfjax
from gfjax.plot import labels
from gfjax.plot.convergence import new_figure, save_figure
from gfjax.runs.problems import make_problem
from gfjax.runs.schemes import make_flow
from gfjax.sweeps.config import read_sweep_config

CONFIG = Path(__file__).resolve().parents[1] / "configs" / "sweep-mappings.toml"
TOL, LOOSE_TOL = 1e-8, 1e-6
FLOOR = "floor: minimal residuals"
PLAIN = {
    "GF-EX": gfjax.gf_ex(),
    "gf-chebyshev": gfjax.gf_chebyshev(),
    "gf-krylov": make_flow({"scheme": "gf-krylov"}),
    "best-tuned Barzilai-Borwein": TUNED_BARZILAI_BORWEIN,
    "learned step policy": gfjax.load_policy(),
}
FLOWS = PLAIN | {
    f"{name}, preconditioned": gfjax.Flow(flow.auxiliary, flow.step, gfjax.Preconditioned())
    for name, flow in PLAIN.items()
    if name in ("gf-chebyshev", "gf-krylov", "learned step policy")
}
FLOWS |= {
    "Barzilai-Borwein, preconditioned": make_flow({"scheme": "preconditioned"}),
    "extrapolated (m = 0.25), Barzilai-Borwein": gfjax.Flow(
        gfjax.Extrapolated(0.25), make_flow({"scheme": "bb"}).step
    ),
    "L-BFGS, the default": make_flow({}),
}
# The config's four groups of problems, in its order
KINDS = ("Hartree-Fock", "PBE", "plane waves", "grid")


@jax.jit
def hessian_product(problem, u, d):
    return problem.hessian_product(u, problem.tangent_part(u, d))


def krylov_floor(problem):
    """Gradients of the minimal-residual iteration on the Hessian, from the same first error."""
    u, residuals = gfjax.solve(problem, tol=1e-11).orbitals, []

    def product(x):
        return np.array(hessian_product(problem, u, x.reshape(u.shape))).ravel()

    hessian = scipy.sparse.linalg.LinearOperator((u.size, u.size), product, dtype=float)
    options = {"restart": 300, "callback": residuals.append, "callback_type": "pr_norm"}
    gradient = product(np.asarray(problem.initial_orbitals))
    _, failed = scipy.sparse.linalg.gmres(hessian, gradient, rtol=0, atol=TOL, **options)
    loose = np.argmax(np.array(residuals) * np.linalg.norm(gradient) < LOOSE_TOL) + 2
    return {"cost": len(residuals) + 1, "loose_cost": int(loose), "converged": not failed}


def runs_of(sweep):
    """A row for each run. The problems are numbered in the config's order."""
    _, numbers = labels.distinct(sweep.rows, ("molecule", "frame", "xc", "discretisation"))
    for number, row in zip(numbers, sweep.rows, strict=True):
        history = sweep.history(row["key"])
        costs = history["gradient_evaluations"] + history["hessian_products"]
        yield {
            "problem": number,
            "flow": labels.flow_label(row, ()),
            "converged": row["converged"],
            "energy": row["energy"],
            "cost": costs[-1],
            "loose_cost": costs[np.argmax(history["gradient_norm"] <= LOOSE_TOL)],
            "largest_rise": np.diff(history["energy"]).max(),
        }


def floors():
    problems = (
        make_problem(molecule, settings | frame)
        for molecule, settings in read_sweep_config(CONFIG).problems
        for frame in ([{"frame": k} for k in range(4)] if "ecut" in settings else [{}])
    )
    return [krylov_floor(problem) for problem in problems]


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(np.asarray(values, float)))))


def study():
    sweep = gfjax.sweep(CONFIG, flows=FLOWS, resume=True, progress=True)
    shutil.copy(sweep.folder / "table.csv", RESULTS / "mappings.csv")
    floor = load("mappings").get("floor") or floors()
    floor_runs = (row | {"flow": FLOOR, "problem": k} for k, row in enumerate(floor))
    runs = pd.DataFrame([*runs_of(sweep), *floor_runs])
    runs["kind"] = [KINDS[number // 4] for number in runs.problem]
    summary = {
        flow: {
            "cost": geometric_mean(own.cost),
            "loose_cost": geometric_mean(own.loose_cost),
            **{kind: geometric_mean(own.cost[own.kind == kind]) for kind in KINDS},
            "failures": int((~own.converged).sum()),
            "largest_rise": None if flow == FLOOR else float(own.largest_rise.max()),
        }
        for flow, own in runs.groupby("flow", sort=False)
    }
    solved = runs[runs.converged & (runs.flow != FLOOR)]
    spread = solved.groupby("problem").energy.agg(np.ptp).tolist()
    save("mappings", summary=summary, energy_spread=spread, floor=floor)
    print(pd.DataFrame(summary).T.to_string(), f"\nenergies agree to {max(spread):.0e} Ha")
    draw(runs)


def draw(runs):
    """The labelled flows, and the cheapest of the paper's mappings under its ζ rule."""
    means = runs.groupby("flow").cost.agg(geometric_mean).sort_values()
    best = next(flow for flow in means.index if flow.endswith("ζ rule"))  # not preconditioned
    shown = [x for x in means.index if x in (*PLAIN, best, FLOOR, "L-BFGS, the default")]
    figure = new_figure(7, 3.4)
    panel = figure.subplots()
    for height, flow in enumerate(shown):
        for kind, marker, shift in zip(KINDS, "os^D", np.linspace(0.24, -0.24, 4), strict=True):
            costs = runs.cost[(runs.flow == flow) & (runs.kind == kind)]
            style = {"color": f"C{KINDS.index(kind)}", "markersize": 3.5, "alpha": 0.7}
            label = None if height else kind
            panel.plot(costs, [height + shift] * len(costs), marker, label=label, **style)
        panel.plot(means[flow], height, "k|", markersize=17, markeredgewidth=2)
    panel.axhspan(shown.index("GF-EX") - 0.45, shown.index("GF-EX") + 0.45, color="0.9", zorder=0)
    names = {"GF-EX": "GF-EX (the paper's)", "L-BFGS, the default": "preconditioned L-BFGS"}
    panel.set_yticks(range(len(shown)), [names.get(flow, flow) for flow in shown])
    panel.set(xscale="log", xlabel="gradients + Hessian products to 1e-8 (bar: geometric mean)")
    panel.legend(frameon=False, fontsize="small", loc="lower right")
    save_figure(figure, RESULTS / "mappings.png")


def refinement():
    rows = []
    for spacing in (0.6, 0.42, 0.3, 0.21):
        problem = gfjax.real_space_problem("H2", spacing=spacing, radius=4.0)
        lowest, highest = gfjax.hessian_extremes(problem, gfjax.solve(problem).orbitals)
        row = {"spacing": spacing, "condition": float(highest / lowest)}
        for name in ("GF-EX", "gf-chebyshev", "gf-krylov"):
            solution = gfjax.solve(problem, FLOWS[name], TOL, 50_000)
            assert solution.converged
            row[name] = int(solution.gradient_evaluations + solution.hessian_products)
        rows.append(row)
        print(row, flush=True)
    logs = np.log(pd.DataFrame(rows))
    exponents = {name: np.polyfit(logs.condition, logs[name], 1)[0] for name in logs.columns[2:]}
    save("mappings", refinement=rows, exponents=exponents)
    print(exponents)


if __name__ == "__main__":
    {"study": study, "refinement": refinement}[sys.argv[1]]()
