"""Draw how saved runs converged, or the figures of a sweep."""

import argparse
import math
import os
from pathlib import Path

from gfjax._support.errors import InputError

EXAMPLES = """\
examples:
  gfjax plot runs/benzene
  gfjax plot runs/gf-ex runs/lbfgs --output comparison.pdf
  gfjax plot runs/water --reference -76.272
  gfjax plot runs/sweep --output study.pdf  # study-costs.pdf, study-profiles.pdf, ...
"""
_DEFAULT_NAME = "convergence.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folders", nargs="+", metavar="FOLDER", help="the --output folder of a run or a sweep")
    add("--output", metavar="FILE", help=f"default: {_DEFAULT_NAME} in the first folder")
    add("--reference", type=float, metavar="E", help="exact energy in Ha (default: the lowest)")
    add("--overwrite", action="store_true", help="replace FILE if it exists")


def execute(arguments: argparse.Namespace) -> int:
    from gfjax.plot.convergence import COLUMNS, plot_histories, save_figure
    from gfjax.runs.run_folder import read_history
    from gfjax.sweeps.sweep_folder import is_sweep

    if arguments.reference is not None and not math.isfinite(arguments.reference):
        raise InputError(f"--reference is {arguments.reference}; give a finite energy in Ha.")
    folders = [Path(os.path.expanduser(folder)) for folder in arguments.folders]
    if any(map(is_sweep, folders)):
        return _plot_sweep(folders, arguments)
    histories = {str(folder): read_history(folder, COLUMNS) for folder in folders}
    path = folders[0] / _DEFAULT_NAME
    if arguments.output is not None:
        path = Path(os.path.expanduser(arguments.output))
        if os.path.lexists(path) and not arguments.overwrite:
            raise InputError(f"'{path}' exists; replace it with --overwrite, or give another name.")
    save_figure(plot_histories(histories, arguments.reference), path)
    print(path)
    return 0


def _plot_sweep(folders: list[Path], arguments: argparse.Namespace) -> int:
    from gfjax.plot.sweeps import save_figures
    from gfjax.sweeps.sweep_folder import load_sweep

    if len(folders) > 1:
        raise InputError("A sweep has figures of its own; give its folder alone.")
    if arguments.reference is not None:
        raise InputError("--reference is the energy of one molecule; drop it for a sweep.")
    like = None if arguments.output is None else Path(os.path.expanduser(arguments.output))
    print(*save_figures(load_sweep(folders[0]), like, arguments.overwrite), sep="\n")
    return 0
