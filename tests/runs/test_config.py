import inspect
import pkgutil
from pathlib import Path

import equinox as eqx
import pytest

import gfjax
from gfjax.runs.config import check_problem, read_config
from gfjax.runs.schemes import FLOW_TABLES, SCHEMES, make_flow

SHIPPED = sorted((Path(__file__).parents[2] / "configs").glob("run-*.toml"))


@pytest.fixture
def read(tmp_path):
    def call(text, encoding="utf-8", **options):
        (tmp_path / "c.toml").write_bytes(text.encode(encoding))
        return read_config(tmp_path / "c.toml", **options)

    return call


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.name)
def test_shipped_configs_are_valid(path):
    config = read_config(path)
    check_problem(config["problem"])
    assert isinstance(make_flow(config), gfjax.Flow)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_windows_files_and_paths(read, encoding, tmp_path):
    config = read("molecule = 'data\\é.xyz'\r\noutput = 'out'\r\n", encoding)
    assert config == {"molecule": str(tmp_path / "data" / "é.xyz"), "output": str(tmp_path / "out")}


def test_a_built_in_name_stays_a_name(read):
    assert read('molecule = "water"') == {"molecule": "water"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('molecul = "water"', "Did you mean 'molecule'"),
        ("[solver]\nmax-steps = 3", "Did you mean 'max_steps'"),
        ('basis = "sto-3g"', r"under \[problem\]"),
        ('[solver]\nscheme = "bb"', "at the top"),
        ("[solver]\nmax_steps = 2.5", "solver.max_steps is 2.5"),
        ("[solver]\ntol = true", "solver.tol is true"),
        ("[solver]\ntol = inf", "solver.tol is inf"),
        ('[solver]\nstable = "no"', "true or false"),
        ("problem = 3", "one table"),
        ('[problem]\nxc = ["pbe", "hf"]', "is a list"),
        ("[mapping]\nm = 1", "no name"),
        ('[mapping]\nname = "verlett"', "Did you mean 'verlet'"),
        ('[mapping]\nname = "verlet"\nm = 1', r"'m' in \[mapping\]"),
        ('[step]\nname = "fixed"', "needs dt"),
        ('[step]\nname = "bb"\nbacktracking = {window = 11}', "step.backtracking.window"),
        ('scheme = "bb"\n[step]\nname = "bb"', "keep one"),
        ('molecule = "data\\new.xyz"', "single quotes"),
        ('molecule = "C:\\Users\\w.xyz"', "single quotes"),
        ("molecule = “water”", "straight quotes"),
        ("[solver]\ntol = 0,1", "line 2.*a point"),
        ("a = " + "[" * 5000, "Not valid TOML"),
    ],
    ids=lambda value: value[:30],
)
def test_faults_are_named(read, text, cause):
    with pytest.raises(gfjax.InputError, match=f"c.toml: .*{cause}"):
        read(text)


def test_a_sweep_has_lists_in_place_of_values(read):
    text = 'molecule = ["H2", "CO"]\n[[step]]\nname = "zeta"\ntheta = [0.4, {}]\n'
    assert read(text.format(0.8), lists=True)["step"] == [{"name": "zeta", "theta": [0.4, 0.8]}]
    with pytest.raises(gfjax.InputError, match="step.theta is -1"):
        read(text.format(-1), lists=True)


def test_tables_make_the_flow_they_name(read):
    text = 'mapping = "verlet"\n[step]\nname = "bb"\ntheta = 1\nbacktracking = {window = 3}'
    step = gfjax.Backtracking(gfjax.BarzilaiBorwein(theta=1.0), window=3)
    assert eqx.tree_equal(make_flow(read(text)), gfjax.Flow(gfjax.Verlet(), step))


def test_schemes():
    flows = {name: make_flow({"scheme": name}) for name in SCHEMES}
    assert eqx.tree_equal(flows["gf-ex"], gfjax.gf_ex())
    assert eqx.tree_equal(make_flow({}), gfjax.Flow(direction=gfjax.LBFGS()))


def test_the_registry_lists_every_parameter():
    for choice in FLOW_TABLES.values():
        for part in choice.parts.values():
            if part.maker.startswith("gfjax:"):
                signature = inspect.signature(pkgutil.resolve_name(part.maker).__init__)
                assert set(part.parameters) == set(signature.parameters) - {"self"}
