"""From a config to its tasks, each with a key that depends on its settings alone."""

import dataclasses
import functools
import hashlib
import itertools
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from gfjax._support.errors import InputError
from gfjax._support.held import TRUNCATION, HeldFile
from gfjax._support.traces import holds_user_code
from gfjax._support.trees import is_traced
from gfjax._support.warn import collected_warnings, warn
from gfjax.custom_problem import from_energy
from gfjax.dft.kohn_sham import KohnShamProblem
from gfjax.flow.policies import Backtracking
from gfjax.flow.scheme import Flow
from gfjax.flow.solve import MAX_STEPS, _is_stack, prepared
from gfjax.flow.user_code import NO_CODE, code_key
from gfjax.geometry import load_frames, load_molecule
from gfjax.geometry.molecule import Molecule
from gfjax.problem import Problem
from gfjax.runs.checkpoint import as_first_stored
from gfjax.runs.config import MOLECULE_KEYS, check_problem
from gfjax.runs.digests import data_digest, stored_digest
from gfjax.runs.discretisations import discretisation_of
from gfjax.runs.problems import check_quickly, make_problem, self_contained
from gfjax.runs.schema import Table
from gfjax.runs.schemes import DEFAULT_SCHEME, FLOW_TABLES, make_flow, scheme_tables
from gfjax.sweeps.config import Config, require_few

_DESCRIBED = ("charge", "spin", "discretisation", "basis", "xc", "ecut", "spacing")


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem, or all that a worker needs to build it with no file to read."""

    key: str
    source: Problem | tuple[Molecule, Table]  # the arguments of `make_problem`
    is_float32: bool
    columns: Table

    @property
    def name(self) -> str:
        name, frame = self.columns.get("problem"), self.columns.get("frame")
        return (name or self.columns["molecule"]) + ("" if frame is None else f", frame {frame}")


@dataclasses.dataclass(frozen=True)
class Method:
    key: str
    flow: Flow | None  # with NumPy leaves; None if its parts do not go together
    refusal: str | None
    columns: Table


@dataclasses.dataclass(frozen=True)
class Task:
    key: str
    case: Case
    method: Method
    solver: Table

    @property
    def stored(self) -> Table:
        sections = {"problem": self.case.columns, "flow": self.method.columns}
        skipped = {"skipped": self.method.refusal} if self.method.refusal else {}
        return {"key": self.key, **sections, "solver": self.solver, **skipped}


def plan(config: Config, flows: Any = None, problems: Any = None) -> list[Task]:
    """The config's tasks in order, then the objects'. Reads every file, and makes quick checks.

    There is one for each row of the table. Those with one key share their work and their result.
    """
    methods = [_method(table, config.home) for table in config.flows]
    methods += itertools.starmap(_given_method, _labelled(flows, "flows", Flow))
    if all(method.flow is None for method in methods):
        raise InputError(methods[0].refusal)
    cases = [case for pair in config.problems for case in _cases(*pair, config.home)]
    cases += itertools.starmap(_given_case, _labelled(problems, "problems", Problem))
    require_few(len(cases) * len(methods) * len(config.solvers))
    tasks, code = [], _code_digests(cases, methods)
    for case, method, given in itertools.product(cases, methods, config.solvers):
        tol = 1e-3 if case.is_float32 else 1e-6
        solver = {"tol": tol, "max_steps": MAX_STEPS, "stable": False} | given
        if not solver.get("search", True):
            del solver["search"]  # so that the key is that of a sweep that does not mention it
        elif solver.get("search"):
            solver["stable"] = True  # as every start of a search is
        key = digest([case.key, method.key, solver, *code[id(case), id(method)]])
        tasks.append(Task(key, case, method, solver))
    _warn_of_repeats(tasks)
    return tasks


def one_for_each_key(tasks: Iterable[Task]) -> list[Task]:
    first: dict[str, Task] = {}
    for task in tasks:
        first.setdefault(task.key, task)
    return list(first.values())


def digest(settings: Any) -> str:
    """Stored results are found by this, so it must not change. 1 and 1.0 give the same."""
    uniform = json.loads(json.dumps(settings), parse_int=float)
    return hashlib.sha256(json.dumps(uniform, sort_keys=True).encode()).hexdigest()[:20]


def _code_digests(cases: list[Case], methods: list[Method]) -> dict[tuple[int, int], list[str]]:
    """What the user's own code computes in each pair, if it has any, by the ids of the pair."""
    found: dict[tuple[int, int], list[str]] = {}
    # A policy or a mapping sees only arrays, so a config's problem need not be built for it.
    stand_ins = functools.cache(lambda place: _on_stand_ins(methods[place].flow))
    for case in cases:
        problem = case.source if isinstance(case.source, Problem) else None
        for place, method in enumerate(methods):
            digests = stand_ins(place) if isinstance(case.source, tuple) else None
            if digests is None and method.flow is not None:
                with collected_warnings():  # the survey gives them
                    problem = problem or make_problem(*case.source)  # type: ignore[misc]
                key = code_key(problem, prepared(problem, method.flow, None)[0])
                digests = [] if key is NO_CODE else [stored_digest(key)]
            found[id(case), id(method)] = digests or []
    return found


def _on_stand_ins(flow: Flow | None) -> list[str] | None:
    """The digests for one and for two blocks of orbitals. None if it takes the true problem."""
    if flow is None or not holds_user_code(flow):
        return []
    if holds_user_code(flow.direction):
        return None
    starts = (np.eye(5, 2), np.stack([np.eye(5, 2)] * 2))
    make = functools.partial(
        from_energy, lambda u, _: (u * u).sum(), precondition=lambda u, x, _: x / 7
    )
    keys = [code_key(make(u), flow) for u in starts]
    return list(map(stored_digest, keys)) if all(key.digest for key in keys) else None


def _warn_of_repeats(tasks: list[Task]) -> None:
    """Rows that no column tells apart are likely a slip, as two files of one geometry are not."""
    parts = {id(part): part for task in tasks for part in (task.case, task.method)}
    cells = {place: frozenset(part.columns.items()) for place, part in parts.items()}
    rows: dict[Any, list[Task]] = {}
    for task in tasks:
        rows.setdefault((task.key, cells[id(task.case)], cells[id(task.method)]), []).append(task)
    if repeats := [task for alike in rows.values() for task in alike[1:]]:
        warn(
            f"The config repeats {len(repeats)} of its tasks, the first on {repeats[0].case.name}; "
            "each is run once, and has a row each time. Drop what is listed twice."
        )


def _cases(source: str, table: Table, home: Path) -> Iterator[Case]:
    check_problem(table)
    reading = {key: table[key] for key in MOLECULE_KEYS if key in table}
    settings = self_contained({key: x for key, x in table.items() if key not in reading})
    identity = jax.tree.map(_by_content, settings)
    shown = {key: _setting_shown(value, home) for key, value in settings.items()}
    name = _shown(source, home)
    frames: dict[int | None, Molecule]
    try:
        if "frame" in reading:
            frames = {reading["frame"]: load_molecule(source, **reading)}
        else:
            found = load_frames(source, **reading)
            frames = dict(enumerate(found)) if found[1:] else {None: found[0]}
    except InputError as error:
        raise InputError(error if source in str(error) else f"{name}: {error}") from None
    for frame, molecule in frames.items():
        columns = {
            "molecule": name,
            "frame": frame,
            "formula": molecule.formula,
            "charge": molecule.charge,
            "spin": molecule.spin,
            **({"unit": reading["unit"]} if "unit" in reading else {}),
            "discretisation": discretisation_of(settings).name,
            **_flattened(shown),
        }
        case = Case("", (molecule, settings), bool(settings.get("float32")), columns)
        try:
            is_corrected = check_quickly(molecule, settings)
        except InputError as error:
            raise InputError(f"{case.name}: {error}") from None
        # Where release 0.1.0 gave another number, its stored result must not be found.
        revision = ["corrected"] if is_corrected else []
        key = digest([os.path.basename(source), frame, _geometry(molecule), identity, *revision])
        yield dataclasses.replace(case, key=key)


def _by_content(value: Any) -> Any:
    """A file counts by what it holds, not by where it lies."""
    if not isinstance(value, HeldFile):
        return value
    cut = TRUNCATION.search(value.name)
    return {"sha256": value.digest, "cut": cut and cut[0]}


def _setting_shown(value: Any, home: Path) -> Any:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_setting_shown(entry, home)}" for key, entry in value.items())
    if isinstance(value, list):
        return [_setting_shown(entry, home) for entry in value]
    return _shown(value.name, home) if isinstance(value, HeldFile) else value


def _geometry(molecule: Molecule) -> list[Any]:
    lengths = [x for x in (molecule.positions, molecule.cell) if x is not None]
    rounded = [(np.round(x, 9) + 0.0).tolist() for x in lengths]  # + 0.0 turns -0.0 into 0.0
    start = [] if molecule.moments is None else [molecule.moments]
    return [molecule.symbols, molecule.ghosts, molecule.charge, molecule.spin, rounded, *start]


def _method(table: Table, home: Path) -> Method:
    given = {name: table[name] for name in FLOW_TABLES if name in table}
    scheme = None if given else table.get("scheme", DEFAULT_SCHEME)
    for name, part in given.items():
        make_flow({name: part})  # a fault in one part is an error, where a misfit is skipped
    try:
        flow, refusal = jax.device_get(make_flow(table)), None
    except InputError as error:
        if not given:
            raise
        flow, refusal = None, str(error)
    parts = given if scheme is None else scheme_tables(scheme)
    columns: Table = {} if scheme is None else {"scheme": _shown(scheme, home)}
    identity: Table = {}
    for name, part in (_default_parts(flow) | parts).items():
        rules = FLOW_TABLES[name].parts[part["name"]].parameters
        files = [key for key in part if getattr(rules.get(key), "is_path", False)]
        shown = part | {key: _shown(part[key], home) for key in files}
        columns |= {name: shown.pop("name")} | _flattened(shown, f"{name}_")
        if name in parts:  # a file counts by what it holds, not by where it lies
            identity[name] = part | {key: _content(part[key]) for key in files}
    identity |= {} if scheme is None else {"scheme": os.path.basename(scheme)}
    return Method(digest(identity), flow, refusal, columns)


def _labelled(given: Any, name: str, kind: type) -> Iterator[tuple[str, Any]]:
    if given is None:
        return
    example = f'{name}={{"label": {kind.__name__.lower()}}}'
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{name} is empty or no dict; give {example}.")
    labels = [str(label) for label in given]
    if len(set(labels)) < len(labels) or not all(map(str.strip, labels)):
        raise InputError(f"A label in {name} is blank or repeated; give each a label of its own.")
    for label, value in zip(labels, given.values(), strict=True):
        if not isinstance(value, kind):
            wrap = ", with a mapping, step policy or direction inside gfjax.Flow" * (kind is Flow)
            raise InputError(
                f"{name}[{label!r}] is a {type(value).__name__}; give {example}{wrap}."
            )
        if is_traced(value):
            raise InputError(f"{name}[{label!r}] is traced; sweep outside jit, vmap and grad.")
        yield label, value


def _given_case(label: str, problem: Problem) -> Case:
    try:
        prepared(problem, None, None)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    settings = problem.describe() if isinstance(problem, KohnShamProblem) else {}
    columns = {"problem": label} | {name: settings[name] for name in _DESCRIBED if name in settings}
    key = digest([label, data_digest([problem, as_first_stored(settings)])])
    return Case(key, problem, problem.initial_orbitals.dtype == np.float32, columns)


def _given_method(label: str, flow: Flow) -> Method:
    if _is_stack(flow):
        raise InputError(f"flows[{label!r}] holds several values for one number; label each flow.")
    columns: Table = {"flow": label}
    parts = (flow.auxiliary, flow.step, flow.direction)
    for (name, choice), part in zip(FLOW_TABLES.items(), parts, strict=True):
        numbers: Table = {}
        if type(part) is Backtracking:
            part, numbers = part.policy, {"backtracking": _numbers(part)}
        kind = type(part)
        home = kind.__module__.partition(".")[0].replace("builtins", "types")
        known = (key for key, x in choice.parts.items() if x.maker == f"{home}:{kind.__name__}")
        columns[name] = next(known, kind.__name__)
        columns |= _flattened(_numbers(part) | numbers, f"{name}_")
    return Method(digest([label, data_digest(flow)]), jax.device_get(flow), None, columns)


def _numbers(part: Any) -> Table:
    """The fields that fit in a cell of the table."""
    fields = () if part is None else dataclasses.fields(part)
    values = {field.name: getattr(part, field.name) for field in fields}
    values |= {key: x.item() for key, x in values.items() if eqx.is_array(x) and x.ndim == 0}
    return {key: x for key, x in values.items() if isinstance(x, str | int | float)}


def _default_parts(flow: Flow | None) -> Table:
    """The names of what `Flow` puts in for the parts that a config leaves out."""
    parts: Table = {"mapping": {"name": "current"}, "direction": {"name": "gradient"}}
    if flow is None:
        return parts
    if isinstance(flow.step, Backtracking):
        return parts | {"step": {"name": "fixed", "dt": 1.0, "backtracking": True}}
    return parts | {"step": {"name": "zeta"}}


def _flattened(table: Table, prefix: str = "") -> Table:
    flat: Table = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= {prefix + key: True} | _flattened(value, f"{prefix}{key}_")
        elif isinstance(value, list):
            flat[prefix + key] = ("x" if key == "fft_shape" else ", ").join(map(str, value))
        else:
            flat[prefix + key] = value
    return flat


def _shown(source: str, home: Path) -> str:
    return os.path.relpath(source, home) if os.path.isabs(source) else source


def _content(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
