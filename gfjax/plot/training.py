"""The learning curves of training folders."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from gfjax.plot.convergence import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = {
    "validation_cost": "validation cost",
    "validation_failures": "validation runs\nthat failed",
    "loss_change": "change of the training\nloss in one step",
}


def plot_curves(curves: Mapping[str, Mapping[str, np.ndarray]]) -> "Figure":
    """A star marks the update that training keeps: the fewest failures, and then the least cost."""
    figure = new_figure(7, 7)
    panels = figure.subplots(len(_PANELS), sharex=True, height_ratios=(3, 1, 2))
    for index, (label, curve) in enumerate(curves.items()):
        style = {"color": f"C{index}", "label": label.replace("$", r"\$")}
        for panel, column in zip(panels, _PANELS, strict=True):
            panel.plot(curve["update"], curve[column], marker=".", **style)
        best = np.lexsort((curve["validation_cost"], curve["validation_failures"]))[0]
        kept = curve["update"][best], curve["validation_cost"][best]
        panels[0].plot(*kept, "*", color=style["color"], markersize=14)
    for panel, name in zip(panels, _PANELS.values(), strict=True):
        panel.set_ylabel(name)
        panel.grid(alpha=0.25)
    for axis in (panels[1].yaxis, panels[2].xaxis):
        axis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    panels[0].set_title("star: the update that is kept", fontsize="small", loc="right")
    panels[2].set_xlabel("update")
    figure.legend(handles=panels[2].lines, loc="outside lower center", ncols=2, frameon=False)
    return figure
