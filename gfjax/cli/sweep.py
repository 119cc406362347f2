"""Solve every combination of molecules and flows that a config lists."""

import argparse
import contextlib
import importlib.util
import sys

from gfjax.cli.cache import compilation_cache
from gfjax.cli.terminal import say
from gfjax.runs.signals import caught_signals

EXAMPLES = """\
examples:
  gfjax sweep mappings.toml --dry-run
  gfjax sweep mappings.toml --output runs/mappings
  gfjax sweep mappings.toml --output runs/mappings --resume
  gfjax sweep mappings.toml --output runs/mappings --scheduler tcp://127.0.0.1:8786

a config is that of 'gfjax run', with a list for any value:
  molecule = ["water", "CH4", "scan.xyz"]
  [mapping]
  name = "extrapolated"
  m = [0.25, 0.5, 1.0]

exit status: 0 all converged, 1 some did not, 2 bad input, 130 interrupted
"""
_STOPPED = "Stopped. What had finished is saved; go on with --resume."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", metavar="CONFIG.toml", help="molecules, problem settings and flows")
    add("--output", metavar="DIR", help="for results, table and figures (default: the config's)")
    add("--resume", action="store_true", help="keep the results in DIR, and solve the rest")
    add("--overwrite", action="store_true", help="discard the sweep in DIR")
    add("--scheduler", metavar="ADDRESS", help="use this Dask scheduler's workers")
    add("--dry-run", action="store_true", help="check the config and count its tasks")
    add("--quiet", action="store_true", help="print no progress")


def execute(arguments: argparse.Namespace) -> int:
    from gfjax.sweeps.config import read_sweep_config

    config = read_sweep_config(arguments.config)  # a misspelt key need not wait for JAX

    from gfjax.plot.sweeps import save_figures
    from gfjax.sweeps.driver import sweep
    from gfjax.sweeps.plan import plan
    from gfjax.sweeps.sweep_folder import TABLE, printable

    if arguments.dry_run:
        tasks = plan(config)
        problems, flows = {id(t.case) for t in tasks}, {id(t.method) for t in tasks}
        print(f"{len(tasks)} tasks: {len(problems)} problems, {len(flows)} flows")
        refusals = [task.method.refusal for task in tasks if task.method.refusal]
        for refusal in dict.fromkeys(refusals):
            print(f"{refusals.count(refusal)} would be skipped: {refusal}")
        return 0

    # Standard output is kept for the result, whatever a library may print.
    with contextlib.redirect_stdout(sys.stderr), compilation_cache(), caught_signals(_STOPPED):
        result = sweep(
            arguments.config,
            arguments.output,
            resume=arguments.resume,
            overwrite=arguments.overwrite,
            scheduler=arguments.scheduler,
            progress=not arguments.quiet,
        )
    paths = [result.folder / TABLE]
    if importlib.util.find_spec("matplotlib") is None:
        say("warning: No figures were drawn; install matplotlib, then use 'gfjax plot'.")
    elif any(row["steps"] is not None for row in result.rows):
        paths += save_figures(result)
    encoding = sys.stdout.encoding or "utf-8"
    for line in (result, *paths):
        print(printable(str(line)).encode(encoding, "replace").decode(encoding))
    return 0 if result.converged else 1
