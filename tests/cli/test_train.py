from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, scf
from pyscf.soscf.newton_ah import gen_g_hop_rhf

import gfjax
from gfjax.cli.train import read_training_config
from gfjax.geometry import load_molecule

CONFIG = """\
molecules = ["H2O"]
output = "out"
[problem]
basis = "6-31g"
xc = "hf"
[policy]
name = "network"
width = 8
[training]
modes = 24
updates = 45
horizon = 8
batch = 32
learning_rate = 0.01
validate_every = 15
"""


def hessian_eigenvalues():
    water = load_molecule("H2O")
    atoms = list(zip(water.symbols, water.positions, strict=True))
    mf = scf.RHF(gto.M(atom=atoms, unit="bohr", basis="6-31g", verbose=0)).density_fit().run()
    gradient, product, _ = gen_g_hop_rhf(mf, mf.mo_coeff, mf.mo_occ)
    return np.linalg.eigvalsh([product(x) / 2 for x in np.eye(gradient.size)])


def test_training_on_a_model_of_water_lowers_the_cost(gfjax_command, tmp_path):
    config, folder = tmp_path / "train.toml", tmp_path / "out"
    config.write_text(CONFIG)
    status, printed, progress = gfjax_command("train", config)
    assert status == 0
    assert str(folder / "policy.npz") in printed
    assert "validation cost" in progress
    curve = np.genfromtxt(folder / "curve.csv", delimiter=",", names=True)
    assert curve["update"].tolist() == [0, 15, 30, 45]
    # Rounding decides the course of a training after some 75 updates, but hardly before.
    assert curve["validation_cost"].min() < 0.95 * curve["validation_cost"][0]
    assert np.any(gfjax.load_policy(folder / "policy.npz").step.layers[-1][0] != 0)

    with np.load(folder / "training.npz") as stored:
        curvatures, errors = (stored[f"training/problems/{x}"][0] for x in ("curvatures", "errors"))
    excited = curvatures[errors > 1e-6]
    assert excited.min() < 1 and excited.max() > 20
    assert np.abs(excited[:, None] - hessian_eigenvalues()).min(axis=1).max() < 1e-3

    assert gfjax_command("train", config)[0] == 2
    assert gfjax_command("train", config, "--resume", "--quiet") == (0, printed, "")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('molecules = ["H2O"]', "", "no molecules"),
        ('["H2O"]', "[]", "one or more"),
        ('["H2O"]', '["H2O"]\nvalidation = ["H2O"]', "keep it in one"),
        ('["H2O"]', '["watter"]', "Did you mean 'water'"),
        ('output = "out"', "", "--output"),
        ("updates", "update", "Did you mean 'updates'"),
        ('"network"\nwidth = 8', '"schedule"', "needs dt"),
    ],
)
def test_a_bad_config_is_refused_in_one_line(old, new, cause, gfjax_command, tmp_path):
    (tmp_path / "train.toml").write_text(CONFIG.replace(old, new))
    status, printed, error = gfjax_command("train", tmp_path / "train.toml")
    assert (status, printed, error.count("\n")) == (2, "", 1)
    assert cause in error
    assert not (tmp_path / "out").exists()


def test_the_shipped_configs_are_valid():
    paths = sorted((Path(__file__).parents[2] / "configs").glob("train-*.toml"))
    assert paths
    assert all(read_training_config(path)["validation"] for path in paths)


def test_run_names_a_missing_policy(gfjax_command, tmp_path):
    status, _, error = gfjax_command("run", "water", "--scheme", tmp_path / "none.npz")
    assert status == 2
    assert "Cannot read the policy" in error
