import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gfjax
from gfjax.cli import main
from gfjax.learn.training_folder import COLUMNS
from gfjax.plot.convergence import save_figure
from gfjax.plot.training import plot_curves
from gfjax.sweeps import sweep_folder
from gfjax.sweeps.config import read_sweep_config
from gfjax.sweeps.plan import plan

RELEASE = Path(__file__).parent.parent / "release" / "data" / "0.1.0"


def solution(energy):
    """Padded with NaN, as the history of a jitted solve is."""
    column = np.array([*energy, np.nan])
    history = SimpleNamespace(energy=column, gradient_norm=column, dt=column, orthogonality=column)
    return SimpleNamespace(steps=len(energy) - 1, history=history)


def test_errors_and_running_minima():
    figure = gfjax.plot_convergence({"a": solution([5, 2, 3]), "$b": solution([4])}, reference=1)
    each, least = (line.get_ydata().tolist() for line in figure.axes[0].lines[:2])
    assert (each, least) == ([4, 1, 2], [4, 1, 1])
    assert [panel.get_yscale() for panel in figure.axes] == ["log"] * 4
    assert len(figure.legends[0].texts) == 2


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
def test_a_run_with_nothing_to_show_still_draws(tmp_path):
    save_figure(gfjax.plot_convergence(solution([np.nan])), tmp_path / "a.svg")
    assert "<svg" in (tmp_path / "a.svg").read_text()


def test_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(gfjax.InputError, match="pip install matplotlib"):
        gfjax.plot_convergence(solution([1]))


@pytest.mark.parametrize(
    ("job", "name", "others"),
    [
        ("run", "history.csv", ()),
        ("run", "history.csv", ("result.json",)),
        ("train-network", "curve.csv", ()),
    ],
)
def test_a_file_that_is_cut_anywhere_is_not_drawn(tmp_path, job, name, others):
    ignored = shutil.ignore_patterns(*others)
    path = shutil.copytree(RELEASE / job, tmp_path / job, ignore=ignored) / name
    whole = path.read_bytes()
    line_ends = [end + 1 for end, byte in enumerate(whole[:-1]) if byte == ord("\n")]
    for end in (*range(0, len(whole), 37), *line_ends, *range(len(whole) - 4, len(whole))):
        path.write_bytes(whole[:end])
        assert main(["plot", str(path.parent)]) == 2, end
    assert not list(path.parent.glob("*.png"))
    path.write_bytes(whole)
    assert main(["plot", str(path.parent)]) == 0
    [picture] = path.parent.glob("*.png")
    assert picture.stem == ("convergence" if job == "run" else "curve")


def test_the_star_is_on_the_update_that_training_keeps():
    columns = ([0, 4, 8], [np.nan, -1, -2], [30, 20, 10], [0, 0, 1])
    curve = dict(zip(COLUMNS, map(np.array, columns), strict=True))
    costs, star = plot_curves({"a": curve}).axes[0].lines
    assert costs.get_ydata().tolist() == [30, 20, 10] and star.get_xydata().tolist() == [[4, 20]]


def test_gf_ex_is_named_and_marked_however_it_is_spelt(tmp_path):
    config = {
        "molecule": "H2",
        "problem": {"basis": ["sto-3g", "3-21g"], "xc": "hf"},
        "mapping": {"name": "extrapolated", "m": [0.25, 0.5]},
        "step": {"name": "zeta", "initial": [0.1, 1]},
    }
    tasks = plan(read_sweep_config(config), {"mine": gfjax.gf_ex()})
    history = dict.fromkeys(("gradient_norm", "gradient_evaluations", "hessian_products"), [1, 2])
    stored = [task.stored for task in tasks]
    sweep_folder.begin(tmp_path, stored, False, True)
    for cost, task in enumerate(stored, 1):  # so that GF-EX is not the best of its kind
        counts = {"steps": 1, "gradient_evaluations": cost, "hessian_products": 0}
        outcome = {"status": "converged", "converged": True, **counts}
        sweep_folder.write_result(tmp_path, task, outcome, history)
    figures = gfjax.plot_sweep(tmp_path)
    names = ["GF-EX: extrapolated (m = 0.5), ζ rule (first dt = 0.1)", "GF-EX: mine"]
    for legend in (figures["convergence"].legends[0], figures["profiles"].axes[0].get_legend()):
        lines = zip(legend.texts, legend.get_lines(), strict=True)
        assert [text.get_text() for text, line in lines if line.get_color() == "black"] == names
    costs = figures["costs"].axes[0]
    assert [
        costs.get_yticklabels()[round(p.get_y() + 0.5)].get_text() for p in costs.patches
    ] == names
    assert [text.get_text() for text in costs.get_xticklabels()] == ["H2, sto-3g", "H2, 3-21g"]
    assert "Hartree-Fock, tolerance = 1e-06" in figures["costs"].get_suptitle()
    assert "GF-EX" in [text.get_text() for text in figures["parameters"].axes[0].texts]
