"""What a program can see of gfjax. `python -m tests.release.interface` prints it for a release."""

import argparse
import dataclasses
import importlib
import inspect
import json

import gfjax
from gfjax.cli import COMMANDS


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


def interface():
    named = {name: getattr(gfjax, name) for name in gfjax.__all__}
    named |= {
        f"manifold.{name}": value
        for name, value in vars(named.pop("manifold")).items()
        if name[0] != "_" and getattr(value, "__module__", None) == "gfjax.manifold"
    }
    own = {name: x for name, x in named.items() if name != "Calculator"}  # the rest is ASE's
    is_error = {n for n, x in own.items() if inspect.isclass(x) and issubclass(x, Exception)}
    return {
        "signatures": {n: parameters(x) for n, x in named.items() if n not in is_error},
        "members": {n: public_members(x) for n, x in own.items() if inspect.isclass(x)},
        "flags": {command: flags(command) for command in COMMANDS},
    }


if __name__ == "__main__":
    print(json.dumps(interface()).replace("]], ", "]],\n").replace('"], "', '"],\n"'))
