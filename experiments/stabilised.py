"""The stabilised mappings beside GF-EX, Barzilai-Borwein and the Krylov floor, in counted work.

python experiments/stabilised.py molecules   # on molecules that took no part in any tuning
python experiments/stabilised.py refinement  # as a grid is refined
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np
import scipy.sparse.linalg

import gfjax
from gfjax.plot.convergence import new_figure, save_figure
from gfjax.runs.schemes import make_flow

RESULTS = Path(__file__).with_name("results")
TOL, MAX_STEPS = 1e-6, 50_000
FLOWS = {name: make_flow({"scheme": name}) for name in ("gf-ex", "gf-chebyshev", "gf-krylov")}
FLOWS["Barzilai-Borwein"] = gfjax.Flow(step=gfjax.BarzilaiBorwein(threshold=0.8, window=3))
FLOWS["learned"] = gfjax.load_policy()
# No molecule or basis here was used to tune or train any of them.
HELD_OUT = {
    ("hf", "6-31g**"): ["C2H6", "CH3CN", "NF3", "SiH3"],
    ("hf", "pcseg-1"): ["Cl2", "NaCl", "BeH", "SO2"],
    ("lda,vwn", "6-31g**"): ["P2", "OCS"],
    ("pbe", "pcseg-1"): ["H3CNH2", "Na2"],
}


def work(problem, flow, tol=TOL):
    solution = gfjax.solve(problem, flow, tol, MAX_STEPS)
    return {
        "work": int(solution.gradient_evaluations + solution.hessian_products),
        "converged": bool(solution.converged),
        "energy": float(solution.energy),
        "largest_rise": float(np.diff(solution.history.energy).max()),
        "orthogonality": float(solution.orthogonality),
    }


@jax.jit
def hessian_product(problem, u, d):
    return problem.hessian_product(u, problem.tangent_part(u, d))


def krylov_floor(problem):
    """Gradients of the minimal-residual iteration on the Hessian, from the same first error."""
    u, residuals = gfjax.solve(problem, tol=1e-9).orbitals, []

    def product(x):
        return np.array(hessian_product(problem, u, x.reshape(u.shape))).ravel()

    hessian = scipy.sparse.linalg.LinearOperator((u.size, u.size), product, dtype=float)
    options = {"restart": 300, "callback": residuals.append, "callback_type": "pr_norm"}
    gradient = product(np.asarray(problem.initial_orbitals))
    _, failed = scipy.sparse.linalg.gmres(hessian, gradient, rtol=0, atol=TOL, **options)
    return {"work": len(residuals) + 1, "converged": not failed}


def molecules():
    rows = {}
    for (xc, basis), names in HELD_OUT.items():
        for name in names:
            problem = gfjax.gaussian_problem(name, basis, xc, grid_level=0)
            row = {label: work(problem, flow) for label, flow in FLOWS.items()}
            rows[f"{name}, {xc}, {basis}"] = row = row | {"Krylov floor": krylov_floor(problem)}
            print(name, {label: entry["work"] for label, entry in row.items()}, flush=True)
    costs = {label: [row[label]["work"] for row in rows.values()] for label in row}
    means = {label: float(np.exp(np.mean(np.log(each)))) for label, each in costs.items()}
    draw(means, costs)
    return {"geometric_means": means, "runs": rows}


def draw(means, costs):
    figure = new_figure(6.5, 2.8)
    panel, labels = figure.subplots(), sorted(means, key=means.get)
    for height, label in enumerate(labels):
        colour = "C3" if label == "gf-ex" else "C0" if label.startswith("gf-") else "C7"
        panel.plot(costs[label], [height] * len(costs[label]), ".", color=colour, alpha=0.5)
        panel.plot(means[label], height, "|", color=colour, markersize=16, markeredgewidth=2)
    names = {"gf-ex": "GF-EX (the paper's)", "learned": "learned step policy"}
    panel.set_yticks(range(len(labels)), [names.get(label, label) for label in labels])
    panel.set(xscale="log", xlabel="gradients + Hessian products to 1e-6 (bar: geometric mean)")
    panel.set_ylim(-0.6, len(labels) - 0.4)
    save_figure(figure, RESULTS / "stabilised.png")


def refinement():
    rows = []
    for spacing in (0.6, 0.42, 0.3, 0.21):
        problem = gfjax.real_space_problem("H2", spacing=spacing, radius=4.0)
        lowest, highest = gfjax.hessian_extremes(problem, gfjax.solve(problem).orbitals)
        costs = {label: work(problem, FLOWS[label]) for label in ("gf-ex", "gf-chebyshev")}
        rows.append({"spacing": spacing, "condition": float(highest / lowest)} | costs)
        print(rows[-1], flush=True)
    conditions = np.log([row["condition"] for row in rows])
    exponents = {
        label: np.polyfit(conditions, np.log([row[label]["work"] for row in rows]), 1)[0]
        for label in costs
    }
    return {"exponents": exponents, "runs": rows}


if __name__ == "__main__":
    results = {"molecules": molecules, "refinement": refinement}[sys.argv[1]]()
    (RESULTS / f"stabilised_{sys.argv[1]}.json").write_text(json.dumps(results, indent=1) + "\n")
    print(next(iter(results.values())))
