"""Learned step policies against the best-tuned Barzilai-Borwein rule, on held-out molecules.

    python experiments/learned_policy.py

It trains configs/train-*.toml unless runs/ holds their results, tunes the baselines on the training
and validation molecules, and only then runs the held-out ones. The cost of a run is its gradients
plus its Hessian products. Writes experiments/results/learned_policy.json.
"""

import argparse
import itertools
import json
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import gfjax
from gfjax.cli import main as command
from gfjax.cli.train import problems_of, read_training_config
from gfjax.flow.policies import RECENT
from gfjax.flow.size_classes import padded_alike
from gfjax.learn.quadratic import QuadraticModel
from gfjax.learn.updates import Examples, validate
from gfjax.runs import storage

ROOT = Path(__file__).resolve().parents[1]
TOL, MAX_STEPS, GRID_LEVEL, FINALISTS = 1e-6, 20_000, 0, 3
# Training saw PBE and Hartree-Fock, closed shells, and def2-SVP and 6-311G.
HELD_OUT = {
    "lda,vwn": {
        "def2-svp": ["CH3OH", "N2O", "O3", "HOCl", "SiH2_s1A1d"],
        "6-31g*": ["H2CCO", "HCOOH", "CH3Cl"],
        "cc-pvdz": ["F2O", "SiO"],
        "def2-tzvp": ["Li2"],
    },
    "pbe": {"def2-svp": ["CH3", "NH2"], "6-31g*": ["HCO"], "cc-pvdz": ["O2", "CH2_s3B1d"]},
}
VARIANTS = ("long", "short", "alternate", "adaptive")


class AnyBarzilaiBorwein(gfjax.StepPolicy):
    """`Backtracking(BarzilaiBorwein(...))` with every setting an array, to compile only once."""

    variant: jax.Array
    threshold: jax.Array
    window: jax.Array
    initial: jax.Array
    safeguard: jax.Array  # the window of the backtracking, or 0 for none

    def __call__(self, info):
        def step(variant, info):
            settings = {"variant": variant, "threshold": self.threshold, "window": RECENT}
            return gfjax.BarzilaiBorwein(self.initial, **settings)(info)

        shorts = jnp.where(jnp.arange(RECENT) < self.window, info.recent.short, 0)
        info = eqx.tree_at(lambda i: i.recent.short, info, shorts)
        return jnp.stack([step(variant, info) for variant in VARIANTS])[self.variant]

    def accepts(self, info, dt, energy_change):
        allowance = jnp.max(jnp.where(jnp.arange(RECENT) < self.safeguard, info.recent.energy, 0))
        return (self.safeguard == 0) | (energy_change <= allowance - 1e-4 * dt * info.slope)


def bb_flow(rule, direction=None):
    numbers = rule | {"variant": VARIANTS.index(rule["variant"])}
    step = AnyBarzilaiBorwein(**{name: jnp.asarray(x) for name, x in numbers.items()})
    return gfjax.Flow(step=step, direction=direction)


def bb_rules(initials):
    choices = [(variant, 0.8, 1) for variant in VARIANTS[:-1]]
    choices += itertools.product(["adaptive"], (0.3, 0.6, 0.8, 0.9), (1, 3, 5, 10))
    names = ("variant", "threshold", "window", "initial", "safeguard")
    settings = itertools.product(choices, initials, (0, 1, 10))
    return [dict(zip(names, (*choice, *rest), strict=True)) for choice, *rest in settings]


def trained(name):
    """The folder of a config's training, its learning curve, and the models that it made."""
    config = ROOT / "configs" / f"train-{name}.toml"
    settings = read_training_config(config)
    folder = Path(settings["output"])

    def curve():
        return np.atleast_1d(np.genfromtxt(folder / "curve.csv", delimiter=",", names=True))

    is_done = (folder / "curve.csv").exists() and (
        curve()["update"][-1] == settings["training"]["updates"]
    )
    if not is_done and command(["train", str(config), "--resume"]) != 0:
        sys.exit(f"Training with {config.name} failed.")
    with np.load(folder / "training.npz") as stored:
        fields = ("curvatures", "errors", "cubic")
        models = [
            QuadraticModel(*(jnp.asarray(stored[f"{part}/problems/{x}"]) for x in fields))
            for part in ("training", "validation")
        ]
    return settings, {name: curve()[name] for name in curve().dtype.names}, models


def screened(models, initials):
    """Every rule with its cost on the training and validation models, best first."""
    both = jax.tree.map(lambda *x: jnp.concatenate(x), *models)
    examples = Examples(both, jnp.zeros(len(both.errors)))
    scores = [(validate(bb_flow(rule), examples, TOL), rule) for rule in bb_rules(initials)]
    scores.sort(key=lambda pair: (int(pair[0][1]), float(pair[0][0])))
    return [{"rule": rule, "model_cost": float(cost)} for (cost, _), rule in scores]


def trained_schedule(models):
    members = [
        [jax.tree.map(lambda x, i=i: x[i], stack) for i in range(len(stack.errors))]
        for stack in jax.device_get(models)
    ]
    cycle = np.geomspace(0.01, 2.0, 16)[[0, 8, 4, 12, 2, 10, 6, 14, 1, 9, 5, 13, 3, 11, 7, 15]]
    flow = gfjax.Flow(step=gfjax.Schedule(cycle))
    settings = {"updates": 300, "horizon": 32, "learning_rate": 0.03, "validate_every": 50}
    return gfjax.train(flow, *members, **settings, progress=True).flow


def run(flow, problems):
    solutions = [gfjax.solve(problem, flow, TOL, MAX_STEPS) for problem in problems]
    costs = [int(s.gradient_evaluations) + int(s.hessian_products) for s in solutions]
    return {
        "geometric_mean": float(np.exp(np.mean(np.log(costs)))),
        "failures": sum(not s.converged for s in solutions),
        "costs": costs,
        "energies": [float(s.energy) for s in solutions],
    }


def tune():
    """The flows to compare, and how the baselines were chosen. It sees no held-out molecule."""
    settings, curve, models = trained("gradient")
    other_settings, other_curve, other_models = trained("preconditioned")
    ranking = screened(models, (0.02, 0.1))
    validation = list(padded_alike(problems_of(settings, "validation")))
    finalists = [
        row | {"validation_cost": run(bb_flow(row["rule"]), validation)["geometric_mean"]}
        for row in ranking[:FINALISTS]
    ]
    best = min(finalists, key=lambda row: row["validation_cost"])["rule"]
    other_best = screened(other_models, (1.0,))[0]["rule"]
    schedule = trained_schedule(models)
    flows = {
        "GF-EX": gfjax.gf_ex(),
        "Barzilai-Borwein": bb_flow(best),
        "learned network": gfjax.load_policy(),
        "learned schedule": schedule,
        "preconditioned Barzilai-Borwein": bb_flow(other_best, gfjax.Preconditioned()),
        "preconditioned network": gfjax.load_policy(Path(other_settings["output"]) / "policy.npz"),
        "L-BFGS": None,
    }
    retrained = gfjax.load_policy(Path(settings["output"]) / "policy.npz")
    return flows, {
        "rules_tried": len(ranking),
        "finalists": finalists,
        "barzilai_borwein": best,
        "preconditioned_barzilai_borwein": other_best,
        "schedule": np.exp(schedule.step.log_dt),
        "shipped_policy_equals_trained": bool(eqx.tree_equal(retrained, gfjax.load_policy())),
        "curves": {"gradient": curve, "preconditioned": other_curve},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=ROOT / "experiments" / "results")
    path = parser.parse_args().output / "learned_policy.json"
    path.parent.mkdir(parents=True, exist_ok=True)

    flows, tuning = tune()
    print(tuning["finalists"], flush=True)
    cases = [
        {"molecule": molecule, "basis": basis, "xc": xc}
        for xc, bases in HELD_OUT.items()
        for basis, molecules in bases.items()
        for molecule in molecules
    ]
    built = [
        gfjax.gaussian_problem(c["molecule"], c["basis"], c["xc"], grid_level=GRID_LEVEL)
        for c in cases
    ]
    problems = list(padded_alike(built))
    results = {}
    for name, flow in reversed(flows.items()):
        results[name] = row = run(flow, problems)
        print(f"{name:<32}{row['geometric_mean']:8.1f}  {row['failures']} failed", flush=True)
    content = {
        "tol": TOL,
        "grid_level": GRID_LEVEL,
        "cases": cases,
        "flows": {name: results[name] for name in flows},
        "tuning": tuning,
        "versions": storage.package_versions(),
    }
    path.write_text(json.dumps(storage.plain(content), indent=1) + "\n")


if __name__ == "__main__":
    main()
