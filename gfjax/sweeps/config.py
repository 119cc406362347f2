"""A sweep's config: a run's, in which any value may be a list."""

import dataclasses
import itertools
import math
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from gfjax._support.errors import InputError
from gfjax.runs.config import PROBLEM_KEYS, RUN, check_solver, locate_molecule, read_config
from gfjax.runs.schema import Checker, Schema, Table, Value
from gfjax.runs.schemes import FLOW_TABLES

Source = str | os.PathLike[str] | Mapping[str, Any]

MOST_TASKS = 200_000
SWEEP: Schema = {
    **RUN,
    "problem": Value(
        "a table headed [problem], or several headed [[problem]]",
        lambda _: False,
        {**PROBLEM_KEYS, "molecule": RUN["molecule"]},
    ),
}


@dataclasses.dataclass(frozen=True)
class Config:
    """Checked settings with every list spelt out."""

    home: Path  # where its paths start
    output: str | None
    problems: list[tuple[str, Table]]  # a molecule's name or path, and the settings for it
    flows: list[Table]  # as `make_flow` takes them
    solvers: list[Table]


def read_sweep_config(source: Source, given: Collection[str] = ()) -> Config:
    """From a TOML file, or from the same content as a dict.

    The config need name no "problems" or no "flows" if those are `given` as objects.
    """
    if isinstance(source, Mapping):
        home = Path.cwd()
        checker = Checker(SWEEP, True, lambda path: str(home / os.path.expanduser(path)))
        table = checker.table(_as_toml(source), SWEEP)
        if "scheme" in table and (parts := [name for name in FLOW_TABLES if name in table]):
            raise InputError(f"Both scheme and [{parts[0]}] choose the flow; keep one of them.")
        return _spelt_out(table, home, given)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The config is a {type(source).__name__}; give a TOML file or a dict.")
    table = read_config(source, SWEEP, lists=True)
    try:
        return _spelt_out(table, Path(os.path.expanduser(source)).parent.absolute(), given)
    except InputError as error:
        raise InputError(f"{os.fspath(source)}: {error}") from None


def require_few(count: int) -> None:
    if count > MOST_TASKS:
        raise InputError(f"The sweep has over {MOST_TASKS:,} tasks; split it into several.")


def _spelt_out(table: Table, home: Path, given: Collection[str]) -> Config:
    if isinstance(table.get("output"), list):
        raise InputError("output is a list; give one folder.")
    problems = []
    has_problems = "problems" not in given or {"molecule", "problem"} & table.keys()
    for settings in _variants(table.get("problem", {})) if has_problems else ():
        if "molecule" in settings:
            molecules = [locate_molecule(home, settings.pop("molecule"))]
        elif "molecule" in table:
            molecules = _variants(table["molecule"])
        else:
            raise InputError('There is no molecule; add molecule = ["...", "..."] at the top.')
        problems += [(molecule, settings) for molecule in molecules]
        require_few(len(problems))
    tables = table.get("problem", {})
    tables = tables if isinstance(tables, list) else [tables]
    if "molecule" in table and all("molecule" in each for each in tables):
        raise InputError("Every [problem] names its own molecule; drop the one at the top.")
    parts = {name: table[name] for name in ("scheme", *FLOW_TABLES) if name in table}
    flows = _variants(parts) if parts or "flows" not in given else []
    solvers = _variants(table.get("solver", {}))
    for solver in solvers:
        check_solver(solver)
    require_few(len(problems) * len(flows) * len(solvers))
    return Config(home, table.get("output"), problems, flows, solvers)


def _variants(value: Any, key: str = "") -> list[Any]:
    """Every way to pick one member of each list."""
    if isinstance(value, dict):
        axes = [_variants(entry, name) for name, entry in value.items()]
        require_few(math.prod(map(len, axes)))
        return [dict(zip(value, chosen, strict=True)) for chosen in itertools.product(*axes)]
    is_one_value = key in PROBLEM_KEYS and PROBLEM_KEYS[key].test(value)  # as fft_shape is
    if isinstance(value, list) and not is_one_value:
        return [variant for member in value for variant in _variants(member, key)]
    return [value]


def _as_toml(value: Any) -> Any:
    """Tuples, ranges, arrays and paths as the lists, numbers and text of a file."""
    if isinstance(value, Mapping):
        return {str(key): _as_toml(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_toml(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value
