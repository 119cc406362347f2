"""A command that is refused leaves every folder byte for byte as it was."""

import json
import shutil
from pathlib import Path

import pytest

STORED = Path(__file__).parents[1] / "release" / "data" / "0.2.0"


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run search.toml --output search --resume --charge 2", "another problem"),
        ("run search.toml --output search --resume --charge 2 --seed 1", "another problem"),
        ("run search.toml --output search --resume --scheme gf-ex --seed 1", "another flow"),
        ("run other.toml --output search --resume --seed 1", "another problem"),
        ("run other.toml --output only-starts --resume --seed 1", "another problem"),
        ("run search.toml --output search --overwrite --basis nosuch", "nosuch"),
        ("run search.toml --output run --resume", "no search to resume"),
        ("run run.toml --output run --resume --xc pbe", "another problem"),
        ("run run.toml --output run --overwrite --charge 99", "electrons"),
        ("run forces.toml --output run --overwrite", "X2C among point charges"),
        ("run forces.toml --output new/deep --search", "X2C among point charges"),
        ("train longer.toml --output train --resume", "another training"),
        ("train longer.toml --output search/starts --overwrite --resume", "give one"),
    ],
)
def test_a_refusal_changes_no_folder(gfjax_command, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(folder := shutil.copytree(STORED, tmp_path / "stored"))
    shutil.copytree("search/starts", "only-starts/starts")
    Path("run/.history.csv.0123abcd.partial").write_text("what a killed writer leaves")
    search = Path("search.toml").read_text()
    Path("other.toml").write_text(search.replace("h4.xyz", "LiH"))
    Path("longer.toml").write_text(Path("train.toml").read_text().replace("batch = 2", "batch = 3"))
    Path("forces.toml").write_text(
        'molecule = "H2"\nforces = true\n[problem]\nbasis = "sto-3g"\nxc = "hf"\nx2c = true\n'
        "point_charges = [[0, 0, 5, 1.0]]\n"
    )
    before = snapshot(folder)
    status, _, message = gfjax_command(*words.split())
    assert status == 2 and cause in message
    assert snapshot(folder) == before


def test_a_plain_run_keeps_a_searchs_minima_or_discards_its_starts(gfjax_command, tmp_path):
    folder = shutil.copytree(STORED / "search", tmp_path / "search")
    minima = json.loads((folder / "result.json").read_text())["minima"]
    model = ("--basis", "sto-3g", "--xc", "hf", "--no-density-fit", "--unrestricted")
    run = ("run", STORED / "h4.xyz", *model, "--output", folder)
    assert gfjax_command(*run, "--resume")[0] == 0
    assert json.loads((folder / "result.json").read_text())["minima"] == minima
    assert gfjax_command(*run, "--overwrite", "--stable")[0] == 0
    assert not list(folder.glob("starts/*/*"))
