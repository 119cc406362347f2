"""Figures of how runs converged. They need matplotlib, which is optional."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from gfjax._support.errors import InputError
from gfjax.runs.storage import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gfjax.flow.solution import Solution

Column = Float[np.ndarray, " iterates"]

COLUMNS = ("energy", "gradient_norm", "orthogonality", "dt")
_WITH_RUNNING_MINIMUM = ("energy", "gradient_norm")


def plot_convergence(
    solutions: "Solution | Mapping[Any, Solution]", reference: float | None = None
) -> "Figure":
    """Energy error, gradient norm, orthogonality and dt by step.

    The first two panels draw each iterate faintly, and the running minimum in full.

    Args:
        solutions: One solution, or a dict of them by label.
        reference: The exact energy in Ha. By default, the lowest that any run reached.

    Returns:
        A Matplotlib figure, which a notebook shows and `savefig` writes.

    Example:
        >>> import gfjax
        >>> solution = gfjax.solve(gfjax.gaussian_problem("H2", "3-21g", "hf"))
        >>> gfjax.plot_convergence({"L-BFGS": solution}).savefig("h2.png")
    """
    labelled = solutions if isinstance(solutions, Mapping) else {"": solutions}
    histories = {str(label): _history_of(solution) for label, solution in labelled.items()}
    return plot_histories(histories, reference)


def plot_histories(
    histories: Mapping[str, Mapping[str, Column]], reference: float | None = None
) -> "Figure":
    if not histories:
        raise InputError("There is nothing to plot; give at least one solution.")
    if reference is not None and not np.isfinite(reference):
        raise InputError(f"The reference is {reference}; give a finite energy in Ha.")
    energies = np.concatenate([history["energy"] for history in histories.values()])
    lowest = np.min(energies, where=np.isfinite(energies), initial=np.inf)
    names = {
        "energy": "E - lowest E (Ha)" if reference is None else "|E - reference| (Ha)",
        "gradient_norm": "gradient norm",
        "orthogonality": r"$\Vert U^\mathsf{T} U - I \Vert$",
        "dt": "dt",
    }
    figure = new_figure(9, 6.5)
    panels = figure.subplots(2, 2, sharex=True)
    for panel, column in zip(panels.flat, COLUMNS, strict=True):
        for index, history in enumerate(histories.values()):
            values = np.asarray(history[column], float)
            if column == "energy":
                values = np.abs(values - (lowest if reference is None else float(reference)))
            values = np.where(np.isfinite(values) & (values > 0), values, np.nan)  # a log scale
            style = {"color": f"C{index}", "marker": "." if len(values) < 60 else ""}
            if column in _WITH_RUNNING_MINIMUM:
                panel.plot(values, alpha=0.3, linewidth=0.8, **style)
                values = np.where(np.isnan(values), np.nan, np.fmin.accumulate(values))
            panel.plot(values, linewidth=1.4, **style)
        if any(np.isfinite(line.get_ydata()).any() for line in panel.lines):
            panel.set_yscale("log")
        panel.set_ylabel(names[column])
        panel.grid(alpha=0.25)
        panel.xaxis.get_major_locator().set_params(integer=True)
    for panel in panels[0]:
        panel.set_title("faint: each step; full: running minimum", fontsize="small", loc="right")
    for panel in panels[1]:
        panel.set_xlabel("step")
    if any(histories):
        labels = [label.replace("$", r"\$") for label in histories]
        figure.legend(
            panels[1, 1].lines, labels, loc="outside lower center", ncols=3, frameon=False
        )
    return figure


def new_figure(width: float, height: float) -> "Figure":
    """A figure, in inches, that needs no display and that pyplot does not keep alive."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("Plots need matplotlib; install it with: pip install matplotlib") from None

    figure = Figure(figsize=(width, height), layout="constrained")

    def as_png() -> bytes:
        figure.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()

    figure._repr_png_ = as_png  # type: ignore[attr-defined]  # notebooks show it without pyplot
    return figure


def save_figure(figure: "Figure", path: Path) -> None:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in ("png", "pdf", "svg", "eps", "jpg"):
        raise InputError(f"'{path}' names no picture format; end it in .png, .pdf or .svg.")
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=150)


def _history_of(solution: Any) -> dict[str, Column]:
    if not hasattr(solution, "history"):
        kind = type(solution).__name__
        raise InputError(f"Cannot plot a {kind}; give a Solution, or a dict of them by label.")
    if np.ndim(solution.steps) > 0:
        raise InputError("This Solution is a batch; give its members in a dict, by label.")
    end = int(solution.steps) + 1
    return {name: np.asarray(getattr(solution.history, name))[:end] for name in COLUMNS}
