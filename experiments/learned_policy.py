"""Train the step policies, and tune the Barzilai-Borwein rule that they must beat.

    python experiments/learned_policy.py

It trains configs/train-gradient.toml and train-preconditioned.toml unless runs/ holds them.
No held-out molecule is used; mappings.py scores those. Writes results/learned_policy.json.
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
TOL, MAX_STEPS, FINALISTS = 1e-6, 20_000, 3
VARIANTS = ("long", "short", "alternate", "adaptive")
TUNED_BARZILAI_BORWEIN = gfjax.Flow(
    step=gfjax.BarzilaiBorwein(threshold=0.8, window=3)
)  # by `tune`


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


def bb_flow(rule):
    numbers = rule | {"variant": VARIANTS.index(rule["variant"])}
    step = AnyBarzilaiBorwein(**{name: jnp.asarray(x) for name, x in numbers.items()})
    return gfjax.Flow(step=step)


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


def members_of(models):
    return [
        [jax.tree.map(lambda x, i=i: x[i], stack) for i in range(len(stack.errors))]
        for stack in jax.device_get(models)
    ]


def mean_cost(flow, problems):
    solutions = [gfjax.solve(problem, flow, TOL, MAX_STEPS) for problem in problems]
    costs = [int(s.gradient_evaluations) + int(s.hessian_products) for s in solutions]
    return float(np.exp(np.mean(np.log(costs))))


def tune():
    settings, curve, models = trained("gradient")
    ranking = screened(models, (0.02, 0.1))
    validation = list(padded_alike(problems_of(settings, "validation")))
    finalists = [
        row | {"validation_cost": mean_cost(bb_flow(row["rule"]), validation)}
        for row in ranking[:FINALISTS]
    ]
    retrained = gfjax.load_policy(Path(settings["output"]) / "policy.npz")
    return {
        "rules_tried": len(ranking),
        "finalists": finalists,
        "barzilai_borwein": min(finalists, key=lambda row: row["validation_cost"])["rule"],
        "shipped_policy_equals_trained": bool(eqx.tree_equal(retrained, gfjax.load_policy())),
        "curves": {"gradient": curve, "preconditioned": trained("preconditioned")[1]},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=ROOT / "experiments" / "results")
    path = parser.parse_args().output / "learned_policy.json"
    path.parent.mkdir(parents=True, exist_ok=True)

    content = {"tol": TOL, "tuning": tune(), "versions": storage.package_versions()}
    print(content["tuning"]["finalists"])
    path.write_text(json.dumps(storage.plain(content), indent=1) + "\n")


if __name__ == "__main__":
    main()
