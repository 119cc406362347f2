"""The paper's section 5: benzene, aspirin and C60, beside an independent SCF energy.

    python experiments/paper.py [NAME or CONFIG.toml ...] [--runs-of default gf_ex ...]

A name such as "benzene" stands for configs/paper-benzene.toml. Every run saves checkpoints, so the
same command goes on after an interruption, and each run replaces only its own entry in the results.
The grid's go to paper.json and paper-*.png, and those of plane waves to paper-plane-waves*.
The curves are kept beside them, so that one new run redraws the figures with all the others.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import quantum_espresso

from gfjax import gf_chebyshev
from gfjax.plot.convergence import new_figure, save_figure
from gfjax.runs.config import read_config
from gfjax.runs.problems import make_problem
from gfjax.runs.runner import result_of, run_flow
from gfjax.runs.schemes import make_flow

ROOT = Path(__file__).resolve().parent.parent
PAPER_ENERGIES = {"benzene": -37.4246025, "aspirin": -120.214764, "c60": -342.875137}  # Table 1
REPORTED = ("energy", "converged", "steps", "gradient_norm", "orthogonality")
REPORTED += ("gradient_evaluations", "hessian_products")
SETTINGS = ("spacing", "radius", "patches", "grid_shape", "ecut", "cell_bohr", "fft_shape")
CURVES = ("energy", "gradient_norm", "orthogonality")
FLOWS = {"gf_ex": "GF-EX", "default": "default flow", "chebyshev": "gf-chebyshev"}
DRAWN = ("gf_ex", "default")
# What stands for a fine, large grid in Quantum ESPRESSO: Ha, bohr on each side, and whether to
# correct for the images. C60 has no low multipoles, and is too slow with the usual settings.
ISOLATED, ISOLATED_C60 = (50.0, 7.0, True), (40.0, 5.0, False)


def run_case(config, folder, curves, options):
    """Yields what is new in the molecule's row after each run."""
    problem = make_problem(config["molecule"], config["problem"])
    described = problem.describe()
    yield {key: described[key] for key in SETTINGS if key in described} | {
        "orbitals_shape": list(problem.initial_orbitals.shape),
        "paper_energy": PAPER_ENERGIES.get(config["molecule"]),
    }
    for name, flow in (
        ("default", None),
        ("chebyshev", gf_chebyshev()),
        ("gf_ex", make_flow(config)),
    ):
        if name not in options.runs_of:
            continue
        start, saving = (
            time.process_time(),
            {"output": folder / name, "resume": (folder / name).exists()},
        )
        solution = run_flow(problem, flow, **config["solver"], **saving, progress=options.progress)
        print(f"{folder.name}, {name}: {time.process_time() - start:.0f} CPU seconds", flush=True)
        curves.mkdir(parents=True, exist_ok=True)
        np.savez(curves / f"{name}.npz", **{key: getattr(solution.history, key) for key in CURVES})
        result = result_of(solution)
        rise = float(np.diff(solution.history.energy).max(initial=-np.inf))
        yield {name: {key: result[key] for key in REPORTED} | {"largest_rise": rise}}
    if "espresso" in options.runs_of and quantum_espresso.is_installed():
        yield {"reference": reference_energy(problem, config, folder / "reference.json")}


def reference_energy(problem, config, saved):
    """Quantum ESPRESSO's SCF energy: in the same plane waves, or of the isolated molecule."""
    if not saved.exists():
        settings = config["problem"]
        xc, pseudo = settings["xc"], settings.get("pseudo")
        if "ecut" in settings:
            arguments = (problem.molecule, settings["ecut"], xc, problem.basis.grid)
            result = quantum_espresso.run(*arguments, pseudo=pseudo)
        else:
            ecut, vacuum, isolated = ISOLATED_C60 if config["molecule"] == "c60" else ISOLATED
            boxed = quantum_espresso.in_box(problem.molecule, vacuum)
            result = quantum_espresso.run(
                boxed, ecut, xc, threshold=1e-6, pseudo=pseudo, isolated=isolated
            )
        saved.parent.mkdir(parents=True, exist_ok=True)
        saved.write_text(json.dumps(vars(result)))
    return json.loads(saved.read_text())["energy"]


def draw(rows, folders, prefix):
    """A panel for each molecule: GF-EX if it has been run, and otherwise the default flow."""
    histories, titles = {}, {}
    for name, folder in folders.items():
        kept = (flow for flow in DRAWN if flow in rows[name] and (folder / f"{flow}.npz").exists())
        if flow := next(kept, None):
            histories[name], titles[name] = (
                np.load(folder / f"{flow}.npz"),
                f"{name}, {FLOWS[flow]}",
            )
    if not histories:
        return

    def energy_error(name):
        # The default flow's energy is exact to rounding; the SCF reference is good to 1e-8 at best.
        energies = histories[name]["energy"]
        return np.abs(energies - rows[name].get("default", {}).get("energy", energies[-1]))

    figures = {
        "orthogonality": (
            r"$\Vert U^T U - I \Vert$",
            lambda name: histories[name]["orthogonality"],
        ),
        "energy": (r"$|E - E_{\min}|$ (Ha)", energy_error),
        "gradient": (r"$\Vert \nabla_G E \Vert$", lambda name: histories[name]["gradient_norm"]),
    }
    for quantity, (label, values_of) in figures.items():
        figure = new_figure(3.6 * len(histories), 3)
        panels = figure.subplots(1, len(histories), sharey=True, squeeze=False)[0]
        for panel, name in zip(panels, histories, strict=True):
            values = np.asarray(values_of(name))
            values = np.where(values > 0, values, np.nan)
            panel.semilogy(values, linewidth=1.6, label="each step")
            if quantity == "orthogonality":
                panel.axhline(1e-13, color="C3", linestyle="--", label="the paper's bound")
                panel.set_ylim(1e-16, 1e-12)
            else:
                panel.plot(np.fmin.accumulate(values), "C3", linewidth=0.8, label="running minimum")
            panel.set(title=titles[name], xlabel="step")
            panel.grid(alpha=0.25)
        panels[0].set_ylabel(label)
        panels[0].legend(frameon=False, fontsize="small")
        save_figure(figure, prefix.with_name(f"{prefix.name}-{quantity}.png"))


def print_table(rows, flow):
    print(
        "\n| system | SCF reference | energy | ‖g‖ | worst ‖UᵀU - I‖ | steps | gradients |", end=""
    )
    print(" Hessian products |\n" + "|---" * 8 + "|")
    for name, row in rows.items():
        if (run := row.get(flow)) is None:
            continue
        reference = f"{row['reference']:.8f}" if "reference" in row else "not run"
        cells = [name if run["converged"] else f"{name} (NOT CONVERGED)", reference]
        cells += [f"{run['energy']:.8f}", f"{run['gradient_norm']:.2e}"]
        cells += [f"{run['orthogonality']:.1e}", *(run[key] for key in ("steps", *REPORTED[-2:]))]
        print("| " + " | ".join(map(str, cells)) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("configs", nargs="*", default=list(PAPER_ENERGIES))
    codes = [*FLOWS, "espresso"]
    parser.add_argument("--runs-of", nargs="+", choices=codes, default=codes)
    parser.add_argument("--runs", type=Path, default=ROOT / "runs", help="for the checkpoints")
    parser.add_argument("--results", type=Path, help="default: experiments/results, or --runs")
    parser.add_argument("--progress", action="store_true")
    options = parser.parse_args()
    converged = True
    for given in options.configs:
        is_named = not given.endswith(".toml")
        path = ROOT / "configs" / f"paper-{given}.toml" if is_named else Path(given)
        config = read_config(path)
        name = given.removesuffix("-plane-waves") if is_named else config["molecule"]
        stem = "paper-plane-waves" if "ecut" in config["problem"] else "paper"
        results = options.results or (
            ROOT / "experiments" / "results" if is_named else options.runs
        )
        results.mkdir(parents=True, exist_ok=True)
        table = results / f"{stem}.json"
        for news in run_case(config, options.runs / path.stem, results / path.stem, options):
            rows = json.loads(table.read_text()) if table.exists() else {}  # others may write too
            row = rows.setdefault(name, {})
            if any(key in news and row.get(key) != news[key] for key in SETTINGS):
                # Its runs were of other settings. A grid's reference does not depend on them.
                for key in set(row) - ({"reference"} if "spacing" in news else set()):
                    del row[key]
            row |= news | {"config": path.stem}
            table.write_text(json.dumps(rows, indent=1) + "\n")
        folders = {key: results / row["config"] for key, row in rows.items() if "config" in row}
        draw(rows, folders, results / stem)
        for flow in set(FLOWS) & set(options.runs_of):
            print_table(rows, flow)
            converged &= rows[name][flow]["converged"]
    raise SystemExit(0 if converged else 1)


if __name__ == "__main__":
    main()
