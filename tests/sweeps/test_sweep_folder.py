"""A sweep written in format 1 must keep opening, resuming and plotting."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, scf

import gfjax
from gfjax.cli import main
from gfjax.plot.sweeps import performance_ratios
from tests.toys import ours

STORED = Path(__file__).parent / "data" / "sweep-format-1"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(STORED, tmp_path / "sweep"))


def test_format_1_opens():
    sweep = gfjax.load_sweep(STORED)
    assert repr(sweep) == "Sweep of 8 tasks: 4 converged, 4 skipped" and sweep.converged
    exact = scf.RHF(gto.M(atom=str(STORED / "h2.xyz"), basis="6-31g", verbose=0)).kernel()
    row = sweep.rows[0]
    history = sweep.history(row["key"])
    assert row["energy"] == history["energy"][-1] == pytest.approx(exact, abs=1e-9)
    assert len(history["dt"]) == row["steps"] + 1


def test_format_1_resumes_with_nothing_to_solve(folder):
    with pytest.warns(gfjax.GfjaxWarning, match="skipped") as caught:
        resumed = gfjax.sweep(folder / "config.toml", folder, resume=True)
    assert len(ours(caught)) == 1 and resumed.rows == gfjax.load_sweep(STORED).rows


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda stored: stored.update(format_version=2), "upgrade gfjax"),
        (lambda stored: stored.update(tasks=[]), "damaged"),
        (lambda stored: stored["tasks"][0].update(key="../../elsewhere"), "damaged"),
        (lambda stored: stored["tasks"][0].update(flow=None), "damaged"),
    ],
)
def test_a_bad_list_of_tasks_is_refused(folder, change, cause):
    stored = json.loads((folder / "sweep.json").read_text())
    change(stored)
    (folder / "sweep.json").write_text(json.dumps(stored))
    with pytest.raises(gfjax.InputError, match=cause):
        gfjax.load_sweep(folder)


def test_a_damaged_or_misplaced_result_is_named_and_left(folder):
    first, second, *_ = sorted((folder / "results").iterdir())
    for content in (first.read_bytes()[:-40], second.read_bytes()):
        first.write_bytes(content)
        with pytest.raises(gfjax.InputError, match=f"{first.name}' is damaged"):
            gfjax.sweep(folder / "config.toml", folder, resume=True)
        assert first.read_bytes() == content


def test_performance_ratios_give_a_failure_no_credit():
    costs = np.array([[10, np.inf, np.inf], [40, 7, np.inf]])
    assert performance_ratios(costs).tolist() == [[1, np.inf, np.inf], [4, 1, np.inf]]


def test_the_heat_map_shows_each_cost():
    sweep = gfjax.load_sweep(STORED)
    ran = [row for row in sweep.rows if row["converged"]]
    panel = gfjax.plot_sweep(sweep)["costs"].axes[0]
    costs = [row["gradient_evaluations"] + row["hessian_products"] for row in ran]
    assert panel.images[0].get_array()[:, 0].tolist() == costs


def test_plot_draws_an_unfinished_sweep_and_overwrites_no_named_file(folder, capsys):
    next((folder / "results").iterdir()).unlink()
    command = ["plot", str(folder), "--output", str(folder / "study.svg")]
    assert main(command) == 0
    names = ["convergence", "costs", "parameters", "profiles"]
    assert [Path(p).name for p in capsys.readouterr().out.splitlines()] == [
        f"study-{name}.svg" for name in names
    ]
    assert main(command) == 2 and "--overwrite" in capsys.readouterr().err
    assert main(["plot", str(folder), "--reference", "-1"]) == 2
    shutil.rmtree(folder / "results")
    assert main(["plot", str(folder)]) == 2 and "has been solved" in capsys.readouterr().err
