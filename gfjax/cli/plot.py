"""Draw how saved runs converged, the figures of a sweep, or learning curves."""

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
  gfjax plot runs/train-gradient
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folders",
        nargs="+",
        metavar="FOLDER",
        help="the --output folder of a run, sweep or training",
    )
    add("--output", metavar="FILE", help="default: convergence.png or curve.png in FOLDER")
    add("--reference", type=float, metavar="E", help="exact energy in Ha (default: the lowest)")
    add("--overwrite", action="store_true", help="replace FILE if it exists")


def execute(arguments: argparse.Namespace) -> int:
    from gfjax.learn import training_folder
    from gfjax.plot.convergence import COLUMNS, plot_histories, save_figure
    from gfjax.plot.training import plot_curves
    from gfjax.runs.run_folder import read_history
    from gfjax.sweeps.sweep_folder import is_sweep

    if arguments.reference is not None and not math.isfinite(arguments.reference):
        raise InputError(f"--reference is {arguments.reference}; give a finite energy in Ha.")
    folders = [Path(os.path.expanduser(folder)) for folder in arguments.folders]
    if any(map(is_sweep, folders)):
        return _plot_sweep(folders, arguments)
    trainings = [folder for folder in folders if training_folder.is_training(folder)]
    if not trainings:
        histories = {str(folder): read_history(folder, COLUMNS) for folder in folders}
        figure, path = (
            plot_histories(histories, arguments.reference),
            folders[0] / "convergence.png",
        )
    elif trainings != folders:
        raise InputError(f"'{trainings[0]}' holds a training; plot it apart from runs.")
    elif arguments.reference is not None:
        raise InputError("--reference is the energy of one molecule; drop it for a training.")
    else:
        curves = {str(folder): training_folder.read_curve(folder) for folder in folders}
        figure, path = plot_curves(curves), folders[0] / "curve.png"
    if arguments.output is not None:
        path = Path(os.path.expanduser(arguments.output))
        if os.path.lexists(path) and not arguments.overwrite:
            raise InputError(f"'{path}' exists; replace it with --overwrite, or give another name.")
    save_figure(figure, path)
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
