"""Draw the README's picture from the benchmarks' result files."""

import json

from side_by_side import RESULTS

from gfjax.plot.convergence import new_figure, save_figure


def ratios():
    gaussian, batch, plane_waves = (
        json.loads((RESULTS / f"{name}.json").read_text())
        for name in ("gaussian", "batch", "plane_waves")
    )
    rows = {}
    for case, row in gaussian["speed"].items():
        molecule, xc = case.split()
        rows[f"{molecule}, {xc.upper()} (PySCF)"] = row["ratio"]
    many = batch["ratio_to_best_pyscf"]["solve_many_compiled"]
    periodic = plane_waves["comparison"]["time_ratios"]["compiled_over_espresso"]
    return rows | {
        "32 small molecules (PySCF)": many,
        "benzene, plane waves (Quantum ESPRESSO)": periodic,
    }


if __name__ == "__main__":
    rows, figure = ratios(), new_figure(7.5, 2.6)
    panel = figure.subplots()
    panel.bar_label(panel.barh(list(rows), list(rows.values())), fmt="%.2f", padding=3)
    panel.axvline(1, color="C3", linestyle="--")
    panel.invert_yaxis()
    panel.set(xlim=(0, 1.1), xlabel="gfjax's time over the other code's, compilation left out")
    panel.spines[["top", "right"]].set_visible(False)
    save_figure(figure, RESULTS / "headline.png")
