"""What a release stored keeps opening.

Each folder of data/ was written by that release (see record.py), and is never edited.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import gfjax
from gfjax.cli import main
from gfjax.sweeps import work

DATA = Path(__file__).parent / "data"
RELEASE = DATA / "0.1.0"
NH2 = ["NH2", "--basis", "sto-3g", "--xc", "lda,vwn", "--grid-level", "0", "--scheme", "gf-ex"]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Goes to a copy of a release's folder."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    return lambda version: monkeypatch.chdir(shutil.copytree(DATA / version, tmp_path / version))


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


def result(path):
    return json.loads(Path(path).read_text())


def keys(content, prefix=""):
    nested = (keys(v, f"{prefix}{k}/") for k, v in content.items() if isinstance(v, dict))
    return {prefix + key for key in content}.union(*nested)


def test_json_keeps_its_keys_and_its_energy(stored, capsys):
    stored("0.1.0")
    assert main(["run", "H2", "--ecut", "3", "--vacuum", "3", "--json"]) == 0
    new = json.loads(capsys.readouterr().out)
    old = json.loads(Path("result-plane-waves.json").read_text())
    assert keys(old) <= keys(new)
    assert new["energy"] == pytest.approx(old["energy"], abs=1e-10)


def test_a_run_folder_plots_and_resumes(stored, capsys):
    stored("0.1.0")
    past, old = table("run/history.csv"), json.loads(Path("run/result.json").read_text())
    assert main(["plot", "run"]) == 0
    assert main(["run", *NH2, "--max-steps", "9", "--output", "run", "--resume", "--json"]) == 1
    printed = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert keys(json.loads(Path("result-gaussian.json").read_text())) <= keys(printed)
    assert keys(old) <= keys(json.loads(Path("run/result.json").read_text()))
    np.testing.assert_array_equal(table("run/history.csv")[:5], past)

    # The stored run goes on as an unbroken one from the same orbitals does.
    with np.load(RELEASE / "run" / "checkpoint.npz") as checkpoint:
        u = checkpoint["state/point/u"]
    problem = gfjax.gaussian_problem("NH2", "sto-3g", "lda,vwn", grid_level=0)
    straight = gfjax.unroll(problem.with_initial_orbitals(u), gfjax.gf_ex(), 5)
    np.testing.assert_allclose(
        table("run/history.csv")[4:, 1], straight.history.energy, rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("kind", ["network", "schedule"])
def test_a_training_folder_resumes_to_the_curve_of_the_release(stored, kind):
    stored("0.1.0")
    assert main(["train", f"train-{kind}.toml", "--output", f"train-{kind}", "--resume"]) == 0
    found, expected = table(f"train-{kind}/curve.csv"), table(f"train-{kind}-curve.csv")
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_policies_load_whole():
    schedule = gfjax.load_policy(RELEASE / "schedule.npz")
    np.testing.assert_allclose(np.exp(schedule.step.log_dt), [0.9, 1.1])
    assert isinstance(schedule.direction, gfjax.Preconditioned)
    network = gfjax.load_policy(path := RELEASE / "train-network" / "policy.npz").step
    with np.load(path) as arrays:
        np.testing.assert_array_equal(network.layers[1][0], arrays["layers/1/0"])


@pytest.mark.parametrize("name", ["run", "smeared"])
def test_a_run_of_the_second_release_ends_as_it_did_there(stored, name):
    stored("0.2.0")
    past, expected = table(f"{name}/history.csv"), result(f"{name}-result.json")
    assert main(["run", f"{name}.toml", "--output", name, "--resume"]) == 0
    history, found = table(f"{name}/history.csv"), result(f"{name}/result.json")
    np.testing.assert_array_equal(history[:4], past)
    np.testing.assert_allclose(history[:7, 1], table(f"{name}-history.csv")[:7, 1], rtol=1e-9)
    assert keys(expected) <= keys(found)
    assert found["energy"] == pytest.approx(expected["energy"], abs=1e-9)


def test_a_search_of_the_second_release_keeps_its_minima(stored):
    stored("0.2.0")
    old = result("search/result.json")
    assert main(["run", "search.toml", "--output", "search", "--resume", "--budget", "1"]) == 0
    new = result("search/result.json")
    assert keys(old) <= keys(new) and new["energy"] == old["energy"]
    for column in ("energy", "hits"):
        assert [row[column] for row in new["minima"]] == [row[column] for row in old["minima"]]


def test_a_sweep_of_the_second_release_opens_and_solves_nothing_again(stored, monkeypatch):
    stored("0.2.0")
    before, opened = Path("sweep/table.csv").read_text(), gfjax.load_sweep("sweep")
    assert opened.converged and len(opened.rows) == 2
    assert all(len(opened.history(row["key"])["energy"]) == row["steps"] + 1 for row in opened.rows)
    monkeypatch.setattr(work, "make_problem", None)
    assert gfjax.sweep("sweep.toml", "sweep", resume=True).rows == opened.rows
    assert Path("sweep/table.csv").read_text() == before


def test_a_training_of_the_second_release_resumes_to_its_curve(stored):
    stored("0.2.0")
    with np.load("train/policy.npz") as arrays:
        assert gfjax.load_policy("train/policy.npz").auxiliary.m == arrays["auxiliary/m"]
    assert main(["train", "train.toml", "--output", "train", "--resume"]) == 0
    found, expected = table("train/curve.csv"), table("train-curve.csv")
    np.testing.assert_allclose(found[:, :2], expected[:, :2], rtol=1e-4)
    np.testing.assert_allclose(found[:, 2:], expected[:, 2:], rtol=0.05)  # counts of gradients
