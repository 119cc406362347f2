"""Find the ground state of one molecule."""

import argparse
import collections
import contextlib
import sys
from pathlib import Path
from typing import Any

from gfjax._support.errors import InputError
from gfjax.cli.cache import compilation_cache
from gfjax.cli.flags import add_flags, overridden
from gfjax.cli.summary import summary
from gfjax.runs.config import (
    MODEL_KEYS,
    MOLECULE_KEYS,
    PROBLEM_KEYS,
    RUN,
    SOLVER_KEYS,
    check_problem,
    check_solver,
    read_config,
)
from gfjax.runs.discretisations import DISCRETISATIONS
from gfjax.runs.schema import PATH, SWITCH, Table
from gfjax.runs.schemes import DEFAULT_SCHEME, FLOW_TABLES, SCHEME, SCHEMES, make_flow

EXAMPLES = """\
examples:
  gfjax run water
  gfjax run radical.xyz --spin 1 --xc b3lyp --stable
  gfjax run complex.xyz --spin 3 --search --output runs/complex
  gfjax run water --xc b3lyp-d3bj --solvent water --forces
  gfjax run water --scheme gf-ex --xc lda,vwn --tol 1e-12
  gfjax run benzene --ecut 30 --output runs/benzene
  gfjax run benzene --ecut 30 --output runs/benzene --resume
  gfjax run water.toml --json

exit status: 0 converged, 1 not converged, 2 bad input, 130 interrupted
"""
_FORCES = {"forces": SWITCH.flag(None, "give the force on each atom")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "gfjax run GEOMETRY|CONFIG.toml [options]"
    parser.add_argument(
        "source",
        metavar="GEOMETRY",
        help="a geometry file, a built-in name (water, benzene, CH4, ...), or a config, whose "
        "settings the options override",
    )
    add_flags(parser.add_argument_group("molecule"), MOLECULE_KEYS)
    owners = collections.Counter(key for kind in DISCRETISATIONS for key in kind.keys)
    shared = {key: PROBLEM_KEYS[key] for key in owners if owners[key] > 1}
    add_flags(parser.add_argument_group("model"), MODEL_KEYS | shared)
    for kind in DISCRETISATIONS:
        own = {key: rule for key, rule in kind.keys.items() if key not in shared}
        add_flags(parser.add_argument_group(kind.title), own)

    group = parser.add_argument_group("solver")
    schemes = f"{', '.join(SCHEMES)}, or a stored flow (default: {DEFAULT_SCHEME})"
    group.add_argument("--scheme", metavar="NAME", help=schemes)
    add_flags(group, SOLVER_KEYS)

    group = parser.add_argument_group("output")
    add_flags(group, _FORCES)
    add = group.add_argument
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--output", metavar="DIR", help="save checkpoints, the history and the result there")
    add("--resume", action="store_true", help="continue the run in DIR")
    add("--overwrite", action="store_true", help="discard the run in DIR")
    add = group.add_mutually_exclusive_group().add_argument
    add("--progress", action="store_true", help="print each step (default: in a terminal)")
    add("--quiet", action="store_true", help="print no steps")


def execute(arguments: argparse.Namespace) -> int:
    from gfjax.runs import run_folder, storage

    config, layout = configure(arguments), run_folder.LAYOUT
    if config["solver"].get("search"):
        from gfjax.runs import searching

        layout = searching.LAYOUT
    folder = layout.checked(config.get("output"), arguments.resume, arguments.overwrite)
    # Standard output is kept for the result, whatever a library may print.
    with contextlib.redirect_stdout(sys.stderr), compilation_cache():
        result = _solve(config, folder, arguments)
    if arguments.json:
        print(storage.to_json(run_folder.RESULT_FORMAT.stamp(result)))
    else:
        encoding = sys.stdout.encoding or "utf-8"
        print(summary(result, config).encode(encoding, "replace").decode(encoding))
    return 0 if result["converged"] else 1


def configure(arguments: argparse.Namespace) -> Table:
    """The checked settings: those of the config, if there is one, under those of the flags."""
    source = arguments.source
    config = (
        read_config(source, {**RUN, **_FORCES})
        if source.lower().endswith(".toml")
        else {"molecule": source}
    )
    if "molecule" not in config:
        raise InputError(f'{source}: There is no molecule; add molecule = "..." at the top.')
    config["problem"] = overridden(config.get("problem", {}), arguments, PROBLEM_KEYS)
    config["solver"] = overridden(config.get("solver", {}), arguments, SOLVER_KEYS)
    if arguments.scheme is not None:
        config = {key: value for key, value in config.items() if key not in FLOW_TABLES}
    check_problem(config["problem"])
    check_solver(config["solver"])
    return overridden(config, arguments, {"scheme": SCHEME, "output": PATH, **_FORCES})


def _solve(config: Table, folder: Path | None, arguments: argparse.Namespace) -> Table:
    import jax

    from gfjax.runs import run_folder, storage
    from gfjax.runs.checkpoint import describe_flow, describe_problem, read_checkpoint
    from gfjax.runs.problems import make_problem
    from gfjax.runs.result import minima_of, result_for
    from gfjax.runs.runner import run_flow
    from gfjax.runs.searching import run_search

    flow = make_flow(config)
    if folder is not None and folder.is_dir():
        with storage.locked(folder):  # building the problem can take minutes, so look first
            if arguments.resume and (folder / run_folder.CHECKPOINT).exists():
                read_checkpoint(folder / run_folder.CHECKPOINT).require_flow(flow)
    problem: Any = make_problem(config["molecule"], config["problem"])
    if config.get("forces"):  # a refusal must come before the run has changed its folder
        jax.eval_shape(lambda: problem.forces(problem.initial_orbitals))
    solver, result = dict(config["solver"]), dict[str, Any]()
    if is_search := solver.pop("search", False):
        solver.pop("stable", None)

    def summarise(found: Any) -> Table:  # once, for the folder and for standard output
        solution = found[0] if is_search else found
        result.update(result_for(problem, solution, config.get("forces", False)))
        if is_search:
            result["minima"] = minima_of(problem, found)
        return result

    run: Any = run_search if is_search else run_flow
    found = run(
        problem,
        flow,
        **solver,
        output=folder,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        progress=arguments.progress or (sys.stderr.isatty() and not arguments.quiet),
        summarise=summarise,
    )
    described = {"problem": describe_problem(problem), "flow": describe_flow(flow)}
    return (result or summarise(found)) | described
