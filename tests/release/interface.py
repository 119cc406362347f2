"""What a program can see of gfjax: what its docs, its reference site and `--help` show."""

import argparse
import dataclasses
import importlib
import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import gfjax
from gfjax.cli import COMMANDS
from gfjax.cli.train import TRAIN
from gfjax.runs.config import RUN
from gfjax.runs.schemes import SCHEMES
from gfjax.sweeps.config import SWEEP

# What users are given and never construct, wherever it lives now
RETURNED = {
    "KohnShamProblem": "gfjax.dft.kohn_sham:KohnShamProblem",
    "GaussianProblem": "gfjax.dft.gaussian.problem:GaussianProblem",
    "PseudopotentialProblem": "gfjax.dft.pseudo.problem:PseudopotentialProblem",
    "State": "gfjax.flow.state:State",
    "Field": "gfjax.flow.field:Field",
    "History": "gfjax.flow.state:History",
    "Stability": "gfjax.flow.stability:Stability",
    "Status": "gfjax.flow.status:Status",
    "StepInfo": "gfjax.flow.policies:StepInfo",
    "Recent": "gfjax.flow.policies:Recent",
    "Point": "gfjax.problem:Point",
    "Sweep": "gfjax.sweeps.sweep_folder:Sweep",
    "Training": "gfjax.learn.training:Training",
    "Vibrations": "gfjax.dft.vibrations:Vibrations",
    "Smeared": "gfjax.dft.filling.smearing:Smeared",
    "PlaneWaveProblem": "gfjax.dft.planewave.problem:PlaneWaveProblem",
    "RealSpaceProblem": "gfjax.dft.realspace.problem:RealSpaceProblem",
}


def public(name):
    """What a name such as "solve", "manifold.project" or "Problem.energy" stands for."""
    first, *rest = name.split(".")
    found = pkgutil.resolve_name(RETURNED[first]) if first in RETURNED else getattr(gfjax, first)
    return getattr(found, rest[0]) if rest else found


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_members(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return sorted(name for name in {*dir(kind), *(f.name for f in fields)} if name[0] != "_")


def _type_name(action):
    return (
        None if action.type is str else getattr(action.type, "__name__", None)
    )  # argparse's default


def flags(command):
    parser = argparse.ArgumentParser()
    importlib.import_module(f"gfjax.cli.{command}").add_arguments(parser)
    return {
        name: [action.nargs, _type_name(action), action.default]
        for name, action in parser._option_string_actions.items()
    }


def config_keys():
    """Each key of each kind of config, such as "run/step/fixed/dt", and each scheme's name."""

    def below(node):
        tables = [node] if isinstance(node, dict) else []
        tables += [getattr(node, x, None) for x in ("fields", "parameters", "parts", "shared")]
        for key, rule in (item for table in tables if table for item in table.items()):
            yield key
            yield from (f"{key}/{rest}" for rest in below(rule))

    configs = {"run": RUN, "sweep": SWEEP, "train": TRAIN, "scheme": dict.fromkeys(SCHEMES)}
    return sorted(below(configs))


def interface():
    """Of the gfjax that is imported, which must be a checkout with its docs."""
    root = Path(gfjax.__file__).parent.parent
    on_site = runpy.run_path(str(root / "docs" / "site" / "hooks.py"))["public_members"]
    pages = [root / "README.md", *root.glob("docs/*.md"), *root.glob("notebooks/*.ipynb")]
    names = [name for name in gfjax.__all__ if name != "manifold"]
    names += [f"manifold.{name}" for name in gfjax.manifold.__all__]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    text += "".join(inspect.getdoc(public(name)) for name in names)
    mentioned = set(re.findall(r"(?:(?<=[.`])|(?<=    )(?=\w+:)|(?<=def ))\w+", text))

    classes = {name: public(name) for name in [*names, *RETURNED] if inspect.isclass(public(name))}
    errors = {name for name, kind in classes.items() if issubclass(kind, Exception)}
    members, signatures = {}, {n: parameters(public(n)) for n in names if n not in errors}
    for name, kind in classes.items():
        shown = set(on_site(kind)) if name in names or "Problem" in name else set()
        shown = {x for x in shown if inspect.getdoc(getattr(kind, x, None))}
        members[name] = [x for x in public_members(kind) if x in shown | mentioned]
        for member in (*members[name], "__call__"):
            if inspect.isroutine(method := getattr(kind, member, None)) and member in dir(kind):
                is_ours = str(getattr(method, "__module__", "")).startswith("gfjax")
                signatures |= {f"{name}.{member}": parameters(method)} if is_ours else {}
    return {
        "signatures": signatures,
        "members": members,
        "flags": {command: flags(command) for command in COMMANDS},
        "config_keys": config_keys(),
    }
