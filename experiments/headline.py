"""Draw the README's picture from the benchmarks' result files."""

import numpy as np
from side_by_side import RESULTS, load

from gfjax.plot.convergence import new_figure, save_figure

NAMES = {"pbe": "PBE", "b3lyp": "B3LYP", "r2scan": "r2SCAN", "wb97x": "ωB97X", "wb97m-v": "ωB97M-V"}


def ratios():
    """For each case, the ratios without and with compilation."""
    gaussian, batch = load("gaussian"), load("batch")
    rows = {}
    for case, row in (gaussian["speed"] | gaussian["methods"]).items():
        molecule, xc = case.split()
        rows[f"{molecule}, {NAMES[xc]}"] = row["ratio"], row["ratio_with_compilation"]
    many = batch["solve_many"]["ratio_to_two_pyscf_processes"]
    return rows | {"32 small molecules, PBE": (many["compiled"], many["with_compilation"])}


if __name__ == "__main__":
    rows, figure = ratios(), new_figure(7.5, 3.6)
    panel, heights = figure.subplots(), np.arange(len(rows))
    for column, label in enumerate(("compiled", "with compilation")):
        widths = [row[column] for row in rows.values()]
        bars = panel.barh(heights + 0.4 * column - 0.2, widths, 0.4, label=label)
        panel.bar_label(bars, fmt="%.2f", padding=3, fontsize="small")
    panel.axvline(1, color="C3", linestyle="--")
    panel.set_yticks(heights, list(rows))
    panel.invert_yaxis()
    panel.set(xlabel="gfjax's time over PySCF's, from geometry to energy")
    panel.legend(frameon=False)
    panel.spines[["top", "right"]].set_visible(False)
    save_figure(figure, RESULTS / "headline.png")
