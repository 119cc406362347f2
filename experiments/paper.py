"""The paper's section 5: GF-EX on benzene, aspirin and C60, beside an independent SCF energy.

    python experiments/paper.py [CONFIG.toml ...]

Every run saves checkpoints, so the same command continues after an interruption. It prints the
tables, and writes paper.json and the three figures.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import quantum_espresso

from gfjax.plot.convergence import new_figure, save_figure
from gfjax.runs.config import read_config
from gfjax.runs.problems import make_problem
from gfjax.runs.runner import result_of, run_flow
from gfjax.runs.schemes import make_flow

ROOT = Path(__file__).resolve().parent.parent
CONFIGS = [ROOT / "configs" / f"paper-{name}.toml" for name in ("benzene", "aspirin", "c60")]
PAPER_ENERGIES = {"benzene": -37.4246025, "aspirin": -120.214764, "c60": -342.875137}  # Table 1
REPORTED = ("energy", "converged", "steps", "gradient_norm", "orthogonality")
REPORTED += ("gradient_evaluations", "hessian_products")


def run_case(path, runs, progress):
    config = read_config(path)
    problem, folder = make_problem(config["molecule"], config["problem"]), runs / path.stem
    row = {
        "ecut": config["problem"]["ecut"],
        "cell_bohr": np.diag(problem.molecule.cell).round(2).tolist(),
        "fft_shape": list(problem.basis.grid),
        "orbitals_shape": list(problem.initial_orbitals.shape),
        "paper_energy": PAPER_ENERGIES.get(config["molecule"]),
    }
    solutions = {}
    for name, flow in (("default", None), ("gf_ex", make_flow(config))):
        start = time.process_time()
        solutions[name] = run_flow(
            problem, flow, **config["solver"], output=folder / name, resume=True, progress=progress
        )
        result = result_of(solutions[name])
        row[name] = {key: result[key] for key in REPORTED}
        print(f"{path.stem}, {name}: {time.process_time() - start:.0f} CPU seconds", flush=True)
    row["reference"] = reference_energy(problem, config["problem"], folder / "reference.json")
    return config["molecule"], row, solutions["gf_ex"].history


def reference_energy(problem, settings, saved):
    """Quantum ESPRESSO's SCF energy on the same discretisation, or None if it is not installed."""
    if not saved.exists() and quantum_espresso.is_installed():
        arguments = (problem.molecule, settings["ecut"], settings["xc"], problem.basis.grid)
        saved.write_text(json.dumps(vars(quantum_espresso.run(*arguments))))
    return json.loads(saved.read_text())["energy"] if saved.exists() else None


def draw(rows, histories, folder):
    def energy_error(name):
        # The default flow's energy is exact to rounding; the SCF reference is good to 1e-8 at best.
        return np.abs(histories[name].energy - rows[name]["default"]["energy"])

    figures = {
        "orthogonality": (r"$\Vert U^T U - I \Vert$", lambda name: histories[name].orthogonality),
        "energy": (r"$|E - E_{\min}|$ (Ha)", energy_error),
        "gradient": (r"$\Vert \nabla_G E \Vert$", lambda name: histories[name].gradient_norm),
    }
    for quantity, (label, values_of) in figures.items():
        figure = new_figure(3.6 * len(rows), 3)
        panels = figure.subplots(1, len(rows), sharey=True, squeeze=False)[0]
        for panel, name in zip(panels, rows, strict=True):
            values = np.asarray(values_of(name))
            values = np.where(values > 0, values, np.nan)
            panel.semilogy(values, linewidth=1.6, label="each step")
            if quantity == "orthogonality":
                panel.axhline(1e-13, color="C3", linestyle="--", label="the paper's bound")
                panel.set_ylim(1e-16, 1e-12)
            else:
                panel.plot(np.fmin.accumulate(values), "C3", linewidth=0.8, label="running minimum")
            panel.set(title=name, xlabel="step")
            panel.grid(alpha=0.25)
        panels[0].set_ylabel(label)
        panels[0].legend(frameon=False, fontsize="small")
        save_figure(figure, folder / f"paper-{quantity}.png")


def print_table(rows, flow):
    print(
        "\n| system | SCF reference | energy | ‖g‖ | worst ‖UᵀU - I‖ | steps | gradients |", end=""
    )
    print(" Hessian products |\n" + "|---" * 8 + "|")
    for name, row in rows.items():
        run = row[flow]
        reference = "not run" if row["reference"] is None else f"{row['reference']:.8f}"
        cells = [name if run["converged"] else f"{name} (NOT CONVERGED)", reference]
        cells += [f"{run['energy']:.8f}", f"{run['gradient_norm']:.2e}"]
        cells += [f"{run['orthogonality']:.1e}", *(run[key] for key in ("steps", *REPORTED[-2:]))]
        print("| " + " | ".join(map(str, cells)) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("configs", nargs="*", type=Path, default=CONFIGS)
    parser.add_argument("--runs", type=Path, default=ROOT / "runs", help="for the checkpoints")
    parser.add_argument("--results", type=Path, help="default: experiments/results, or --runs")
    parser.add_argument("--progress", action="store_true")
    options = parser.parse_args()
    published = ROOT / "experiments" / "results"
    results = options.results or (published if options.configs == CONFIGS else options.runs)
    results.mkdir(parents=True, exist_ok=True)
    rows, histories = {}, {}
    for path in options.configs:
        name, row, history = run_case(path, options.runs, options.progress)
        rows[name], histories[name] = row, history
        (results / "paper.json").write_text(json.dumps(rows, indent=1) + "\n")
        draw(rows, histories, results)
    for flow in ("gf_ex", "default"):
        print_table(rows, flow)
    converged = all(
        row[flow]["converged"] for row in rows.values() for flow in ("gf_ex", "default")
    )
    raise SystemExit(0 if converged else 1)


if __name__ == "__main__":
    main()
