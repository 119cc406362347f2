"""Programs written for a release keep working, and what it stored keeps opening.

Each folder of data/ was written by that release, and is never edited.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import gfjax
from gfjax.cli import main
from tests.release.interface import flags, parameters, public_members

RELEASE = Path(__file__).parent / "data" / "0.1.0"
INTERFACE = json.loads((RELEASE / "interface.json").read_text())
NH2 = ["NH2", "--basis", "sto-3g", "--xc", "lda,vwn", "--grid-level", "0", "--scheme", "gf-ex"]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "release"))


def public(name):
    module, _, name = name.rpartition(".")
    return getattr(getattr(gfjax, module) if module else gfjax, name)


def keys(content, prefix=""):
    nested = (keys(v, f"{prefix}{k}/") for k, v in content.items() if isinstance(v, dict))
    return {prefix + key for key in content}.union(*nested)


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_every_old_call_still_binds(name):
    old, new = INTERFACE["signatures"][name], parameters(public(name))
    required = {p[0] for p in old if p[2] is None}  # these may gain a default
    new = [[*p[:2], None] if p[0] in required else p for p in new]
    by_position = [p for p in old if p[1].startswith("POSITIONAL")]
    assert new[: len(by_position)] == by_position
    assert all(p in new for p in old)
    assert all(p[2] is not None or p[1].startswith("VAR") for p in new if p not in old)


@pytest.mark.parametrize("name", INTERFACE["members"])
def test_classes_keep_their_members(name):
    assert set(INTERFACE["members"][name]) <= set(public_members(public(name)))


def test_documented_modules_import():
    from gfjax.errors import ConvergenceWarning
    from gfjax.manifold import geodesic
    from gfjax.xc import Functional

    assert Functional is gfjax.Functional is gfjax.xc.Functional
    assert geodesic is gfjax.manifold.geodesic and ConvergenceWarning is gfjax.ConvergenceWarning


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_commands_keep_their_flags(command):
    now = flags(command)
    assert {name: now.get(name) for name in INTERFACE["flags"][command]} == (
        INTERFACE["flags"][command]
    )


def test_json_keeps_its_keys_and_its_energy(stored, capsys):
    assert main(["run", "H2", "--ecut", "3", "--vacuum", "3", "--json"]) == 0
    new = json.loads(capsys.readouterr().out)
    old = json.loads(Path("result-plane-waves.json").read_text())
    assert keys(old) <= keys(new)
    assert new["energy"] == pytest.approx(old["energy"], abs=1e-10)


def test_a_run_folder_plots_and_resumes(stored, capsys):
    def history(folder):
        return np.loadtxt(f"{folder}/history.csv", delimiter=",", skiprows=1)

    past, old = history("run"), json.loads(Path("run/result.json").read_text())
    assert main(["plot", "run"]) == 0
    assert main(["run", *NH2, "--max-steps", "9", "--output", "run", "--resume", "--json"]) == 1
    printed = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert keys(json.loads(Path("result-gaussian.json").read_text())) <= keys(printed)
    assert keys(old) <= keys(json.loads(Path("run/result.json").read_text()))
    np.testing.assert_array_equal(history("run")[:5], past)

    # The stored run goes on as an unbroken one from the same orbitals does.
    with np.load(RELEASE / "run" / "checkpoint.npz") as checkpoint:
        u = checkpoint["state/point/u"]
    problem = gfjax.gaussian_problem("NH2", "sto-3g", "lda,vwn", grid_level=0)
    straight = gfjax.unroll(problem.with_initial_orbitals(u), gfjax.gf_ex(), 5)
    np.testing.assert_allclose(history("run")[4:, 1], straight.history.energy, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", ["network", "schedule"])
def test_a_training_folder_resumes_to_the_curve_of_the_release(stored, kind):
    assert main(["train", f"train-{kind}.toml", "--output", f"train-{kind}", "--resume"]) == 0
    found, expected = (
        np.loadtxt(path, delimiter=",", skiprows=1)
        for path in (f"train-{kind}/curve.csv", f"train-{kind}-curve.csv")
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_policies_load_whole():
    schedule = gfjax.load_policy(RELEASE / "schedule.npz")
    np.testing.assert_allclose(np.exp(schedule.step.log_dt), [0.9, 1.1])
    assert isinstance(schedule.direction, gfjax.Preconditioned)
    network = gfjax.load_policy(path := RELEASE / "train-network" / "policy.npz").step
    with np.load(path) as arrays:
        np.testing.assert_array_equal(network.layers[1][0], arrays["layers/1/0"])
