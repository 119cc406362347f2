"""Draw how a saved run converged."""

import argparse
import math
import os
from pathlib import Path

from gfjax.errors import InputError

EXAMPLES = """\
examples:
  gfjax plot runs/benzene
  gfjax plot runs/gf-ex runs/lbfgs --output comparison.pdf
  gfjax plot runs/water --reference -76.272
"""
_DEFAULT_NAME = "convergence.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folders", nargs="+", metavar="FOLDER", help="the --output folder of a run")
    add("--output", metavar="FILE", help=f"default: {_DEFAULT_NAME} in the first folder")
    add("--reference", type=float, metavar="E", help="exact energy in Ha (default: the lowest)")
    add("--overwrite", action="store_true", help="replace FILE if it exists")


def execute(arguments: argparse.Namespace) -> int:
    from gfjax.io.run_folder import read_history
    from gfjax.plot import COLUMNS, plot_histories, save_figure

    if arguments.reference is not None and not math.isfinite(arguments.reference):
        raise InputError(f"--reference is {arguments.reference}; give a finite energy in Ha.")
    folders = [Path(os.path.expanduser(folder)) for folder in arguments.folders]
    histories = {str(folder): read_history(folder, COLUMNS) for folder in folders}
    path = folders[0] / _DEFAULT_NAME
    if arguments.output is not None:
        path = Path(os.path.expanduser(arguments.output))
        if os.path.lexists(path) and not arguments.overwrite:
            raise InputError(f"'{path}' exists; replace it with --overwrite, or give another name.")
    save_figure(plot_histories(histories, arguments.reference), path)
    print(path)
    return 0
