"""Sweeps of a user's flows and problems, and of files that change: here and on Dask workers."""

import contextlib
import importlib
import os
import subprocess
import sys
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest
from pyscf import gto, scf

import gfjax
from gfjax._support.memory import memory_limit
from gfjax.sweeps import workers
from gfjax.sweeps.config import read_sweep_config
from gfjax.sweeps.plan import plan

NOTEBOOK = """
import gfjax

DAMPING = 1.0

class TwoStage(gfjax.Mapping):
    m: float
    def __call__(self, field, dt):
        halfway = field.u - self.m * dt / 2 * field.r
        return field.u - self.m * dt * field(halfway)

class Steady(gfjax.StepPolicy):
    dt: float = 0.1
    def __call__(self, info):
        return DAMPING * self.dt

flows = {f"m = {m}": gfjax.Flow(TwoStage(m), Steady()) for m in (0.25, 0.5)}
"""
MATRIX = np.diag([1.0, 2, 4, 5]) + 0.1
H2 = {"molecule": "H2", "problem": {"basis": "3-21g", "xc": "hf", "density_fit": False}}


def cell(source=NOTEBOOK):
    """Run as a notebook does: in a `__main__` that has no file."""
    exec(source, space := {"__name__": "__main__"})
    return space


def trace(u, matrix):
    return jnp.trace(u.T @ matrix @ u)


def eigenproblem(matrix=MATRIX):
    return gfjax.from_energy(trace, np.eye(4, 2), matrix)


def keys(config=None, **given):
    return [task.key for task in plan(read_sweep_config(config or {}, given), **given)]


def write_basis(path, name):
    shells = gto.basis.parse_nwchem.convert_basis_to_nwchem("H", gto.basis.load(name, "H"))
    path.write_text(f'BASIS "ao basis" PRINT\n{shells}\nEND\n')
    atoms = gfjax.gaussian_problem("H2", "sto-3g", "hf").molecule
    placed = list(zip(atoms.symbols, atoms.positions, strict=True))
    return scf.RHF(gto.M(atom=placed, unit="bohr", basis=name, verbose=0)).kernel()


def assert_follows_lone_runs(result, flows, problem):
    for row in result.rows:
        alone = gfjax.solve(problem, flows[row["flow"]])
        assert (row["status"], row["steps"]) == ("converged", alone.steps)
        assert row["energy"] == pytest.approx(np.linalg.eigvalsh(MATRIX)[:2].sum(), abs=1e-10)


def test_a_notebooks_parts_are_swept_drawn_and_solved_again_when_they_change(tmp_path):
    space, problem = cell(), eigenproblem()
    given = {"output": tmp_path, "problems": {"4 x 4": problem}}
    result = gfjax.sweep(flows=space["flows"], **given)
    assert_follows_lone_runs(result, space["flows"], problem)
    shown = ("problem", "flow", "mapping", "mapping_m", "step", "step_dt", "batch_size")
    expected = ["4 x 4", "m = 0.5", "TwoStage", 0.5, "Steady", 0.1, 2]
    assert [result.rows[1][name] for name in shown] == expected
    figure = gfjax.plot_sweep(tmp_path)["convergence"]
    assert [text.get_text() for text in figure.legends[0].texts] == list(space["flows"])
    assert figure.axes[0].get_title() == "4 x 4"

    assert gfjax.sweep(flows=cell()["flows"], resume=True, **given).rows == result.rows
    space["DAMPING"] = 0.5
    with pytest.warns(gfjax.GfjaxWarning, match="2 stored results"):
        slower = gfjax.sweep(flows=space["flows"], resume=True, **given)
    assert slower.history(slower.rows[0]["key"])["dt"][1] == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("old", "new"),
    [("dt / 2", "dt / 3"), ("= 0.1", "= 0.2"), ("= 1.0", "= 0.9"), ("Steady())", "None)")],
)
def test_any_change_to_a_part_changes_its_key(old, new):
    changed = cell(NOTEBOOK.replace(old, new))["flows"]
    assert not set(keys(H2, flows=cell()["flows"])) & set(keys(H2, flows=changed))


def test_a_module_that_a_part_imports_late_counts_too(tmp_path, monkeypatch):
    (tmp_path / "my_numbers.py").write_text("DAMPING = 1.0")
    monkeypatch.syspath_prepend(tmp_path)
    late = "from my_numbers import DAMPING; return DAMPING"
    flows = cell(NOTEBOOK.replace("return DAMPING", late))["flows"]
    before = keys(H2, flows=flows)
    importlib.import_module("my_numbers").DAMPING = 0.5
    assert not set(before) & set(keys(H2, flows=flows))


def test_a_key_is_the_same_in_another_process():
    script = (
        f"{NOTEBOOK}\nfrom tests.sweeps.test_own_parts import keys, eigenproblem\n"
        "h2 = gfjax.gaussian_problem('H2', '3-21g', 'hf')\n"
        "print(*keys(flows=flows, problems={'a': eigenproblem(), 'b': h2}))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    problems = {"a": eigenproblem(), "b": gfjax.gaussian_problem("H2", "3-21g", "hf")}
    assert printed.split() == keys(flows=cell()["flows"], problems=problems)


def test_any_change_to_a_problem_changes_its_key():
    h2, space = gfjax.gaussian_problem("H2", "3-21g", "hf"), cell("SCALE = 1.0")
    exec("def energy(u, matrix): return SCALE * (u * (matrix @ u)).sum()", space)
    scaled = []
    for space["SCALE"] in (1.0, 2.0):
        scaled.append(gfjax.from_energy(space["energy"], np.eye(4, 2), MATRIX))
    problems = [h2, h2.with_field([0, 0, 0.01]), h2.with_initial_orbitals(np.eye(4, 1))]
    problems += [eigenproblem(), eigenproblem(MATRIX + 1e-12), *scaled]
    assert len({keys(problems={"same": problem})[0] for problem in problems}) == len(problems)


def test_objects_add_to_a_config():
    given = {"flows": {"paper": gfjax.gf_ex()}, "problems": {"small": eigenproblem()}}
    tasks = plan(read_sweep_config(H2 | {"scheme": "bb"}, given), **given)
    found = [(t.case.name, t.method.columns["mapping"], t.method.columns["step"]) for t in tasks]
    flows = [("current", "bb"), ("extrapolated", "zeta")]
    assert found == [(name, *flow) for name in ("H2", "small") for flow in flows]
    assert tasks[0].key == keys(H2 | {"scheme": "bb"})[0]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (lambda: {"flows": {"a": gfjax.gf_ex()}}, "nothing to solve"),
        (lambda: {"config": H2, "flows": [gfjax.gf_ex()]}, "no dict"),
        (lambda: {"config": H2, "flows": {}}, "empty"),
        (lambda: {"config": H2, "flows": {"a": gfjax.Verlet()}}, "inside gfjax.Flow"),
        (lambda: {"config": H2, "flows": {1: gfjax.gf_ex(), "1": gfjax.gf_ex()}}, "repeated"),
        (lambda: {"config": H2, "flows": {"a": gfjax.stack([gfjax.gf_ex()] * 2)}}, "several"),
        (lambda: {"problems": {"a": "H2"}}, "is a str"),
        (lambda: {"problems": {"a": gfjax.stack([eigenproblem()])}}, "a: This is a stack"),
        (lambda: {"config": {"problem": {}}, "problems": {"a": eigenproblem()}}, "no molecule"),
    ],
)
def test_bad_objects_are_refused_before_any_work(tmp_path, given, cause):
    with pytest.raises(gfjax.InputError, match=cause):
        gfjax.sweep(output=tmp_path / "out", **given())
    assert not (tmp_path / "out").exists()


def test_a_file_counts_by_its_content(tmp_path):
    def key(name, **more):
        settings = {"xc": "hf", "basis": {"default": tmp_path / name}, **more}
        return keys({"molecule": "H2", "problem": settings})

    for name in ("a.nw", "b.nw"):
        write_basis(tmp_path / name, "sto-3g")
    before = key("a.nw"), key("a.nw", fitting_basis=tmp_path / "b.nw")
    assert key("b.nw") == before[0]
    write_basis(tmp_path / "b.nw", "sto-6g")
    assert key("b.nw") != before[0] and key("a.nw", fitting_basis=tmp_path / "b.nw") != before[1]


@contextlib.contextmanager
def local_cluster(folder, **options):
    distributed = pytest.importorskip("distributed")
    import dask

    settings = {"deploy.lost-worker-timeout": "600s", "scheduler.allowed-failures": 0}
    with (
        dask.config.set({f"distributed.{key}": value for key, value in settings.items()}),
        distributed.LocalCluster(
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=folder,
            **options,
        ) as cluster,
    ):
        yield cluster


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with local_cluster(tmp_path_factory.mktemp("dask"), n_workers=1, memory_limit="3GB") as cluster:
        yield cluster.scheduler_address


def test_workers_get_the_code_of_a_notebook_and_of_a_module_they_lack(
    address, tmp_path, monkeypatch
):
    (tmp_path / "my_parts.py").write_text(NOTEBOOK)
    monkeypatch.syspath_prepend(tmp_path)
    module, space, problem = importlib.import_module("my_parts"), cell(), eigenproblem()
    module.DAMPING = 0.7  # which no copy of the file would have
    flows = {"mixed": gfjax.Flow(space["TwoStage"](0.3), module.Steady(0.2))}
    given = {"flows": flows, "problems": {"small": problem}, "scheduler": address}
    assert_follows_lone_runs(gfjax.sweep(output=tmp_path / "out", **given), flows, problem)
    module.DAMPING = threading.Lock()
    with pytest.raises(gfjax.InputError, match="cannot be sent"):
        gfjax.sweep(output=tmp_path / "out", overwrite=True, **given)


def test_workers_use_no_stale_copy_of_a_file(address, tmp_path):
    config = {"molecule": "H2", "problem": H2["problem"] | {"basis": tmp_path / "my.nw"}}
    for name in ("sto-3g", "sto-6g"):
        exact = write_basis(tmp_path / "my.nw", name)
        with pytest.warns(gfjax.GfjaxWarning, match="holds no sweep|1 stored results"):
            [row] = gfjax.sweep(config, tmp_path / "out", resume=True, scheduler=address).rows
        assert row["energy"] == pytest.approx(exact, abs=1e-9)


def test_a_worker_knows_its_memory_and_a_task_that_kills_it_fails_alone(address):
    def task(n):
        time.sleep(0.1)
        return os._exit(1) if n == 1 else memory_limit()

    with workers.workers(address) as run:
        results = dict(run(task, range(4)))
    assert "killed every worker" in str(results.pop(1))
    assert results == {0: 3e9, 2: 3e9, 3: 3e9}


def test_a_scheduler_says_when_it_has_no_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_POLL_SECONDS", 0.05)
    said = []
    with local_cluster(tmp_path, n_workers=0, processes=False, protocol="tcp://") as cluster:

        def join_when_told(message, *_, **__):
            if "no workers" in str(message):
                said.append(message)
                cluster.scale(1)

        monkeypatch.setattr(workers, "warn", join_when_told)
        with workers.workers(cluster.scheduler_address) as run:
            assert list(run(abs, [-1])) == [(-1, 1)]
    assert len(said) == 1


def test_a_search_reports_the_lowest_minimum_and_the_work_of_all_starts(tmp_path):
    wells = gfjax.from_energy(lambda u, _: -jnp.sum(jnp.array([[1.0], [2.0]]) * u**4), np.eye(2, 1))
    config = {"solver": {"search": True, "budget": 8, "seed": 1}}
    result = gfjax.sweep(config, tmp_path, problems={"wells": wells})
    [row] = result.rows
    assert row["energy"] == pytest.approx(-2) and result.converged
    assert row["message"] == "Starts: 8; distinct minima: 2."
    assert row["gradient_evaluations"] >= result.history(row["key"])["gradient_evaluations"][-1] + 7
    assert keys(H2 | {"solver": {"search": False}}) == keys(H2)
    with pytest.raises(gfjax.InputError, match="budget"):
        keys({"molecule": "H2", "solver": {"budget": 8}})


def test_a_result_that_the_release_got_wrong_is_not_found(tmp_path):
    """The keys are those that release 0.1.0 gives these configs."""
    (tmp_path / "hi.xyz").write_text("2\n\nH 0 0 0\nI 0 0 1.6\n")
    config = {"molecule": tmp_path / "hi.xyz", "problem": {"basis": "sto-3g", "xc": "hf"}}
    assert keys(config) != ["48803bab262967f4d7ef"]  # whose fitting basis was for the valence alone
    config["problem"]["density_fit"] = False
    assert keys(config) == ["b411815353d31ec9d71b"]


def test_settings_that_are_lists_or_tables_are_one_value_and_one_cell():
    settings = {
        "basis": {"H": ["sto-3g", "3-21g"]},
        "moments": [1, -1],
        "point_charges": [[0, 0, 5, 1], [0, 0, 7, -1]],
    }
    tasks = plan(read_sweep_config({"molecule": "H2", "problem": [settings, {"spacing": 0.5}]}))
    columns = [task.case.columns for task in tasks]
    assert [each.get("basis") for each in columns] == ["H: sto-3g", "H: 3-21g", None]
    assert columns[0]["moments"] == "1, -1" and columns[2]["discretisation"] == "real_space"
