"""Configs: TOML files, checked before any work starts. A sweep's has lists for single values."""

import functools
import os
import re
import tomllib
from pathlib import Path

from gfjax.errors import InputError
from gfjax.io.registry import FLOW_TABLES, SCHEME
from gfjax.io.schema import (
    NAME,
    PATH,
    POSITIVE,
    SWITCH,
    WHOLE,
    Checker,
    Schema,
    Table,
    Value,
    number,
    whole,
)
from gfjax.io.text import read_text

MOLECULE_KEYS = {"charge": WHOLE, "spin": WHOLE, "unit": NAME, "frame": WHOLE}
GAUSSIAN_KEYS = {
    "basis": NAME,
    "density_fit": SWITCH,
    "fitting_basis": NAME,
    "grid_level": whole(0, 9),
    "ecp": NAME,
    "pseudo": NAME,
}
PLANE_WAVE_KEYS = {
    "ecut": POSITIVE,
    "vacuum": POSITIVE,
    "fft_shape": Value(
        "three positive whole numbers",
        lambda x: isinstance(x, list) and len(x) == 3 and all(map(whole(1).test, x)),
    ),
}
PROBLEM_KEYS = {
    "xc": NAME,
    "unrestricted": SWITCH,
    "float32": SWITCH,
    **MOLECULE_KEYS,
    **GAUSSIAN_KEYS,
    **PLANE_WAVE_KEYS,
}
SOLVER_KEYS = {
    "tol": number("a number that is not negative", lambda x: x >= 0),
    "max_steps": whole(0),
    "stable": SWITCH,
}
RUN: Schema = {
    "molecule": Value("a built-in name or a path", NAME.test),
    "output": PATH,
    "scheme": SCHEME,
    "problem": PROBLEM_KEYS,
    "solver": SOLVER_KEYS,
    **FLOW_TABLES,
}
_MAX_BYTES = 1_000_000
_BACKSLASH_ADVICE = "Write a Windows path with / or in 'single quotes'."


def read_config(path: str | os.PathLike[str], schema: Schema = RUN, lists: bool = False) -> Table:
    """The checked config, with its paths taken from the file's folder. No default is filled in."""
    text = read_text(path, _MAX_BYTES)
    folder = Path(os.path.expanduser(path)).parent
    try:
        checker = Checker(schema, lists, functools.partial(_locate, folder))
        config = checker.table(_parse(text), schema)
        if "scheme" in config and (tables := [name for name in FLOW_TABLES if name in config]):
            raise InputError(f"Both scheme and [{tables[0]}] choose the flow; keep one of them.")
        if isinstance(molecule := config.get("molecule"), list):
            config["molecule"] = [locate_molecule(folder, each) for each in molecule]
        elif molecule is not None:
            config["molecule"] = locate_molecule(folder, molecule)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    return config


def check_problem(table: Table) -> None:
    """Refuse settings of one problem that do not go together, since one would be ignored."""
    if "ecut" in table and (stray := [key for key in GAUSSIAN_KEYS if key in table]):
        raise InputError(
            f"{_both_names(stray[0])} is for Gaussian bases, but {_both_names('ecut')} selects "
            "plane waves; drop one of them."
        )
    if "ecut" not in table and (stray := [key for key in PLANE_WAVE_KEYS if key in table]):
        raise InputError(f"{_both_names(stray[0])} is for plane waves; drop it, or give --ecut.")
    if "fitting_basis" in table and not table.get("density_fit", True):
        raise InputError(
            f"{_both_names('fitting_basis')} needs density fitting, which is off; drop one of them."
        )


def flag_of(key: str) -> str:
    return "--" + key.replace("_", "-")


def _both_names(key: str) -> str:
    return f"{key} ({flag_of(key)})"


def _parse(text: str) -> Table:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().split("\n")[-1]
        raise InputError(
            f"Not valid TOML: {str(error)[:120]}, in {line.strip()[:60]!r}. {_advice(line)}"
        ) from None


def _advice(line: str) -> str:
    if line.lstrip().startswith("```"):
        return "Remove the lines that start with ```."
    if "\\" in line:
        return _BACKSLASH_ADVICE
    if re.search("[\u2018-\u201e]", line):
        return 'Use straight quotes (").'
    if re.search(r"[^\S \t]|\u200b", line):
        return "Replace the special space by a plain one."
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write decimals with a point."
    return 'Write each key once, as key = value, with text in "quotes" and true in lower case.'


def _locate(folder: Path, path: str) -> str:
    if re.search("[\x00-\x1f]", path):  # "data\new.xyz" is valid TOML, with a line break in it
        raise InputError(f"The path {path[:80]!r} has a control character. {_BACKSLASH_ADVICE}")
    if re.match(r"[A-Za-z]:[\\/]", path):
        raise InputError(f"{path[:80]!r} is on a Windows drive; give a path from the config.")
    return str(folder.absolute() / os.path.expanduser(path.replace("\\", "/")))


def locate_molecule(folder: Path, name: str) -> str:
    path = _locate(folder, name)
    return path if set(name) & set("./\\") or os.path.isfile(path) else name
