"""A small matrix problem stands in for a molecule where it can, since it compiles faster."""

import shutil
import signal
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import gfjax
from gfjax.flow import driver
from gfjax.runs import runner, storage
from gfjax.runs.checkpoint import FORMAT, Checkpoint, describe_problem, read_checkpoint
from gfjax.runs.runner import run_flow

LEVELS = np.array([1.0, 2.0, 4.0, 7.0])
# The first three steps of `problem()` under the default flow, as release 0.1.0 saved them
FORMAT_1 = Path(__file__).with_name("data") / "checkpoint-format-1.npz"


def trace(u, levels):
    return jnp.sum(levels[:, None] * u**2) / 2


def problem(levels=LEVELS):
    return gfjax.from_energy(trace, np.array([[1, 1], [1, -1], [1, 1], [1, -1]]) / 2, levels)


def assert_same_trajectory(solution, expected):
    for name in ("energy", "dt", "time", "gradient_evaluations", "hessian_products"):
        found, wanted = getattr(solution.history, name), getattr(expected.history, name)
        np.testing.assert_allclose(found, wanted, rtol=1e-9)


@pytest.fixture
def folder(tmp_path):
    shutil.copy(FORMAT_1, tmp_path / "checkpoint.npz")
    return tmp_path


def test_format_1_resumes_with_its_memory_and_a_higher_step_limit(folder):
    solution = run_flow(problem(), output=folder, resume=True)
    assert solution.converged and solution.energy == pytest.approx(LEVELS[:2].sum() / 2, abs=1e-11)
    stored = read_checkpoint(FORMAT_1).arrays["history/energy"]
    np.testing.assert_array_equal(solution.history.energy[:4], stored)
    assert_same_trajectory(solution, run_flow(problem()))


# Each file holds two steps of the default flow, as release 0.1.0 saved them.
MOLECULES = {
    "gaussian": lambda: gfjax.gaussian_problem("NH2", "sto-3g", "lda,vwn", grid_level=0),
    "plane-wave": lambda: gfjax.plane_wave_problem("H2", ecut=3, vacuum=3),
}


@pytest.mark.parametrize("kind", MOLECULES)
def test_format_1_of_a_molecule_resumes(kind, tmp_path):
    stored = FORMAT_1.with_name(f"checkpoint-format-1-{kind}.npz")
    shutil.copy(stored, tmp_path / "checkpoint.npz")
    molecule = MOLECULES[kind]()
    solution, straight = run_flow(molecule, output=tmp_path, resume=True), run_flow(molecule)
    assert solution.converged and solution.steps > 2
    past = read_checkpoint(stored).arrays["history/energy"]
    np.testing.assert_array_equal(solution.history.energy[:3], past)
    assert solution.energy == pytest.approx(float(straight.energy), abs=1e-9)


@pytest.mark.parametrize("kind", MOLECULES)
def test_sigterm_saves_and_the_run_resumes_on_its_trajectory(kind, tmp_path, monkeypatch):
    molecule = MOLECULES[kind]()
    with monkeypatch.context() as patch, pytest.raises(runner.Interrupted) as stop:
        patch.setattr(driver, "print_step", lambda *_: signal.raise_signal(signal.SIGTERM))
        run_flow(molecule, output=tmp_path, progress=True)
    assert stop.value.signal_number == signal.SIGTERM and not (tmp_path / "result.json").exists()
    assert read_checkpoint(tmp_path / "checkpoint.npz").header["steps"] == 1
    assert_same_trajectory(run_flow(molecule, output=tmp_path, resume=True), run_flow(molecule))


def test_a_tighter_tolerance_stays_on_the_trajectory_of_solve(tmp_path):
    flow = gfjax.Flow(step=gfjax.Zeta(initial=5.0))  # so long that the curvature always decides
    early = run_flow(problem(), flow, 1e-2, output=tmp_path)
    solution = run_flow(problem(), flow, 1e-5, output=tmp_path, resume=True)
    assert solution.steps > early.steps
    assert_same_trajectory(solution, gfjax.solve(problem(), flow, 1e-5))


def test_a_run_that_ended_on_a_saddle_resumes_as_stable(tmp_path):
    saddle = problem().with_initial_orbitals(np.eye(4)[:, [0, 2]])
    assert run_flow(saddle, output=tmp_path).energy == pytest.approx(LEVELS[[0, 2]].sum() / 2)
    solution = run_flow(saddle, stable=True, output=tmp_path, resume=True)
    assert solution.stability.checked and solution.stability.escapes == 1
    assert solution.energy == pytest.approx(LEVELS[:2].sum() / 2, abs=1e-11)


def rewritten(change):
    def damage(path):
        header, arrays = storage.read_arrays(path, FORMAT)
        change(header, arrays)
        storage.write_arrays(path, FORMAT, header, arrays)

    return damage


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[data.index(read_checkpoint(path).arrays["state/point/u"].tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "damaged"),
        (flip_a_bit, "damaged"),
        (lambda path: np.savez(path, a=np.array([{}])), "no header"),
        (rewritten(lambda h, a: a.pop("state/dt")), "lacks state/dt"),
        (rewritten(lambda h, a: a.update({"state/dt": np.zeros(2)})), "wrong shape"),
        (rewritten(lambda h, a: a.update({"state/dt": np.array([{}])})), "damaged"),
        (rewritten(lambda h, a: h.update(format_version=FORMAT.version + 1)), "upgrade gfjax"),
        (rewritten(lambda h, a: h.update(format="gfjax policy")), "not a gfjax checkpoint"),
        (rewritten(lambda h, a: h["flow"]["direction"].update(radius=0.5)), "direction radius"),
        (rewritten(lambda h, a: h["problem"].update(data="x")), "another problem"),
    ],
)
def test_a_bad_checkpoint_is_refused_and_left_alone(folder, damage, cause):
    damage(path := folder / "checkpoint.npz")
    before = path.read_bytes()
    with pytest.raises(gfjax.InputError, match=f"checkpoint.npz.*{cause}"):
        run_flow(problem(), output=folder, resume=True)
    assert path.read_bytes() == before


def test_other_data_is_another_problem(folder):
    with pytest.raises(gfjax.InputError, match="another problem"):
        run_flow(problem(LEVELS + 1), output=folder, resume=True)


def test_another_orthonormal_basis_is_refused():
    hydrogen = gfjax.gaussian_problem("H2", "sto-3g", "hf", density_fit=False)
    flipped = {"problem/orthonormalizer": np.asarray(hydrogen.orthonormalizer) * [1, -1]}
    stored = Checkpoint(Path("x"), {"problem": describe_problem(hydrogen)}, flipped)
    with pytest.raises(gfjax.InputError, match="another orthonormal basis"):
        stored.require_problem(hydrogen)
