"""Each option of `gfjax run`, as a flag and as a config's key, against PySCF set up by hand."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase.build import molecule
from pyscf import gto, qmmm, scf

import gfjax
from gfjax.cli import _parse
from gfjax.cli.run import configure
from gfjax.runs.config import PROBLEM_KEYS, SOLVER_KEYS

STRETCHED = "H 0 0 0; H 0 0 2.5"
SMALL = ("--basis", "sto-3g", "--xc", "hf", "--no-density-fit")


@pytest.fixture
def h2(tmp_path):
    (tmp_path / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 2.5\n")
    return tmp_path / "h2.xyz"


def settings(*words):
    return configure(_parse(["run", *map(str, words)]))["problem"]


@pytest.mark.parametrize(
    ("flags", "lines"),
    [
        ("--moments 1 -1 --guess huckel --x2c", 'moments = [1, -1]\nguess = "huckel"\nx2c = true'),
        ("--point-charges 0 0 4 -1 1 0 0 .5", "point_charges = [[0, 0, 4, -1], [1, 0, 0, 0.5]]"),
        (
            "--basis O=6-31g(d,p),H=sto-3g",
            'basis = {default = "def2-svp", O = "6-31g(d,p)", H = "sto-3g"}',
        ),
        ("--ecp I=lanl2dz", 'ecp = { I = "lanl2dz" }'),
        ("--basis a --basis b", 'basis = "b"'),
    ],
)
def test_flags_and_keys_mean_the_same(flags, lines, tmp_path):
    (tmp_path / "c.toml").write_text(f'molecule = "H2"\n[problem]\n{lines}\n')
    assert settings("H2", *flags.split()) == settings(tmp_path / "c.toml")


def test_every_option_is_documented():
    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text(encoding="utf-8")
    for key, rule in (PROBLEM_KEYS | SOLVER_KEYS).items():
        assert rule.help and f"-{key.replace('_', '-')}" in manual, key


def test_basis_files_are_found_from_the_config(gfjax_command, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    (tmp_path / "here" / "own").write_text("H 0\nS 1 1.00\n 0.4 1.0\n****\n")
    config = 'molecule = "LiH"\n[problem]\nbasis = { H = "own", Li = "sto-3g" }\n'
    (tmp_path / "here" / "c.toml").write_text(config)
    monkeypatch.chdir(tmp_path)
    found = settings("here/c.toml", "--basis", "Li=3-21g")["basis"]
    assert found == {"H": str(tmp_path / "here" / "own"), "Li": "3-21g"}
    (tmp_path / "here" / "c.toml").write_text(config.replace("own", "gone.nw"))
    status, _, err = gfjax_command("run", "here/c.toml")
    assert status == 2 and "here/gone.nw' does not exist" in err


def test_moments_break_the_symmetry_and_the_summary_says_so(gfjax_command, h2, tmp_path):
    status, out, err = gfjax_command("run", h2, *SMALL, "--moments", 1, -1, "--output", tmp_path)
    assert (status, err) == (0, "")
    stored = json.loads((tmp_path / "result.json").read_text())
    mf = scf.UHF(gto.M(atom=STRETCHED, verbose=0))
    mf.kernel(np.array([np.diag([1.0, 0]), np.diag([0, 1.0])]))
    assert stored["energy"] == pytest.approx(mf.e_tot, abs=1e-8)
    assert stored["s_squared"] == pytest.approx(mf.spin_square()[0], abs=1e-5)
    assert stored["spin_populations"] == pytest.approx(mf.mulliken_spin_pop()[0], abs=1e-5)
    rows = {line[:21].strip(): line[21:] for line in out.splitlines()}
    assert rows["formula"] == "H2, from the file" and rows["charge"] == "0, from the default"
    assert rows["spin"] == "0 unpaired, from the sum of the moments"
    assert float(rows["2 H"].split()[1]) == pytest.approx(mf.mulliken_spin_pop()[0][1], abs=1e-4)


def test_forces_in_a_gaussian_basis(gfjax_command, h2, tmp_path):
    assert gfjax_command("run", h2, *SMALL, "--forces", "--output", tmp_path)[0] == 0
    gradient = scf.RHF(gto.M(atom=STRETCHED, verbose=0)).run().nuc_grad_method().kernel()
    forces = json.loads((tmp_path / "result.json").read_text())["forces"]
    np.testing.assert_allclose(forces, -gradient, atol=1e-7)


def test_x2c_among_point_charges(gfjax_command, h2):
    extra = ("--x2c", "--point-charges", 0, 1, 4, -0.8, "--guess", "hcore", "--json")
    result = json.loads(gfjax_command("run", h2, *SMALL, *extra)[1])
    mf = qmmm.mm_charge(scf.RHF(gto.M(atom=STRETCHED, verbose=0)).x2c(), [[0, 1, 4]], [-0.8])
    assert result["energy"] == pytest.approx(mf.kernel(), abs=1e-8)


def test_a_solvent_and_a_functional_of_libxcs(gfjax_command, h2):
    config = h2.with_name("c.toml")
    config.write_text(
        'molecule = "LiH"\n[problem]\nbasis = "sto-3g"\nxc = "olyp"\ngrid_level = 0\n'
        'solvent = 5\nsolvent_model = "ief-pcm"\n'
    )
    status, out, err = gfjax_command("run", config)
    assert (status, err) == (0, "")
    assert "host callback" in out and "IEF-PCM, dielectric constant 5" in out
    atoms = molecule("LiH")
    mol = gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), verbose=0)
    mf = mol.RKS(xc="olyp").density_fit().PCM()
    mf.grids.level, mf.with_solvent.method, mf.with_solvent.eps = 0, "IEF-PCM", 5
    assert float(out.split()[-2]) == pytest.approx(mf.kernel(), abs=1e-7)


def test_a_search_lists_its_minima_and_resumes(gfjax_command, h2, tmp_path):
    run = ("run", h2, *SMALL, "--unrestricted", "--search", "--budget", 3, "--output", tmp_path)
    status, out, _ = gfjax_command(*run)
    mf = scf.UHF(gto.M(atom=STRETCHED, verbose=0))
    mf.kernel(np.array([np.diag([1.0, 0]), np.diag([0, 1.0])]))
    (row,) = json.loads((tmp_path / "result.json").read_text())["minima"]
    assert status == 0 and row["energy"] == pytest.approx(mf.e_tot, abs=1e-8)
    assert f"{row['energy']:.10f}      0.0000   {mf.spin_square()[0]:.4f}" in out
    assert "already holds a search" in gfjax_command(*run)[2]
    assert json.loads(gfjax_command(*run, "--resume", "--json")[1])["minima"] == [row]


def test_a_restricted_open_shell(gfjax_command):
    status, out, _ = gfjax_command(
        "run", "B", "--spin", 1, "--no-unrestricted", "--basis", "3-21g", *SMALL[2:]
    )
    reference = scf.ROHF(gto.M(atom="B", basis="3-21g", spin=1, verbose=0)).kernel()
    assert status == 0 and "restricted open shell" in out and "0.7500 (a pure" in out
    assert float(out.split()[-2]) == pytest.approx(reference, abs=1e-8)


def test_smearing(gfjax_command, h2):
    status, out, _ = gfjax_command("run", h2, *SMALL, "--smearing", 0.1)
    mf = scf.addons.smearing(scf.RHF(gto.M(atom=STRETCHED, verbose=0)), 0.1).run(conv_tol=1e-12)
    rows = {line[:21].strip(): line[21:].split() for line in out.splitlines()}
    assert status == 0 and float(rows["free energy"][0]) == pytest.approx(mf.e_free, abs=1e-8)
    assert float(rows["energy at zero width"][0]) == pytest.approx(mf.e_zero, abs=1e-5)
    assert float(rows["entropy, S/k"][0]) == pytest.approx(mf.entropy, abs=1e-4)
    assert [float(x[:-1]) for x in rows["occupations"][2:4]] == pytest.approx(mf.mo_occ, abs=2e-4)


def test_the_grid_with_a_upf_file_beside_the_config_and_forces(gfjax_command, h2):
    h2.write_text("2\n\nH 0 0 -1\nH 0 0 1\n")  # placed alike on the grid
    (shipped,) = Path(gfjax.__file__).parent.rglob("H.*[uU][pP][fF]*")
    h2.with_name("mine.upf").write_bytes(shipped.read_bytes())
    h2.with_name("c.toml").write_text(
        'molecule = "h2.xyz"\nforces = true\n[problem]\nxc = "lda,pz"\nradius = 4\n'
        'pseudo = { H = "mine.upf" }\n'
    )
    status, out, _ = gfjax_command("run", h2.with_name("c.toml"), "--spacing", 0.6, "--no-patches")
    assert status == 0 and "0.6 bohr apart, out to 4 bohr" in out and "gth" not in out
    assert "no patches" in out
    first, second = (float(x.split()[-1]) for x in out.splitlines() if x[2:5] in ("1 H", "2 H"))
    assert first > 0.005 and second == pytest.approx(-first, abs=1e-4)  # the long bond shortens


def test_a_users_hcore():
    def in_a_field(mol):
        return scf.hf.get_hcore(mol) + 0.05 * mol.intor("int1e_r")[2]

    mol = gto.M(atom=STRETCHED, verbose=0)
    reference = scf.RHF(mol).set(get_hcore=lambda *_: in_a_field(mol)).run()
    for hcore in (in_a_field, in_a_field(mol)):
        problem = gfjax.gaussian_problem(mol, xc="hf", density_fit=False, hcore=hcore)
        u = np.linalg.solve(problem.orthonormalizer, reference.mo_coeff[:, :1])
        assert float(problem.energy(u)) == pytest.approx(reference.e_tot, abs=1e-10)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("H2 --moments 1", "not 2 finite"),
        ("H2 --moments 1 -1 --no-unrestricted", "each spin"),
        ("H2 --guess hukel", "'huckel'"),
        ("H2 --point-charges 0 0 1", "--point-charges"),
        ("He --point-charges 0 0 0 1", "on a nucleus"),
        ("Xe --x2c", "all-electron"),
        ("H2 --seed 1", "--search"),
        ("H2 --search --no-stable", "stability"),
        ("H2 --solvent-model cosmo", "needs a solvent"),
        ("H2 --bands 3", "needs smearing"),
        ("H2 --radius 5 --ecut 5", "--radius"),
        ("H2 --radius 5 --basis sto-3g", "--radius"),
        ("H2 --ecut 5 --x2c", "Gaussian"),
    ],
)
def test_options_that_do_not_fit_get_one_line(gfjax_command, words, cause):
    status, out, err = gfjax_command("run", *words.split())
    assert (status, out, err.count("\n")) == (2, "", 1) and cause in err


def test_the_stored_program_serves_other_numbers_of_the_same_shapes(gfjax_command, h2):
    for distance in (0.7, 1.1):
        h2.write_text(f"2\n\nH 0 0 0\nH 0 0 {distance}\n")
        result = json.loads(gfjax_command("run", h2, "--basis", "3-21g", *SMALL[2:], "--json")[1])
        mol = gto.M(atom=f"H 0 0 0; H 0 0 {distance}", basis="3-21g", verbose=0)
        assert result["energy"] == pytest.approx(scf.RHF(mol).kernel(), abs=1e-8)
