"""Find the ground state of one molecule."""

import argparse
import contextlib
import functools
import os
import sys
from pathlib import Path

from gfjax._support.errors import InputError
from gfjax.cli.cache import compilation_cache
from gfjax.cli.summary import summary
from gfjax.runs.config import PROBLEM_KEYS, RUN, SOLVER_KEYS, check_problem, flag_of, read_config
from gfjax.runs.schema import Checker, Table
from gfjax.runs.schemes import DEFAULT_SCHEME, FLOW_TABLES, SCHEMES, make_flow

EXAMPLES = """\
examples:
  gfjax run water
  gfjax run radical.xyz --spin 1 --xc b3lyp --stable
  gfjax run water --scheme gf-ex --xc lda,vwn --tol 1e-12
  gfjax run benzene --ecut 30 --output runs/benzene
  gfjax run benzene --ecut 30 --output runs/benzene --resume
  gfjax run water.toml --json

exit status: 0 converged, 1 not converged, 2 bad input, 130 interrupted
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    switch = argparse.BooleanOptionalAction
    parser.usage = "gfjax run GEOMETRY|CONFIG.toml [options]"
    parser.add_argument(
        "source",
        metavar="GEOMETRY",
        help="a geometry file, a built-in name (water, benzene, CH4, ...), or a config, whose "
        "settings the options override",
    )
    add = parser.add_argument_group("molecule").add_argument
    add("--charge", type=int, metavar="Q", help="default: the geometry's, or 0")
    add("--spin", type=int, metavar="S", help="unpaired electrons (default: the geometry's, or 0)")
    add("--unit", metavar="UNIT", help="of the file: angstrom (default) or bohr")
    add("--frame", type=int, metavar="N", help="of a file with several; 0 is first, -1 last")

    add = parser.add_argument_group("model").add_argument
    add("--xc", metavar="X", help="PySCF's name (default: pbe, or lda,vwn in plane waves)")
    add("--unrestricted", action=switch, help="default: only with unpaired electrons")
    add("--float32", action=switch, help="single precision")

    add = parser.add_argument_group("Gaussian basis").add_argument
    add("--basis", metavar="B", help="default: def2-svp")
    add("--density-fit", action=switch, help="fitted (default) or exact integrals")
    add("--fitting-basis", metavar="B", help="default: PySCF's choice")
    add("--grid-level", type=int, metavar="L", help="0 to 9 (default: 3)")
    add("--ecp", metavar="NAME", help="core potentials (default: the basis's own)")
    add("--pseudo", metavar="NAME", help="GTH pseudopotentials, such as gth-pbe")

    add = parser.add_argument_group("plane waves").add_argument
    add("--ecut", type=float, metavar="E", help="use plane waves up to E Ha")
    add("--vacuum", type=float, metavar="V", help="bohr on each side of the molecule (default: 7)")
    add("--fft-shape", type=int, nargs=3, metavar="N", help="default: no aliasing")

    add = parser.add_argument_group("solver").add_argument
    schemes = f"{', '.join(SCHEMES)}, or a policy file (default: {DEFAULT_SCHEME})"
    add("--scheme", metavar="NAME", help=schemes)
    add("--tol", type=float, metavar="T", help="gradient norm (default: 1e-6; float32: 1e-3)")
    add("--max-steps", type=int, metavar="N", help="default: 5000")
    add("--stable", action=switch, help="leave saddles until the run stands on a minimum")

    group = parser.add_argument_group("output")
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

    config = configure(arguments)
    folder = Path(os.path.expanduser(config["output"])) if "output" in config else None
    run_folder.check_folder(folder, arguments.resume, arguments.overwrite)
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
    config = read_config(source) if source.lower().endswith(".toml") else {"molecule": source}
    if "molecule" not in config:
        raise InputError(f'{source}: There is no molecule; add molecule = "..." at the top.')
    flags = functools.partial(_flags, arguments)
    config["problem"] = config.get("problem", {}) | flags(PROBLEM_KEYS)
    config["solver"] = config.get("solver", {}) | flags(SOLVER_KEYS)
    if arguments.scheme is not None:
        config = {key: value for key, value in config.items() if key not in FLOW_TABLES}
    check_problem(config["problem"])
    return config | flags({key: RUN[key] for key in ("scheme", "output")})


def _flags(arguments: argparse.Namespace, rules: Table) -> Table:
    given = {key: value for key in rules if (value := getattr(arguments, key)) is not None}
    return {key: Checker(RUN).entry(given[key], rules[key], flag_of(key)) for key in given}


def _solve(config: Table, folder: Path | None, arguments: argparse.Namespace) -> Table:
    from gfjax.runs import run_folder, storage
    from gfjax.runs.checkpoint import describe_flow, describe_problem, read_checkpoint
    from gfjax.runs.problems import make_problem
    from gfjax.runs.runner import result_of, run_flow

    flow = make_flow(config)
    if folder is not None and folder.is_dir():
        with storage.locked(folder):  # building the problem can take minutes, so look first
            if arguments.resume and (folder / run_folder.CHECKPOINT).exists():
                read_checkpoint(folder / run_folder.CHECKPOINT).require_flow(flow)
    problem = make_problem(config["molecule"], config["problem"])
    solution = run_flow(
        problem,
        flow,
        **config["solver"],
        output=folder,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        progress=arguments.progress or (sys.stderr.isatty() and not arguments.quiet),
    )
    return result_of(solution) | {"problem": describe_problem(problem), "flow": describe_flow(flow)}
