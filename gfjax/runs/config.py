"""Configs: TOML files, checked before any work starts. A sweep's has lists for single values."""

import functools
import os
import re
import tomllib
from pathlib import Path

from gfjax._support.errors import InputError
from gfjax._support.text import read_text
from gfjax.runs.discretisations import DISCRETISATIONS, discretisation_of
from gfjax.runs.schema import (
    NAME,
    NUMBER,
    PATH,
    POSITIVE,
    SWITCH,
    WHOLE,
    Checker,
    Schema,
    Table,
    Value,
    list_of,
    number,
    whole,
)
from gfjax.runs.schemes import FLOW_TABLES, SCHEME

MOLECULE_KEYS = {
    "charge": WHOLE.flag("Q", "default: the geometry's, or 0"),
    "spin": WHOLE.flag("S", "unpaired electrons (default: the geometry's, or 0)"),
    "unit": NAME.flag("UNIT", "of the file: angstrom (default) or bohr"),
    "frame": WHOLE.flag("N", "of a file with several; 0 is first, -1 last"),
}
MODEL_KEYS = {
    "xc": NAME.flag("X", "PySCF's name (default: pbe in a Gaussian basis, else lda,vwn)"),
    "unrestricted": SWITCH.flag(None, "default: only with unpaired electrons; off, they give ROKS"),
    "moments": list_of(NUMBER, "a list of numbers, one for each atom").flag(
        "M", "up minus down electrons on each atom, at the start"
    ),
    "smearing": POSITIVE.flag("W", "minimise the free energy at this width, in Ha"),
    "smearing_method": NAME.flag("M", "fermi (default) or gaussian"),
    "bands": whole(1).flag("N", "orbitals of each spin, with smearing (default: enough)"),
    "float32": SWITCH.flag(None, "single precision"),
}
PROBLEM_KEYS = {
    **MODEL_KEYS,
    **MOLECULE_KEYS,
    **{key: rule for kind in DISCRETISATIONS for key, rule in kind.keys.items()},
}
SOLVER_KEYS = {
    "tol": number("a number that is not negative", lambda x: x >= 0).flag(
        "T", "gradient norm (default: 1e-6; float32: 1e-3)"
    ),
    "max_steps": whole(0).flag("N", "default: 5000"),
    "stable": SWITCH.flag(None, "leave saddles until the run stands on a minimum"),
    "search": SWITCH.flag(None, "try many starts, and go on with the lowest minimum"),
    "budget": whole(1).flag("N", "starts to try (default: 15 times the cost of the first)"),
    "seed": whole(0, 2**31 - 1).flag("N", "of the search (default: 0)"),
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
    chosen = discretisation_of(table)
    for other in DISCRETISATIONS:
        if stray := [key for key in other.keys if key in table and key not in chosen.keys]:
            fault = f"{_both_names(stray[0])} is for {other.title}"
            if chosen.selected_by is None:
                raise InputError(f"{fault}; drop it, or give {flag_of(str(other.selected_by))}.")
            selector = next(k for k in (chosen.selected_by, *chosen.also_selected_by) if k in table)
            raise InputError(
                f"{fault}, but {_both_names(selector)} selects {chosen.title}; drop one of them."
            )
    if "fitting_basis" in table and not table.get("density_fit", True):
        raise InputError(
            f"{_both_names('fitting_basis')} needs density fitting, which is off; drop one of them."
        )


def check_solver(table: Table) -> None:
    if table.get("search") and not table.get("stable", True):
        raise InputError(
            f"{_both_names('search')} checks stability, which is off; drop one of them."
        )
    if not table.get("search") and (stray := [key for key in ("budget", "seed") if key in table]):
        raise InputError(f"{_both_names(stray[0])} is for a search; drop it, or give --search.")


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
