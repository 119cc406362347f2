"""One problem and one flow serve every test here, so that one program is compiled."""

import json
import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from ase.build import molecule
from pyscf import gto, scf

from gfjax.cli.cache import compilation_cache
from gfjax.cli.summary import summary
from gfjax.runs import storage
from gfjax.runs.checkpoint import describe_problem, read_checkpoint
from gfjax.runs.problems import make_problem
from gfjax.runs.run_folder import read_history

# Steps this short take long enough for a signal to arrive in mid-run.
CONFIG = """
molecule = "water"
[problem]
basis = "sto-3g"
xc = "hf"
density_fit = false
[solver]
max_steps = 50_000
[step]
name = "fixed"
dt = {dt}
"""


def config_in(folder, dt):
    (folder / f"{dt}.toml").write_text(CONFIG.format(dt=dt))
    return folder / f"{dt}.toml"


@pytest.fixture
def config(tmp_path):
    return config_in(tmp_path, 0.05)


@pytest.fixture(scope="module")
def reference():
    atoms = molecule("H2O")
    mol = gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), basis="sto-3g")
    return scf.RHF(mol).run(conv_tol=1e-12, verbose=0)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_json_is_strict_alone_and_agrees_with_pyscf(gfjax_command, config, reference):
    status, out, err = gfjax_command("run", config, "--json", "--progress")
    result = json.loads(out, parse_constant=pytest.fail)
    assert (status, result["converged"], result["status"]) == (0, True, "converged")
    assert result["energy"] == pytest.approx(reference.e_tot, abs=1e-8)
    assert result["orbital_energies"] == pytest.approx(reference.mo_energy[:5], abs=1e-5)
    assert result["gradient_norm"] <= 1e-6 and result["orthogonality"] < 1e-13
    assert (result["gradient_evaluations"], result["hessian_products"]) == (result["steps"] + 1, 0)
    printed = [int(line.split()[0]) for line in err.splitlines()[1:]]
    assert printed == list(range(result["steps"] + 1))


def test_summary(gfjax_command, config, reference):
    status, out, err = gfjax_command("run", config)
    assert (status, err) == (0, "")
    assert "HF" in out and "exact exchange" in out and "NOT" not in out
    assert float(out.split()[-2]) == pytest.approx(reference.e_tot, abs=1e-8)


def test_plane_wave_options_reach_the_problem_and_the_summary(gfjax_command, config):
    table = {"ecut": 2.0, "vacuum": 3.0, "float32": True}
    result = json.loads(gfjax_command("run", config, "--json")[1])
    result["problem"] = describe_problem(make_problem("He", table))
    text = summary(result, {"molecule": "He"})
    assert all(part in text for part in ("up to 2 Ha", "6.000 x 6.000", "VWN", "float32"))


def test_an_unconverged_run_says_so(gfjax_command, tmp_path):
    status, out, err = gfjax_command("run", config_in(tmp_path, 1e300))
    assert status == 1 and "NOT CONVERGED" in out
    assert err.startswith("gfjax: warning:") and err.count("\n") == 1


def test_results_are_kept_until_told_otherwise(gfjax_command, config, tmp_path):
    run = ("run", config, "--json", "--output", folder := tmp_path / "a" / "b")
    first = json.loads(gfjax_command(*run, "--tol", "1e-3")[1])
    stored = json.loads((folder / "result.json").read_text())
    assert stored["energy"] == first["energy"] and stored["versions"]["jax"] == jax.__version__
    before = contents(folder)
    for extra, cause in {
        (): "already holds a run",
        ("--resume", "--basis", "3-21g"): "basis: sto-3g there, 3-21g here",
        ("--resume", "--charge", "2"): "charge: 0 there, 2 here",
        ("--resume", "--float32"): "dtype",
        ("--resume", "--scheme", "gf-ex"): "another flow",
    }.items():
        status, out, err = gfjax_command(*run, *extra)
        assert (status, out, err.count("\n")) == (2, "", 1) and cause in err
    with storage.locked(folder):
        assert "Another run" in gfjax_command(*run, "--resume")[2]
    assert contents(folder) == before
    assert json.loads(gfjax_command(*run, "--resume")[1]) == first
    assert json.loads(gfjax_command(*run, "--overwrite")[1])["steps"] > first["steps"]

    assert gfjax_command("plot", folder)[0] == 0
    assert (folder / "convergence.png").read_bytes().startswith(b"\x89PNG")
    assert gfjax_command("plot", folder, "--output", config)[0] == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "Give a command"),
        ("rnu water", "invalid choice"),
        ("run", "GEOMETRY"),
        ("run water --bassis x", "'--basis'"),
        ("run water --charge one", "--charge"),
        ("run watter", "'water'"),
        ("run missing.xyz", "does not exist"),
        ("run missing.toml", "does not exist"),
        ("run water --basis nonesuch", "nonesuch"),
        ("run water --xc nonesuch", "nonesuch"),
        ("run water --spin 1", "spin"),
        ("run water --scheme gfex", "'gf-ex'"),
        ("run water --tol nan", "--tol"),
        ("run water --max-steps -1", "--max-steps"),
        ("run water --ecut 10 --basis sto-3g", "--basis"),
        ("run water --ecut 10 --no-density-fit", "--density-fit"),
        ("run water --vacuum 5", "--ecut"),
        ("run water --xc hf --grid-level 2", "no grid"),
        ("run water --no-density-fit --fitting-basis weigend", "--fitting-basis"),
        ("run boxed.xyz --ecut 5 --vacuum 5", "own cell"),
        ("run water --quiet --progress", "--quiet"),
        ("run water --resume", "--output"),
        ("run water --ecut 3 --fft-shape 0 1 1", "[0, 1, 1]"),
        ("run Lr", "Lr"),
        ("run Og", "Og"),
        ("run water --output out --resume --overwrite", "give one"),
        ("run water --output boxed.xyz/out", "not a folder"),
        (f"run water --output {'x' * 300}", "Cannot write"),
        ("run watter --output out", "watter"),
        ("plot nowhere", "no history.csv"),
    ],
)
def test_bad_input_gets_one_line(gfjax_command, words, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "boxed.xyz").write_text('1\nLattice="5 0 0 0 5 0 0 0 5"\nHe 0 0 0\n')
    status, out, err = gfjax_command(*words.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("gfjax: error:") and cause in err
    assert os.listdir(tmp_path) == ["boxed.xyz"]


def test_the_cache_is_on_only_during_a_command(cache_home, monkeypatch, config):
    def folder_in_use():
        with compilation_cache():
            return jax.config.jax_compilation_cache_dir

    before = jax.config.jax_compilation_cache_dir
    assert folder_in_use() == str(cache_home / "gfjax")
    monkeypatch.setenv("XDG_CACHE_HOME", str(config))  # a file, so nothing can be made in it
    assert folder_in_use() is None
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache_home / "mine"))
    assert folder_in_use() == str(cache_home / "mine")
    assert jax.config.jax_compilation_cache_dir == before


def test_help_shows_examples_and_imports_nothing_heavy():
    script = """
import sys
from gfjax.cli import COMMANDS, main
assert all(main([*words, "--help"]) == 0 for words in [[], *zip(COMMANDS)])
assert not {"jax", "pyscf", "numpy"} & sys.modules.keys()
print(len(COMMANDS))
"""
    out = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert out.count("examples:") == int(out.split()[-1]) + 1


def test_ctrl_c_and_kill_lose_nothing(gfjax_command, tmp_path):
    folder, whole = tmp_path / "run", tmp_path / "whole"
    run = ("run", config_in(tmp_path, 1e-6), "--resume", "--output")
    checkpoint = folder / "checkpoint.npz"

    def stop_after_a_save(number):
        def last_save():
            return checkpoint.exists() and checkpoint.stat().st_mtime_ns

        before, command = last_save(), [sys.executable, "-m", "gfjax", *run, folder]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            while last_save() == before and process.poll() is None:
                time.sleep(0.005)
            process.send_signal(number)
            err = process.communicate()[1]
        assert not (folder / "result.json").exists()
        return process.returncode, err, read_checkpoint(checkpoint).header["steps"]

    status, err, first = stop_after_a_save(signal.SIGINT)
    assert status == 130 and f"Stopped at step {first}" in err and "Traceback" not in err
    status, _, second = stop_after_a_save(signal.SIGKILL)
    assert status == -signal.SIGKILL and second > first

    tol = 0.999 * read_checkpoint(checkpoint).arrays["state/record/gradient_norm"]
    assert gfjax_command(*run, folder, "--tol", tol)[0] == 0
    assert gfjax_command(*run, whole, "--tol", tol)[0] == 0
    resumed, straight = (read_history(f, ("energy",))["energy"] for f in (folder, whole))
    assert len(resumed) > second + 1
    np.testing.assert_allclose(resumed, straight, rtol=0, atol=1e-11)
