"""Train a step policy, a mapping or a whole scheme."""

import argparse
import contextlib
import dataclasses
import itertools
import os
import pkgutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from gfjax._support.errors import InputError
from gfjax.cli.cache import compilation_cache
from gfjax.runs.config import PROBLEM_KEYS, check_problem, locate_molecule, read_config
from gfjax.runs.schema import (
    NAME,
    PATH,
    POSITIVE,
    Choice,
    Part,
    Schema,
    Table,
    Value,
    one_of,
    whole,
)
from gfjax.runs.schemes import SCHEME, make_flow

if TYPE_CHECKING:
    from gfjax.flow.scheme import Flow
    from gfjax.problem import Problem

EXAMPLES = """\
examples:
  gfjax train configs/train-gradient.toml
  gfjax train configs/train-gradient.toml --resume
  gfjax run benzene --scheme runs/train-gradient/policy.npz

exit status: 0 trained, 1 the best policy fails on validation, 2 bad input, 130 interrupted
"""


def _list_of(rule: Value) -> Value:
    return Value(
        f"a list of one or more, each {rule.wanted}",
        lambda x: isinstance(x, list) and len(x) > 0 and all(map(rule.test, x)),
    )


_MOLECULES = _list_of(dataclasses.replace(NAME, wanted="a built-in name or a path"))
_NAMES = Value("a name or a list of names", lambda x: NAME.test(x) or _list_of(NAME).test(x))
_POLICIES = {
    "network": Part("gfjax:NetworkPolicy", {"width": whole(1, 4096), "initial": POSITIVE}),
    "schedule": Part("gfjax:Schedule", {"dt": _list_of(POSITIVE)}, required=("dt",)),
    "krylov": Part(
        "gfjax.flow.krylov:untrained", {"stages": whole(2, 100), "width": whole(1, 4096)}
    ),
    "learned": Part("gfjax:load_policy", {"path": PATH}),
}
TRAIN: Schema = {
    "molecules": _MOLECULES,
    "validation": _MOLECULES,
    "output": PATH,
    "direction": one_of(("gradient", "preconditioned")),
    "problem": {key: rule for key, rule in PROBLEM_KEYS.items() if key != "float32"}
    | {"basis": _NAMES, "xc": _NAMES},
    "scheme": SCHEME,
    "policy": Choice(_POLICIES),
    "training": {
        "loss": one_of(("energy", "gradient")),
        "method": one_of(("derivative", "sampling")),
        "modes": whole(3, 1000),
        "updates": whole(1, 10**6),
        "horizon": whole(1, 600),
        "batch": whole(1, 2048),
        "learning_rate": POSITIVE,
        "validate_every": whole(1),
        "tol": POSITIVE,
        "trainable": _NAMES,
        "seed": whole(0, 2**31 - 2),
    },
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", metavar="CONFIG.toml", help="the molecules, the policy and how to train it")
    add("--output", metavar="DIR", help="for the policy and its curve (default: the config's)")
    add("--resume", action="store_true", help="continue the training in DIR")
    add("--overwrite", action="store_true", help="discard the training in DIR")
    add("--quiet", action="store_true", help="print no progress")


def execute(arguments: argparse.Namespace) -> int:
    from gfjax.learn import training_folder

    config = read_training_config(arguments.config)
    if not (output := arguments.output or config.get("output")):
        raise InputError('The policy needs a folder; add --output DIR, or output = "..." on top.')
    folder = Path(os.path.expanduser(output))
    training_folder.LAYOUT.checked(folder, arguments.resume, arguments.overwrite)
    with contextlib.redirect_stdout(sys.stderr), compilation_cache():
        from gfjax.learn.training import train

        flow = _flow(config)
        try:
            result = train(
                flow,
                problems_of(config, "molecules"),
                problems_of(config, "validation") or None,
                **config.get("training", {}),
                output=folder,
                resume=arguments.resume,
                overwrite=arguments.overwrite,
                progress=not arguments.quiet,
            )
        except KeyboardInterrupt:
            if not (folder / training_folder.CHECKPOINT).exists():
                raise
            raise KeyboardInterrupt("Interrupted; --resume goes on from the last save.") from None
    best = {name: column[result.best] for name, column in result.curve.items()}
    print(f"policy           {folder / training_folder.POLICY}")
    print(f"learning curve   {folder / training_folder.CURVE}")
    print(f"best update      {best['update']:.0f} of {result.curve['update'][-1]:.0f}")
    before = result.curve["validation_cost"][0]
    print(f"validation cost  {best['validation_cost']:.1f}, from {before:.1f}")
    print(f"failures         {best['validation_failures']:.0f}")
    return 1 if best["validation_failures"] else 0


def read_training_config(path: str | os.PathLike[str]) -> Table:
    config = read_config(path, TRAIN)
    if "molecules" not in config:
        raise InputError(f'{path}: There are no molecules; add molecules = ["..."] at the top.')
    if "scheme" in config and (others := sorted({"policy", "direction"} & config.keys())):
        raise InputError(f"{path}: Both scheme and {others[0]} choose the flow; keep one of them.")
    check_problem(config.setdefault("problem", {}))
    home = Path(os.path.expanduser(path)).parent
    for key in ("molecules", "validation"):
        config[key] = [locate_molecule(home, name) for name in config.get(key, [])]
    if both := set(config["molecules"]) & set(config["validation"]):
        raise InputError(f"{path}: {min(both)} is in molecules and in validation; keep it in one.")
    return config


def problems_of(config: Table, key: str) -> list["Problem"]:
    """Each molecule of that list, with each functional and in each basis."""
    from gfjax.dft.xc import resolve_functional
    from gfjax.runs.problems import make_problem

    given = config["problem"]
    lists = {name: given[name] for name in ("xc", "basis") if isinstance(given.get(name), list)}
    tables = [
        given | dict(zip(lists, row, strict=True)) for row in itertools.product(*lists.values())
    ]
    if len(lists.get("xc", ())) > 1 and "modes" not in config.get("training", {}):
        raise InputError("One batch cannot mix functionals; give one xc, or modes in [training].")
    gridless = [t for t in tables if not resolve_functional(t.get("xc", "pbe")).needs_grid]
    for table in gridless if len(gridless) < len(tables) else ():
        table.pop("grid_level", None)  # it is meant for the other functionals
    problems: list[Problem] = []
    for molecule, table in itertools.product(config[key], tables):
        try:
            problems.append(make_problem(molecule, table))
        except InputError as error:
            raise InputError(error if molecule in str(error) else f"{molecule}: {error}") from None
    return problems


def _flow(config: Table) -> "Flow":
    import gfjax

    if "scheme" in config:
        return make_flow({"scheme": config["scheme"]})
    parameters = dict(config.get("policy", {"name": "network"}))
    name, direction = parameters.pop("name"), config.get("direction")
    seed, mapping = config.get("training", {}).get("seed", 0), None
    if name in ("learned", "krylov"):
        make = pkgutil.resolve_name(_POLICIES[name].maker)
        stored = make(**parameters, **({"seed": seed} if name == "krylov" else {}))
        if direction is None:
            return stored
        mapping, step = stored.auxiliary, stored.step
    elif name == "schedule":
        step = gfjax.Schedule(**parameters)
    else:
        defaults = {"initial": 1.0} if direction == "preconditioned" else {}
        step = gfjax.NetworkPolicy(**(defaults | parameters), seed=seed)
    return gfjax.Flow(
        mapping, step, gfjax.Preconditioned() if direction == "preconditioned" else None
    )
