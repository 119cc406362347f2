import shutil

import equinox as eqx
import jax
import numpy as np
import pytest

import gfjax
from gfjax.runs import storage
from gfjax.runs.config import read_config
from gfjax.runs.policy import FORMAT, SHIPPED
from gfjax.runs.schemes import make_flow
from gfjax.sweeps.config import read_sweep_config
from gfjax.sweeps.plan import plan

FLOWS = [
    gfjax.Flow(step=gfjax.NetworkPolicy(width=5, initial=0.3, seed=2)),
    gfjax.Flow(step=gfjax.Schedule([0.5, 1.5]), direction=gfjax.Preconditioned()),
    gfjax.gf_chebyshev(),
    gfjax.Flow(step=gfjax.Zeta(1.0), direction=gfjax.LBFGS(3)),
    gfjax.Flow(gfjax.Verlet(), gfjax.Backtracking(gfjax.BarzilaiBorwein(variant="long"), window=4)),
]


@pytest.mark.parametrize("flow", FLOWS)
def test_a_policy_comes_back_as_it_was_saved(flow, tmp_path):
    gfjax.save_policy(tmp_path / "p.npz", flow)
    assert eqx.tree_equal(gfjax.load_policy(tmp_path / "p.npz"), flow)
    assert eqx.tree_equal(make_flow({"scheme": str(tmp_path / "p.npz")}), flow)


def test_an_own_class_loads_once_defined_and_one_that_holds_code_needs_a_likeness(tmp_path):
    class Perceptron(gfjax.StepPolicy):
        network: eqx.nn.MLP

        def __call__(self, info):
            return self.network(info.recent.dt)[0]

    first, other = (
        gfjax.Flow(step=Perceptron(eqx.nn.MLP(10, 1, 4, 1, key=jax.random.key(k)))) for k in (0, 1)
    )
    gfjax.save_policy(path := tmp_path / "p.npz", first)
    assert eqx.tree_equal(gfjax.load_policy(path, like=other), first)
    with pytest.raises(gfjax.InputError, match="like="):
        gfjax.load_policy(path)
    with pytest.raises(gfjax.InputError, match="other classes or shapes"):
        gfjax.load_policy(path, like=gfjax.gf_ex())
    header, arrays = storage.read_arrays(path, FORMAT)
    header["flow"]["fields"]["step"]["class"] = "Elsewhere"
    storage.write_arrays(path, FORMAT, header, arrays)
    with pytest.raises(gfjax.InputError, match="needs a class Elsewhere"):
        gfjax.load_policy(path)


def test_the_shipped_policy_is_plain_arrays_of_format_1():
    assert storage.read_arrays(SHIPPED, FORMAT)[0]["format_version"] == 1
    step = make_flow({"scheme": "learned"}).step
    with np.load(SHIPPED, allow_pickle=False) as stored:
        np.testing.assert_array_equal(step.layers[2][0], stored["layers/2/0"])
    assert np.any(step.layers[2][0] != 0)


@pytest.mark.parametrize(
    ("version", "header", "arrays", "cause"),
    [
        (FORMAT.version + 1, {}, {}, "upgrade gfjax"),
        (1, {"kind": ["tree"]}, {}, "kind or direction"),
        (1, {}, {"layers/1/0": np.zeros((2, 2))}, "wrong shape"),
        (1, {}, {"log_initial": np.array(np.nan)}, "finite"),
        (1, {}, {"log_initial": np.array({}, object)}, "damaged"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(version, header, arrays, cause, tmp_path):
    old_header, old_arrays = storage.read_arrays(SHIPPED, FORMAT)
    header = old_header | header | {"format_version": version}
    storage.write_arrays(tmp_path / "p.npz", FORMAT, header, old_arrays | arrays)
    with pytest.raises(gfjax.InputError, match=cause):
        gfjax.load_policy(tmp_path / "p.npz")


def test_missing_and_cut_files_are_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes(SHIPPED.read_bytes()[:-100])
    for name, cause in {"cut.npz": "damaged", "none.npz": "check the path", "": "folder"}.items():
        with pytest.raises(gfjax.InputError, match=cause):
            gfjax.load_policy(tmp_path / name)


def test_what_a_file_cannot_hold_is_refused(tmp_path):
    for flow in (jax.tree.map(lambda x: x * np.nan, gfjax.gf_ex()), FLOWS[0].step):
        with pytest.raises(gfjax.InputError):
            gfjax.save_policy(tmp_path / "p.npz", flow)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    ['scheme = "p.npz"', 'direction = "preconditioned"\n[step]\nname = "learned"\npath = "p.npz"'],
)
def test_a_config_finds_a_policy_beside_it(text, tmp_path):
    gfjax.save_policy(tmp_path / "p.npz", FLOWS[1])
    (tmp_path / "run.toml").write_text(text)
    assert eqx.tree_equal(make_flow(read_config(tmp_path / "run.toml")), FLOWS[1])


def test_a_sweep_knows_a_policy_by_its_content(tmp_path):
    def task(name):
        (found,) = plan(read_sweep_config({"molecule": "H2", "scheme": str(tmp_path / name)}))
        return found

    gfjax.save_policy(tmp_path / "a.npz", FLOWS[1])
    (tmp_path / "moved").mkdir()
    shutil.copy(tmp_path / "a.npz", tmp_path / "moved")
    first = task("a.npz")
    assert first.method.columns["direction"] == "preconditioned"
    gfjax.save_policy(tmp_path / "a.npz", FLOWS[0])
    assert task("moved/a.npz").key == first.key != task("a.npz").key
