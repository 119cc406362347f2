"""Every solve here is Hartree-Fock on H2 or LiH with one kind of flow, so few programs compile."""

import copy
import csv
import os
import shutil
import signal
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyscf import gto, scf

import gfjax
from gfjax.cli import main
from gfjax.flow.size_classes import Size
from gfjax.runs import storage
from gfjax.sweeps import batches, driver, sweep_folder, work
from gfjax.sweeps.config import read_sweep_config
from gfjax.sweeps.plan import plan
from tests.compilations import compilations
from tests.toys import ours

BONDS = (0.7, 0.8)
SCAN = "".join(f"2\n\nH 0 0 0\nH 0 0 {bond}\n" for bond in BONDS)
CONFIG = """\
molecule = ["=1+1.xyz", "LiH"]
output = "out"
[problem]
basis = "6-31g"
xc = "hf"
density_fit = false
[solver]
tol = 1e-7
max_steps = 900
[step]
name = "fixed"
dt = [0.2, 0.3]
"""


def write(folder, config=CONFIG):
    (folder / "=1+1.xyz").write_text(SCAN)
    (folder / "sweep.toml").write_text(config)
    return folder / "sweep.toml"


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in (folder / "results").glob("*.npz")}


def tasks_of(**config):
    return plan(read_sweep_config({"molecule": "H2", "problem": {"basis": "sto-3g"}} | config))


def assert_same_results(found, expected):
    assert [row["key"] for row in found.rows] == [row["key"] for row in expected.rows]
    for row, other in zip(found.rows, expected.rows, strict=True):
        assert (row["status"], row["steps"]) == ("converged", other["steps"])
        assert row["energy"] == pytest.approx(other["energy"], abs=1e-11)


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    """So that other processes need not compile what this one has."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory, cache):
    config = write(tmp_path_factory.mktemp("sweep"))
    with compilations() as names:
        assert main(["sweep", str(config)]) == 0
    assert names.count("jit(_solve_each)") == 1  # for three molecules and two steps
    return gfjax.load_sweep(config.parent / "out")


@pytest.fixture
def config(finished, tmp_path):
    """The finished sweep, moved elsewhere."""
    shutil.copytree(finished.folder.parent, tmp_path / "moved")
    return tmp_path / "moved" / "sweep.toml"


def test_energies_are_pyscfs_and_pandas_reads_them(finished):
    table = pd.read_csv(finished.folder / "table.csv")
    assert table.step_dt.tolist() == [0.2, 0.3] * 3
    assert table.converged.dtype == bool and table.converged.all() and (table.seconds > 0).all()
    for frame, bond in enumerate(BONDS):
        exact = scf.RHF(gto.M(atom=f"H 0 0 0; H 0 0 {bond}", basis="6-31g", verbose=0)).kernel()
        assert table.energy[table.frame == frame].tolist() == pytest.approx([exact] * 2, abs=1e-9)
    assert set(table.molecule) == {"'=1+1.xyz", "LiH"}
    assert finished.rows[0]["molecule"] == "=1+1.xyz"
    for name in ("convergence", "costs", "profiles"):
        assert (finished.folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_a_padded_and_vmapped_task_follows_its_lone_run(finished):
    path = finished.folder.parent / "=1+1.xyz"
    problem = gfjax.gaussian_problem(path, "6-31g", "hf", density_fit=False, frame=1)
    alone = gfjax.solve(problem, gfjax.Flow(step=gfjax.Fixed(0.3)), tol=1e-7)
    row = finished.rows[3]
    assert (row["steps"], row["batch_size"]) == (alone.steps, 2)
    assert row["gradient_evaluations"] == alone.gradient_evaluations
    np.testing.assert_allclose(
        finished.history(row["key"])["energy"], alone.history.energy, rtol=0, atol=1e-12
    )


def test_a_killed_sweep_resumes_with_nothing_lost_or_repeated(finished, tmp_path):
    config = write(tmp_path)
    dies_in_its_third_write = (
        "import os, sys, gfjax.cli, gfjax.sweeps.sweep_folder as folder\n"
        "replace, saved = os.replace, []\n"
        "def dying(old, new):\n"
        "    saved.extend([new] * (new.suffix == '.npz'))\n"
        "    os.kill(os.getpid(), 9) if len(saved) == 3 else replace(old, new)\n"
        "os.replace = dying\n"
        "gfjax.cli.main(['sweep', sys.argv[1]])"
    )
    killed = subprocess.run([sys.executable, "-c", dies_in_its_third_write, config], check=False)
    assert killed.returncode == -signal.SIGKILL
    before = stamps(tmp_path / "out")
    assert repr(gfjax.load_sweep(tmp_path / "out")) == "Sweep of 6 tasks: 2 converged, 4 pending"
    assert_same_results(gfjax.sweep(config, resume=True), finished)
    assert before.items() <= stamps(tmp_path / "out").items()
    assert len(os.listdir(tmp_path / "out" / "results")) == 6  # no partial file is left


def test_sigterm_leaves_a_table(finished, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(driver._Meter, "count", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert main(["sweep", str(write(tmp_path))]) == 143
    assert "--resume" in capsys.readouterr().err
    statuses = pd.read_csv(tmp_path / "out" / "table.csv").status.value_counts()
    assert statuses.to_dict() == {"converged": 2, "pending": 4}


def test_results_are_found_by_settings_and_a_diverging_task_spoils_no_other(config, finished):
    before = stamps(config.parent / "out")
    config.write_text(CONFIG.replace("[0.2, 0.3]", "[50, 0.3, 0.25]"))
    with pytest.warns(gfjax.GfjaxWarning) as caught:
        result = gfjax.sweep(config, resume=True)
    assert "3 stored results" in str(ours(caught)[0].message)
    assert ours(caught)[-1].category is gfjax.ConvergenceWarning
    assert [row["converged"] for row in result.rows] == [False, True, True] * 3
    assert result.rows[0]["status"] == "max_steps" and not result.converged
    assert result.rows[1] == finished.rows[1]
    assert before.items() <= stamps(result.folder).items()


def test_a_changed_geometry_is_solved_again(config, finished):
    (config.parent / "=1+1.xyz").write_text(SCAN.replace("0.8", "0.75"))
    with pytest.warns(gfjax.GfjaxWarning, match="2 stored results"):
        rows = gfjax.sweep(config, resume=True).rows
    kept = [row == old for row, old in zip(rows, finished.rows, strict=True)]
    assert kept == [True, True, False, False, True, True]


def test_an_error_spoils_no_other_task_and_is_tried_again(finished, tmp_path, monkeypatch, capsys):
    def out_of_memory_on_one(batch):
        if finished.rows[0]["key"] in [task.key for task in batch.tasks]:
            raise MemoryError("no room")
        return work.solve_batch(batch._replace(width=2))

    with monkeypatch.context() as patch:
        patch.setattr(driver, "solve_batch", out_of_memory_on_one)
        patch.setitem(sys.modules, "matplotlib", None)  # the table must not depend on it
        assert main(["sweep", str(write(tmp_path))]) == 1
    out, err = capsys.readouterr()
    assert "5 converged, 1 error" in out and "MemoryError: no room" in err and "6/6" in err
    assert "No figures were drawn" in err and (tmp_path / "out" / "table.csv").exists()
    with pytest.raises(gfjax.InputError, match="no history"):
        gfjax.load_sweep(tmp_path / "out").history(finished.rows[0]["key"])
    monkeypatch.setattr(driver, "solve_batch", lambda b: work.solve_batch(b._replace(width=2)))
    assert_same_results(gfjax.sweep(tmp_path / "sweep.toml", resume=True), finished)


def test_results_are_replaced_only_on_request(config):
    folder = config.parent / "out"
    before = stamps(folder)
    with pytest.raises(gfjax.InputError, match="already holds a sweep"):
        gfjax.sweep(config)
    with storage.locked(folder), pytest.raises(gfjax.InputError, match="Another run"):
        gfjax.sweep(config, overwrite=True)
    config.write_text(CONFIG.replace("density_fit = false", 'fitting_basis = "nonesuch"'))
    with pytest.raises(gfjax.InputError, match="fitting basis"):
        gfjax.sweep(config, overwrite=True)
    assert stamps(folder) == before
    config.write_text(CONFIG.replace("0.3]", "0.25]"))
    assert gfjax.sweep(config, overwrite=True).converged
    assert len(stamps(folder)) == 6 and not before.items() & stamps(folder).items()


def test_a_table_that_no_sweep_wrote_is_kept(tmp_path):
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(gfjax.InputError, match="no sweep to resume"):
        gfjax.sweep(write(tmp_path), tmp_path, resume=True)
    assert (tmp_path / "table.csv").read_text() == "mine"


def test_flows_that_make_no_sense_are_recorded_as_skipped(config):
    parts = '[[direction]]\nname = "lbfgs"\n[mapping]\nname = ["verlet"]\n'
    config.write_text(CONFIG + parts)
    with pytest.raises(gfjax.InputError, match="L-BFGS"):
        gfjax.sweep(config, resume=True)
    tasks = tasks_of(mapping=["current", "verlet"], direction=["gradient", "lbfgs"])
    rows = sweep_folder.tabulate(config.parent, [task.stored for task in tasks], {}).rows
    assert [row["status"] for row in rows] == ["pending"] * 3 + ["skipped"]
    assert [row["step"] for row in rows] == ["zeta", "fixed", "zeta", None]
    assert "cannot be used with Verlet" in rows[3]["message"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("basis =", "bassis =", "Did you mean 'basis'"),
        ("dt = [0.2, 0.3]", "dt = [0.2, -1]", "give a positive number"),
        ("dt = [0.2, 0.3]", "dt = []", "empty list"),
        ('"fixed"', '["fixed", "zeta"]', "Unknown key 'dt'"),
        ('"LiH"', '"LiH", "watter"', "Did you mean 'water'"),
        ('"LiH"', '"LiH", "absent.xyz"', "does not exist"),
        ('xc = "hf"', 'xc = "hf"\ncharge = [0, 1]', "=1+1.xyz, frame 0: Charge 1"),
        ('xc = "hf"', 'xc = ["hf", "pbee"]', "pbee"),
        ('"6-31g"', '["6-31g", "nonesuch"]', "no basis 'nonesuch'"),
        ('xc = "hf"', "ecut = 5", "is for Gaussian bases"),
        ('xc = "hf"', 'xc = "hf"\ngrid_level = 1', "Hartree-Fock has no grid"),
        ('xc = "hf"', 'molecule = "H2"', "drop the one at the top"),
        ('output = "out"', "", "needs a folder"),
        ('output = "out"', 'output = ["a", "b"]', "give one folder"),
        ("tol = 1e-7", f"tol = {list(range(1000))}\nstable = {'[' + 'true,' * 300}]", "split it"),
    ],
    ids=range(15),
)
def test_bad_input_is_refused_before_any_work(tmp_path, capsys, cache, old, new, cause):
    assert main(["sweep", str(write(tmp_path, CONFIG.replace(old, new)))]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line and not (tmp_path / "out").exists()


def test_problem_tables_mix_discretisations_and_keep_their_own_molecules():
    grids = {"ecut": [4, 5], "fft_shape": [20, 20, 20]}
    anion = {"molecule": ["OH"], "charge": -1, "basis": ("sto-3g", "3-21g")}
    tasks = tasks_of(problem=[grids, anion], scheme=["bb", "gf-ex"])
    problems = [task.case.columns for task in tasks[::2]]
    assert [(p["molecule"], p["charge"], p.get("fft_shape"), p.get("basis")) for p in problems] == [
        ("H2", 0, "20x20x20", None),
        ("H2", 0, "20x20x20", None),
        ("OH", -1, None, "sto-3g"),
        ("OH", -1, None, "3-21g"),
    ]
    assert tasks[1].method.columns["mapping_m"] == 0.5


def test_a_learned_policy_is_keyed_by_its_content(tmp_path):
    [shipped] = Path(gfjax.__file__).parent.glob("**/data/learned.npz")
    paths = [tmp_path / "a.npz", tmp_path / "b.npz"]
    for path in paths:
        shutil.copy(shipped, path)
    first, moved = (tasks_of(step={"name": "learned", "path": path})[0] for path in paths)
    assert first.key == moved.key
    assert tasks_of(scheme=paths[0])[0].method.columns["step"] == "learned"
    with zipfile.ZipFile(paths[1], "a") as archive:
        archive.comment = b"changed"
    assert tasks_of(step={"name": "learned", "path": paths[1]})[0].key != first.key
    with pytest.raises(gfjax.InputError, match="absent.npz"):  # and is not skipped
        tasks_of(step=["zeta", {"name": "learned", "path": tmp_path / "absent.npz"}])


def test_a_repeated_value_is_run_once_with_a_warning():
    with pytest.warns(gfjax.GfjaxWarning, match="repeats 1"):
        tasks = tasks_of(step={"name": "fixed", "dt": [1, 1.0, 2]})
    assert len(tasks) == 3 and len({task.key for task in tasks}) == 2


def test_batches_are_bounded_by_memory_and_buckets_by_padding():
    step = {"name": "fixed", "dt": np.linspace(0.1, 1, 10)}
    tasks = tasks_of(molecule=["H2", "LiH", "N2"], step=step)
    sizes = dict(zip([task.case.key for task in tasks[::10]], (300, 900, 1000), strict=True))

    def batched(limit):
        surveys = {
            key: work.Survey(Size(str(n > 512), [(n, n)]), (n, 2), limit, [], "")
            for key, n in sizes.items()
        }
        found = batches.in_batches(tasks, surveys)
        assert sorted(t.key for b in found for t in b.tasks) == sorted(t.key for t in tasks)
        return {b.tasks[0].case.name: (b.shapes[0][0], b.width) for b in found}

    assert batched(1e10) == {"H2": (300, 5), "LiH": (1000, 5), "N2": (1000, 5)}
    assert batched(3e8) == {"H2": (300, 5), "LiH": (1000, 2), "N2": (1000, 2)}


@pytest.mark.parametrize("name", ["=A1", "+1", "-1", "@x", " =1", "\t=1", 'a";=1', "a\n=1"])
def test_a_name_is_never_a_formula(finished, tmp_path, name):
    rows = copy.deepcopy(finished.rows)
    rows[0]["molecule"] = name
    sweep_folder.write_table(sweep_folder.Sweep(tmp_path, rows, {}))
    header, first, *rest = csv.reader((tmp_path / "table.csv").read_text().splitlines())
    assert first[0][0] in "'?a" and len(first) == len(header) and len(rest) == 5


def test_a_dask_cluster_finishes_though_a_worker_is_killed(finished, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    import psutil

    loopback = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    config, killed = write(tmp_path), []
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_kwargs={"dashboard": False},
            local_directory=tmp_path / "dask",
            **loopback,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        pids = client.run(os.getpid)
        processes = [psutil.Process(pid) for pid in (os.getpid(), *pids.values())]
        sockets = [c for p in processes for c in p.net_connections() if c.status == "LISTEN"]
        assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}

        class KillsTheFirstWorkerToSolve(distributed.SchedulerPlugin):
            def transition(self, key, start, finish, *args, **kwargs):
                if finish == "processing" and "solve_batch" in key and not killed:
                    killed.append(pids[cluster.scheduler.tasks[key].processing_on.address])
                    os.kill(killed[0], signal.SIGKILL)

        def plan_then_remove_the_geometry(*given):  # workers must need no file of the client's
            tasks = plan(*given)
            (tmp_path / "=1+1.xyz").unlink()
            return tasks

        cluster.scheduler.add_plugin(KillsTheFirstWorkerToSolve())
        monkeypatch.setattr(driver, "plan", plan_then_remove_the_geometry)
        result = gfjax.sweep(config, scheduler=cluster.scheduler_address)
    assert len(killed) == 1
    assert_same_results(result, finished)


def test_a_scheduler_that_is_not_there_is_bad_input(tmp_path):
    dask = pytest.importorskip("dask")
    import socket

    with socket.socket() as ours, warnings.catch_warnings(action="ignore"):
        ours.bind(("127.0.0.1", 0))  # and does not listen
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with (
            dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}),
            pytest.raises(gfjax.InputError, match="Cannot reach a Dask scheduler"),
        ):
            gfjax.sweep(write(tmp_path), scheduler=address)
    assert not (tmp_path / "out").exists()
