"""Every input gets its row, and a refusal changes nothing. All but one solve is a stored one."""

import csv
import json
import shutil
import threading
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, scf

import gfjax
from gfjax.cli import main
from gfjax.runs import storage
from gfjax.sweeps import driver, workers
from gfjax.sweeps.config import read_sweep_config
from gfjax.sweeps.plan import plan

STORED = Path(__file__).parent / "data" / "sweep-format-1"
H2 = {"molecule": "H2", "problem": {"basis": "sto-3g", "xc": "hf", "density_fit": False}}
TOO_FEW_FUNCTIONS = H2 | {"molecule": "He", "problem": H2["problem"] | {"spin": 2}}
LONG = "a-folder-whose-name-fills-a-label"

pytestmark = pytest.mark.filterwarnings("ignore:.*(status skipped|holds no sweep|stored results)")


def snapshot(root):
    return {path: path.is_file() and path.read_bytes() for path in root.rglob("*")}


def copies(root, *folders):
    for folder in folders:
        (root / folder).mkdir(parents=True)
    return [shutil.copy(STORED / "h2.xyz", root / folder) for folder in folders]


def test_files_of_one_geometry_share_a_solve_and_keep_their_rows(tmp_path, monkeypatch):
    files = copies(tmp_path, f"a/{LONG}", f"b/{LONG}")
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="error", category=gfjax.GfjaxWarning):
        result = gfjax.sweep(H2 | {"molecule": files}, "out")
    exact = scf.RHF(gto.M(atom=files[0], basis="sto-3g", verbose=0)).kernel()
    names = [f"{folder}/{LONG}/h2.xyz" for folder in "ab"]
    assert [row["molecule"] for row in result.rows] == names
    assert [row["energy"] for row in result.rows] == pytest.approx([exact] * 2, abs=1e-9)
    assert [row["batch_size"] for row in result.rows] == [1, 1]
    assert gfjax.load_sweep("out").rows == result.rows
    table = csv.DictReader(Path("out/table.csv").read_text().splitlines())
    assert [row["molecule"] for row in table] == names
    ticks = gfjax.plot_sweep(result)["costs"].axes[0].get_xticklabels()
    assert len({tick.get_text() for tick in ticks}) == 2


def test_a_stored_sweep_gains_the_rows_of_copies_with_no_solve(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED, tmp_path / "out")
    config = tomllib.loads((STORED / "config.toml").read_text())
    config["molecule"] = copies(tmp_path, "a", "b")
    monkeypatch.setattr(driver, "survey", None)
    rows = gfjax.sweep(config, folder, resume=True).rows
    before = [(row["key"], row["seconds"]) for row in gfjax.load_sweep(STORED).rows]
    assert [(row["key"], row["seconds"]) for row in rows] == before * 2


def test_every_kind_of_duplicate_is_a_task(tmp_path):
    (tmp_path / "twice.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n" * 2)
    for name in ("a.nw", "b.nw"):
        (tmp_path / name).write_text("BASIS\nH S\n 0.4 1.0\nEND\n")
    problem = gfjax.from_energy(lambda u, _: u[0, 0] ** 2, np.eye(2, 1))
    bases = H2["problem"] | {"basis": [tmp_path / "a.nw", tmp_path / "b.nw"]}
    for config, given in [
        (H2 | {"molecule": tmp_path / "twice.xyz"}, {}),
        (H2 | {"molecule": ["water", "H2O"]}, {}),
        (H2 | {"problem": bases}, {}),
        (H2, {"flows": dict.fromkeys("ab", gfjax.gf_ex())}),
        ({}, {"problems": dict.fromkeys("ab", problem)}),
    ]:
        with warnings.catch_warnings(action="error", category=gfjax.GfjaxWarning):
            first, second = plan(read_sweep_config(config, given), **given)
        assert first.stored != second.stored
    with pytest.warns(gfjax.GfjaxWarning, match="repeats 1 .* the first on H2"):
        assert len(plan(read_sweep_config(H2 | {"molecule": ["H2", "LiH", "H2"]}))) == 3


@pytest.fixture
def folders(tmp_path):
    """With no lock file, and with what a killed writer leaves."""
    shutil.copytree(STORED, tmp_path / "sweep")
    (tmp_path / "sweep" / ".table.csv.0123abcd.partial").write_text("half")
    (tmp_path / "empty").mkdir()
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "convergence.png").write_text("of a run")
    return tmp_path


@pytest.mark.parametrize(
    ("config", "more", "cause"),
    [
        (H2 | {"molecule": "watter"}, {}, "Did you mean"),
        (TOO_FEW_FUNCTIONS, {}, "too few"),  # which shows only when the problem is built
        (H2, {"scheduler": " "}, "give its address"),
    ],
)
def test_a_refusal_changes_no_folder(folders, config, more, cause):
    before = snapshot(folders)
    for name in ("sweep", "empty", "other", "new/deep"):
        for flag in ({}, {"resume": True}, {"overwrite": True}):
            with pytest.raises(gfjax.InputError, match=f"{cause}|already holds"):
                gfjax.sweep(config, folders / name, **flag, **more)
            assert snapshot(folders) == before


def test_a_refused_command_changes_no_folder(folders, monkeypatch, capsys):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    tasks = folders / "sweep" / "sweep.json"
    tasks.write_text(json.dumps(json.loads(tasks.read_text()) | {"format_version": 99}))
    command = ["sweep", str(STORED / "config.toml"), "--output", str(folders / "sweep")]
    before = snapshot(folders)
    for flags in ([], ["--resume"], ["--resume", "--overwrite"], ["--overwrite", "--scheduler="]):
        assert main(command + flags) == 2
        assert snapshot(folders) == before
    assert "upgrade gfjax" in capsys.readouterr().err


def test_a_flow_that_cannot_be_sent_overwrites_nothing(folders, monkeypatch):
    lock = threading.Lock()

    class Guarded(gfjax.StepPolicy):
        def __call__(self, info):
            return 0.1 + lock.locked()

    monkeypatch.setattr(driver, "workers", lambda _: workers.workers(None))
    before = snapshot(folders)
    given = {"flows": {"a": gfjax.Flow(step=Guarded())}, "scheduler": "unused", "overwrite": True}
    with pytest.raises(gfjax.InputError, match="cannot be sent"):
        gfjax.sweep(H2, folders / "sweep", **given)
    assert snapshot(folders) == before


def test_a_rival_is_noticed_before_and_after_the_problems_are_built(folders, monkeypatch):
    folder = folders / "sweep"
    monkeypatch.setattr(driver, "_survey", lambda *_: shutil.rmtree(folder / "results"))
    with storage.locked(folder), pytest.raises(gfjax.InputError, match="Another run"):
        gfjax.sweep(folder / "config.toml", folder, resume=True)
    assert (folder / "results").exists()
    with pytest.raises(gfjax.InputError, match="just overwritten"):
        gfjax.sweep(folder / "config.toml", folder, resume=True)
