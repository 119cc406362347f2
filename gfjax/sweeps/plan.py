"""From a config to its tasks, each with a key that depends on its settings alone."""

import dataclasses
import hashlib
import itertools
import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ase.formula import Formula

from gfjax._support.errors import GfjaxWarning, InputError
from gfjax.dft.gaussian.settings import make_mole
from gfjax.dft.xc import resolve_functional
from gfjax.flow.policies import Backtracking
from gfjax.flow.scheme import Flow
from gfjax.flow.solve import MAX_STEPS
from gfjax.geometry import load_frames, load_molecule
from gfjax.geometry.molecule import Molecule, electrons_by_spin, is_unrestricted
from gfjax.runs.config import MOLECULE_KEYS, check_problem
from gfjax.runs.discretisations import GAUSSIAN, discretisation_of
from gfjax.runs.schema import Table
from gfjax.runs.schemes import DEFAULT_SCHEME, FLOW_TABLES, make_flow, scheme_tables
from gfjax.sweeps.config import Config, require_few


@dataclasses.dataclass(frozen=True)
class Case:
    """All that a worker needs to build a problem, with no file to read."""

    key: str
    molecule: Molecule
    settings: Table  # for `make_problem`
    columns: Table

    @property
    def name(self) -> str:
        frame = self.columns.get("frame")
        return self.columns["molecule"] + ("" if frame is None else f", frame {frame}")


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


def plan(config: Config) -> list[Task]:
    """The tasks, in the config's order. Reads every file, and makes the checks that are quick."""
    methods = [_method(table, config.home) for table in config.flows]
    if all(method.flow is None for method in methods):
        raise InputError(methods[0].refusal)
    cases = [case for pair in config.problems for case in _cases(*pair, config.home)]
    count = len(cases) * len(methods) * len(config.solvers)
    require_few(count)
    tasks: dict[str, Task] = {}
    for case, method, given in itertools.product(cases, methods, config.solvers):
        tol = 1e-3 if case.settings.get("float32") else 1e-6
        solver = {"tol": tol, "max_steps": MAX_STEPS, "stable": False} | given
        key = digest([case.key, method.key, solver])
        tasks.setdefault(key, Task(key, case, method, solver))
    if len(tasks) < count:
        message = f"The config repeats {count - len(tasks)} of its tasks; each is run once."
        warnings.warn(message, GfjaxWarning, stacklevel=3)
    return list(tasks.values())


def digest(settings: Any) -> str:
    """Stored results are found by this, so it must not change. 1 and 1.0 give the same."""
    uniform = json.loads(json.dumps(settings), parse_int=float)
    return hashlib.sha256(json.dumps(uniform, sort_keys=True).encode()).hexdigest()[:20]


def _cases(source: str, table: Table, home: Path) -> Iterator[Case]:
    check_problem(table)
    reading = {key: table[key] for key in MOLECULE_KEYS if key in table}
    settings = {key: value for key, value in table.items() if key not in reading}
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
        atoms = zip(molecule.symbols, molecule.ghosts, strict=True)
        columns = {
            "molecule": name,
            "frame": frame,
            "formula": Formula.from_list([s for s, ghost in atoms if not ghost]).format("hill"),
            "charge": molecule.charge,
            "spin": molecule.spin,
            **({"unit": reading["unit"]} if "unit" in reading else {}),
            "discretisation": discretisation_of(settings).name,
            **_flattened(settings),
        }
        key = digest([os.path.basename(source), frame, _geometry(molecule), settings])
        case = Case(key, molecule, settings, columns)
        try:
            _check_quickly(molecule, settings)
        except InputError as error:
            raise InputError(f"{case.name}: {error}") from None
        yield case


def _check_quickly(molecule: Molecule, settings: Table) -> None:
    """The common faults, found without the integrals. Building the problem finds the rest."""
    xc = settings.get("xc", "pbe")
    resolve_functional(xc)
    is_unrestricted(settings.get("unrestricted"), molecule.spin or 0)
    if discretisation_of(settings) is GAUSSIAN:
        basis, ecp, pseudo = (
            settings.get("basis", "def2-svp"),
            *map(settings.get, ("ecp", "pseudo")),
        )
        with warnings.catch_warnings(action="ignore"):  # building it will give them
            mole = make_mole(molecule, basis, xc, ecp, pseudo)
        electrons_by_spin(int(mole.atom_charges().sum()), molecule.charge or 0, molecule.spin or 0)


def _geometry(molecule: Molecule) -> list[Any]:
    lengths = [x for x in (molecule.positions, molecule.cell) if x is not None]
    rounded = [(np.round(x, 9) + 0.0).tolist() for x in lengths]  # + 0.0 turns -0.0 into 0.0
    return [molecule.symbols, molecule.ghosts, molecule.charge, molecule.spin, rounded]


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
        else:
            flat[prefix + key] = "x".join(map(str, value)) if isinstance(value, list) else value
    return flat


def _shown(source: str, home: Path) -> str:
    return os.path.relpath(source, home) if os.path.isabs(source) else source


def _content(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
