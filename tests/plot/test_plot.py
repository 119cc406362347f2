import sys
from types import SimpleNamespace

import numpy as np
import pytest

import gfjax
from gfjax.plot.convergence import save_figure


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


@pytest.mark.filterwarnings("error")
def test_a_run_with_nothing_to_show_still_draws(tmp_path):
    save_figure(gfjax.plot_convergence(solution([np.nan])), tmp_path / "a.svg")
    assert "<svg" in (tmp_path / "a.svg").read_text()


def test_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(gfjax.InputError, match="pip install matplotlib"):
        gfjax.plot_convergence(solution([1]))
